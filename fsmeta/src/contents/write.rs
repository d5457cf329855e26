//! Writing and appending.

use std::sync::Arc;

use bytes::Bytes;

use super::buffer::Placement;
use super::commit::ContentsChange;
use super::end_of;
use crate::filesystem::Mount;
use crate::layout::Extents;
use crate::open_files::OpenHandle;
use crate::{Error, Filesystem, Handle, Result, SetAttr, WriteMode, limits};

impl Filesystem {
    /// Writes all of `data`, and returns the offset at which it went. Waits while buffers are full.
    pub async fn write(
        &self,
        handle: Handle,
        offset: u64,
        data: Bytes,
        mode: WriteMode,
    ) -> Result<u64> {
        let mount = &self.mount;
        let handle = mount.files.handle(handle)?;
        let ino = handle.file.ino;
        if ino.is_directory() {
            return Err(Error::IsADirectory);
        }
        if data.is_empty() {
            return Ok(offset);
        }
        if mode.append {
            return mount.append(&handle, data, mode.clear_set_id).await;
        }
        end_of(offset, data.len() as u64)?;
        if mode.clear_set_id {
            // At once: nobody may run the new bytes with the old privileges.
            self.clear_set_id(ino, |_| true).await?;
        }
        let earlier_losses = handle.file.state.lock().losses.count();
        mount.buffer_write(&handle, Placement::At(offset), data).await?;
        if mode.sync {
            mount.flush_handle(&handle).await?;
            // Another user of the handle may have been told first.
            handle.file.state.lock().losses.require_none_since(earlier_losses)?;
        }
        Ok(offset)
    }

    /// Makes the file's buffered writes durable and visible to every mount. If some were lost while
    /// this handle was open, or earlier without a flush that said so, it says so once.
    pub async fn flush(&self, handle: Handle) -> Result<()> {
        self.mount.flush_handle(&*self.mount.files.handle(handle)?).await
    }

    /// A [`flush`](Self::flush) for when one of a handle's descriptors is closed. It reports only
    /// what was lost while the handle was open, and leaves that to be reported again.
    pub async fn flush_on_close(&self, handle: Handle) -> Result<()> {
        self.mount.flush_closing(&*self.mount.files.handle(handle)?).await
    }
}

impl Mount {
    async fn append(
        self: &Arc<Self>,
        handle: &OpenHandle,
        data: Bytes,
        clear_set_id: bool,
    ) -> Result<u64> {
        let len = data.len();
        if len > limits::WRITE_BYTES {
            return Err(Error::Invalid);
        }
        let change = ContentsChange {
            data: Extents::of(0, data),
            at_end: true,
            attributes: clear_set_id.then(|| SetAttr { clear_set_id, ..SetAttr::default() }),
            ..self.change_now()
        };
        let inode = self.change_in_turn(&handle.file, Some(handle.id), change).await?;
        Ok(inode.size - len as u64)
    }
}
