//! What we ask of the kernel: capabilities at the start, and invalidations afterwards.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::unix::ffi::OsStrExt;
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

/// No entry has this name.
const NO_NAME: &[u8] = b"/";

/// Tells the kernel to drop what it caches. It caches nothing before the session is connected.
#[derive(Clone, Default)]
pub struct Notifications(Arc<OnceLock<(Notifier, File)>>);

impl Notifications {
    pub fn connect(&self, notifier: Notifier, device: File) {
        self.0.get_or_init(|| (notifier, device));
    }

    /// Never blocks, and also voids a reply about this inode that the kernel has yet to install.
    /// False if the kernel has no such inode: a reply that creates it will then count.
    pub fn invalidate_attributes(&self, ino: Ino) -> bool {
        // `fuser` hides that answer, so we write `fuse_out_header` and the notification ourselves.
        const INVAL_INODE: u32 = 2;
        const BYTES: usize = 40;
        let (unique, no_pages, length) = (0, u64::MAX, 0);
        let header = [BYTES as u32, INVAL_INODE].map(u32::to_ne_bytes);
        let rest = [unique, ino.0, no_pages, length].map(u64::to_ne_bytes);
        let message = [header.as_flattened(), rest.as_flattened()].map(IoSlice::new);
        self.0.get().is_some_and(|(_, device)| (&*device).write_vectored(&message).is_ok())
    }

    /// Writes back the inode's dirty pages, then drops its pages and attributes.
    pub async fn invalidate_pages(&self, ino: Ino) -> io::Result<()> {
        // The kernel waits for our answers to reads and writes of those pages, so this needs a
        // thread that serves no requests.
        let this = self.clone();
        let invalidate = move || this.notify(|kernel| kernel.inval_inode(INodeNo(ino.0), 0, 0));
        tokio::task::spawn_blocking(invalidate).await?
    }

    /// Blocks until the directory's lock is free. It also detaches whatever is mounted on the name,
    /// and `getcwd` fails beneath it.
    pub fn invalidate_name(&self, parent: u64, name: &[u8]) -> io::Result<()> {
        self.notify(|kernel| kernel.inval_entry(INodeNo(parent), OsStr::from_bytes(name)))
    }

    /// Blocks likewise, but is harmless since Linux 6.2. Only for "not found", which is installed
    /// under that lock: a revalidation is not, and could bring the timeout back.
    pub fn expire_name(&self, parent: u64, name: &[u8]) -> io::Result<()> {
        self.notify(|kernel| kernel.expire_entry(INodeNo(parent), OsStr::from_bytes(name)))
            .or_else(|_| self.invalidate_name(parent, name))
    }

    /// Blocks until the kernel has taken in our replies to changes and first lookups there.
    pub fn await_directory_lock(&self, node: u64) -> io::Result<()> {
        self.invalidate_name(node, NO_NAME)
    }

    fn notify(&self, send: impl FnOnce(&Notifier) -> io::Result<()>) -> io::Result<()> {
        self.0.get().map_or(Ok(()), |(kernel, _)| send(kernel))
    }
}
