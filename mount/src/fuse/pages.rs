//! When the kernel must give up a file's pages. It has no way to write them back and keep them.

use std::sync::Arc;

use fsmeta::{Filesystem, Ino, Result};

use super::caller::Caller;
use super::inodes::HeldInodes;
use super::kernel::Notifications;

pub struct PageCache {
    filesystem: Filesystem,
    kernel: Notifications,
    inodes: Arc<HeldInodes>,
}

impl PageCache {
    pub fn new(filesystem: Filesystem, kernel: Notifications, inodes: Arc<HeldInodes>) -> Self {
        Self { filesystem, kernel, inodes }
    }

    /// Call it after the write, whether or not that succeeded.
    pub fn note_write(&self, ino: Ino) {
        self.inodes.note_write(ino);
    }

    /// Afterwards the kernel has no pages or attributes from before the file's latest change.
    pub async fn refresh(&self, ino: Ino) {
        let since = self.inodes.now();
        let attr = self.filesystem.getattr(ino).await.ok().map(|stat| stat.attr);
        if attr.is_some_and(|attr| self.inodes.pages_are_current(&attr)) {
            self.kernel.invalidate_attributes(ino);
        } else if self.drop_all(ino).await
            && let Some(attr) = attr
        {
            self.inodes.date_pages(ino, attr.ctime, since);
        }
    }

    /// Writes back what the holder of a shared lock may have changed through a mapping.
    pub async fn write_back_mapping_of(&self, caller: Caller, ino: Ino) {
        if caller.may_have_shared_mapping(ino).await {
            self.drop_all(ino).await;
        }
    }

    /// The kernel's pages hold what was written, whether or not it reached the cluster.
    pub async fn drop_if_lost(&self, ino: Ino, flushed: Result<()>) -> Result<()> {
        if flushed.is_err() {
            self.drop_all(ino).await;
        }
        flushed
    }

    /// Dirty ones are written back first. Returns whether the kernel obliged.
    pub async fn drop_all(&self, ino: Ino) -> bool {
        let warn =
            |error: &_| tracing::warn!(%ino, "the kernel kept pages that may be stale: {error}");
        self.kernel.invalidate_pages(ino).await.inspect_err(warn).is_ok()
    }
}
