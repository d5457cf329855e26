//! Opening, flushing and closing.

use super::Filesystem;
use crate::{Attr, Error, Handle, Ino, Result};

impl Filesystem {
    /// Opens an inode. It then outlives its last name, on any mount, until it is released.
    pub async fn open(&self, ino: Ino) -> Result<(Attr, Handle)> {
        self.layers.namespace.open(ino).await
    }

    /// Flushes and closes a handle, which is gone even after an error. With an inode's last handle
    /// go this mount's locks on it.
    pub async fn release(&self, handle: Handle) -> Result<()> {
        let handle = self.layers.files.remove_handle(handle)?;
        let flushed = self.layers.write_back.flush_closing(&handle).await;
        let unlocked = self.layers.locks.unlock_if_closed(&handle.file).await;
        flushed.and(unlocked)
    }

    /// Makes the file's buffered writes durable and visible to every mount. If some were lost while
    /// this handle was open, or earlier without a flush that said so, it says so once.
    pub async fn flush(&self, handle: Handle) -> Result<()> {
        self.layers.write_back.flush_handle(&*self.layers.files.handle(handle)?).await
    }

    /// A [`flush`](Self::flush) for when one of a handle's descriptors is closed. It reports only
    /// what was lost while the handle was open, and leaves that to be reported again.
    pub async fn flush_on_close(&self, handle: Handle) -> Result<()> {
        self.layers.write_back.flush_closing(&*self.layers.files.handle(handle)?).await
    }

    /// Calls `handler`, instead of logging, when writes are lost in the background. Only the first
    /// handler counts. It must not own the filesystem.
    pub fn on_loss(&self, handler: impl Fn(Ino, &Error) + Send + Sync + 'static) {
        self.layers.write_back.on_loss(Box::new(handler));
    }
}
