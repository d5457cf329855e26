//! What we ask of the kernel: capabilities at the start, and invalidations afterwards.

use std::fs::File;
use std::io;
use std::sync::{Arc, Once, OnceLock};

use fsmeta::Ino;
use fuser::{InitFlags, KernelConfig};
use parking_lot::Mutex;

use super::notices::{self, Notices};
use super::notifier::Notifier;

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
pub const WRITE_BYTES: u32 = 1 << 20;

/// Read-ahead, write-back and release requests in flight at once.
const BACKGROUND_REQUESTS: u16 = 128;

pub fn negotiate(config: &mut KernelConfig, lends_names: bool) -> io::Result<()> {
    let too_old = |missing| {
        io::Error::other(format!("this kernel's FUSE lacks {missing}; use Linux 5.11 or later"))
    };
    let mut wanted = REQUIRED | (WELCOME & config.capabilities());
    wanted.set(InitFlags::FUSE_DO_READDIRPLUS, lends_names);
    config.add_capabilities(wanted).map_err(|missing| too_old(format!("{missing:?}")))?;
    config.set_max_write(WRITE_BYTES).map_err(|_| too_old("large writes".into()))?;
    config.set_max_background(BACKGROUND_REQUESTS).map_err(|_| too_old("read-ahead".into()))?;
    Ok(())
}

/// Tells the kernel to drop what it caches. It caches nothing before the session is connected.
#[derive(Clone, Default)]
pub struct Notifications(Arc<Line>);

#[derive(Default)]
struct Line {
    device: OnceLock<File>,
    /// Started when it is first needed.
    notifier: Mutex<Option<Arc<Notifier>>>,
}

impl Notifications {
    pub fn connect(&self, device: File) {
        self.0.device.get_or_init(|| device);
    }

    pub fn device(&self) -> Option<&File> {
        self.0.device.get()
    }

    /// Never blocks, and also voids a reply about this inode that the kernel has yet to install.
    /// False if the kernel has no such inode: a reply that creates it will then count.
    pub fn invalidate_attributes(&self, ino: Ino) -> bool {
        self.device().is_some_and(|device| notices::invalidate_attributes(device, ino.0).is_ok())
    }

    /// Writes back the inode's dirty pages, then drops its pages and attributes.
    pub async fn invalidate_pages(&self, ino: Ino) -> io::Result<()> {
        let (this, mut notices) = (self.clone(), Notices::default());
        notices.invalidate_pages(ino.0);
        tokio::task::spawn_blocking(move || this.deliver(&notices)).await?
    }

    /// The kernel may first wait for other replies, so this needs a thread that serves no requests.
    pub fn deliver(&self, notices: &Notices) -> io::Result<()> {
        let Some(device) = self.device().filter(|_| !notices.0.is_empty()) else { return Ok(()) };
        let delivered = self.notifier(device).and_then(|notifier| notifier.deliver(notices));
        delivered.unwrap_or_else(|| notices.deliver(device))
    }

    fn notifier(&self, device: &File) -> Option<Arc<Notifier>> {
        let mut notifier = self.0.notifier.lock();
        if notifier.as_ref().is_none_or(|notifier| notifier.has_ended()) {
            *notifier = Notifier::start(device).inspect_err(warn_of_no_notifier).ok().map(Arc::new);
        }
        notifier.clone()
    }
}

fn warn_of_no_notifier(error: &io::Error) {
    static WARNED: Once = Once::new();
    WARNED.call_once(|| {
        tracing::warn!(
            "cannot start a helper process: {error}; if this mount is killed, a program that \
             uses it may hang until `umount -f`"
        );
    });
}
