//! What we ask of the kernel: capabilities at the start, and invalidations afterwards.

use std::io;
use std::sync::{Arc, OnceLock};

use fsmeta::Ino;
use fuser::{INodeNo, InitFlags, KernelConfig, Notifier};

/// Without these a promise would be broken silently. Linux has had them all since 5.11.
const REQUIRED: InitFlags = InitFlags::FUSE_POSIX_LOCKS
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_FLOCK_LOCKS)
    .union(InitFlags::FUSE_AUTO_INVAL_DATA)
    .union(InitFlags::FUSE_ATOMIC_O_TRUNC);

/// These save requests, except the last, which lets a file opened with `O_APPEND` be mapped.
const WELCOME: InitFlags = InitFlags::FUSE_PARALLEL_DIROPS
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_ASYNC_DIO)
    .union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);

/// The most that one write request carries, and so the largest atomic append.
const WRITE_BYTES: u32 = 1 << 20;

/// Read-ahead, write-back and release requests in flight at once.
const BACKGROUND_REQUESTS: u16 = 128;

pub fn negotiate(config: &mut KernelConfig) -> io::Result<()> {
    let too_old = |missing| {
        io::Error::other(format!("this kernel's FUSE lacks {missing}; use Linux 5.11 or later"))
    };
    let wanted = REQUIRED | (WELCOME & config.capabilities());
    config.add_capabilities(wanted).map_err(|missing| too_old(format!("{missing:?}")))?;
    config.set_max_write(WRITE_BYTES).map_err(|_| too_old("large writes".into()))?;
    config.set_max_background(BACKGROUND_REQUESTS).map_err(|_| too_old("read-ahead".into()))?;
    Ok(())
}

/// Tells the kernel to drop what it caches. It caches nothing before the session is connected.
#[derive(Clone, Default)]
pub struct Notifications(Arc<OnceLock<Notifier>>);

impl Notifications {
    pub fn connect(&self, notifier: Notifier) {
        self.0.get_or_init(|| notifier);
    }

    /// Never blocks, and also voids a reply about this inode that the kernel has yet to install.
    pub fn invalidate_attributes(&self, ino: Ino) {
        // This fails only once we are unmounted, and then nothing is cached.
        let _ = self.invalidate(ino, -1);
    }

    /// Writes back the inode's dirty pages, then drops its pages and attributes.
    pub async fn invalidate_pages(&self, ino: Ino) -> io::Result<()> {
        // The kernel waits for our answers to reads and writes of those pages, so this needs a
        // thread that serves no requests.
        let notifications = self.clone();
        tokio::task::spawn_blocking(move || notifications.invalidate(ino, 0)).await?
    }

    fn invalidate(&self, ino: Ino, pages_from: i64) -> io::Result<()> {
        self.0.get().map_or(Ok(()), |kernel| kernel.inval_inode(INodeNo(ino.0), pages_from, 0))
    }
}
