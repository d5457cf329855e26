//! Writing and appending.

mod allocate;
mod room;
mod set_id;

use std::sync::Arc;

use bizur::Client;
use bytes::Bytes;

pub use self::room::WriteRoom;
use super::commit::ContentsChange;
use super::end_of;
use super::rewrites::Rewrites;
use super::write_back::WriteBack;
use crate::guesses::Guesses;
use crate::layout::Extents;
use crate::open_files::{OpenFiles, OpenHandle, Placement};
use crate::{Error, Result, SetAttr, WriteMode, limits, records};

/// Checks what programs ask of contents, and hands it to the write buffers or commits it after them.
pub struct FileWriter {
    client: Client,
    files: Arc<OpenFiles>,
    guesses: Arc<Guesses>,
    rewrites: Arc<Rewrites>,
    write_back: Arc<WriteBack>,
    room: WriteRoom,
}

impl FileWriter {
    pub fn new(
        client: Client,
        files: Arc<OpenFiles>,
        guesses: Arc<Guesses>,
        rewrites: Arc<Rewrites>,
        write_back: Arc<WriteBack>,
        room: WriteRoom,
    ) -> Self {
        Self { client, files, guesses, rewrites, write_back, room }
    }

    pub async fn write(
        &self,
        handle: &OpenHandle,
        offset: u64,
        data: Bytes,
        mode: WriteMode,
    ) -> Result<u64> {
        check_write(handle, &data, mode.append)?;
        if data.is_empty() {
            return Ok(offset);
        }
        if mode.append {
            return self.append(handle, data, mode.clear_set_id).await;
        }
        end_of(offset, data.len() as u64)?;
        if mode.clear_set_id {
            // At once: nobody may run the new bytes with the old privileges.
            self.clear_set_id(handle.file.ino, |_| true).await?;
        }
        let claim = self.room.claim(&handle.file, Placement::At(offset), data.len()).await?;
        let earlier_losses = handle.file.state.lock().losses().count();
        self.write_back.buffer_write(handle, Placement::At(offset), data, claim).await?;
        if mode.sync {
            self.write_back.flush_handle(handle).await?;
            // Another user of the handle may have been told first.
            handle.file.state.lock().losses().require_none_since(earlier_losses)?;
        }
        Ok(offset)
    }

    pub async fn append_buffered(&self, handle: &OpenHandle, data: Bytes) -> Result<()> {
        check_write(handle, &data, true)?;
        if data.is_empty() {
            return Ok(());
        }
        let claim = self.room.claim(&handle.file, Placement::AtEnd, data.len()).await?;
        self.write_back.buffer_write(handle, Placement::AtEnd, data, claim).await
    }

    async fn append(&self, handle: &OpenHandle, data: Bytes, clear_set_id: bool) -> Result<u64> {
        let len = data.len();
        let _claim = self.room.claim(&handle.file, Placement::AtEnd, len).await?;
        let change = ContentsChange {
            data: Extents::of(0, data),
            at_end: true,
            attributes: clear_set_id.then(|| SetAttr { clear_set_id, ..SetAttr::default() }),
            ..ContentsChange::at(records::now(&self.client))
        };
        let inode = self.write_back.change_in_turn(&handle.file, Some(handle.id), change).await?;
        Ok(inode.size - len as u64)
    }
}

fn check_write(handle: &OpenHandle, data: &[u8], is_append: bool) -> Result<()> {
    if handle.file.ino.is_directory() {
        Err(Error::IsADirectory)
    } else if is_append && data.len() > limits::WRITE_BYTES {
        Err(Error::Invalid)
    } else {
        Ok(())
    }
}
