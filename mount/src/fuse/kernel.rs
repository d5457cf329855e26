//! Tells the kernel to drop what it caches.

use std::fs::File;
use std::io;
use std::sync::{Arc, Once, OnceLock};

use fsmeta::Ino;
use parking_lot::Mutex;

use super::notices::{self, Notices};
use super::notifier::Notifier;

/// The kernel caches nothing before the session is connected.
#[derive(Clone)]
pub struct Notifications(Arc<KernelLine>);

#[derive(Default)]
struct KernelLine {
    /// The directory that the kernel knows as node 1, unless that is the root.
    subdirectory: Option<Ino>,
    device: OnceLock<File>,
    /// Started when it is first needed.
    notifier: Mutex<Option<Arc<Notifier>>>,
}

impl Notifications {
    pub fn new(top: Ino) -> Self {
        let subdirectory = Some(top).filter(|&top| top != Ino::ROOT);
        Self(Arc::new(KernelLine { subdirectory, ..KernelLine::default() }))
    }

    pub fn connect(&self, device: File) {
        self.0.device.get_or_init(|| device);
    }

    pub fn device(&self) -> Option<&File> {
        self.0.device.get()
    }

    /// Never blocks, and also voids a reply about this inode that the kernel has yet to install.
    /// False if the kernel has no such inode: a reply that creates it will then count.
    pub fn invalidate_attributes(&self, ino: Ino) -> bool {
        let node = if self.0.subdirectory == Some(ino) { Ino::ROOT } else { ino };
        self.device().is_some_and(|device| notices::invalidate_attributes(device, node.0).is_ok())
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
