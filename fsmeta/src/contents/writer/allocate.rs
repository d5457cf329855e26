//! Truncating, extending and punching holes.

use std::sync::Arc;

use super::FileWriter;
use crate::contents::commit::{ContentsChange, Resize};
use crate::contents::end_of;
use crate::layout::{Blob, Inode, Usage};
use crate::open_files::OpenFile;
use crate::{Allocate, Error, Handle, Ino, Result, SetAttr, records};

impl FileWriter {
    pub async fn fallocate(
        &self,
        handle: Handle,
        offset: u64,
        len: u64,
        mode: Allocate,
    ) -> Result<()> {
        let file = self.files.file_of(handle)?;
        if len == 0 {
            return Err(Error::Invalid);
        }
        let end = end_of(offset, len)?;
        if mode != Allocate::PunchHole {
            self.require_room(file.ino, len).await?;
        }
        let (hole, resize) = match mode {
            Allocate::KeepSize => return Ok(()),
            Allocate::Extend => (0..0, Resize::AtLeast(end)),
            Allocate::ZeroRange { keep_size: false } => (offset..end, Resize::AtLeast(end)),
            Allocate::PunchHole | Allocate::ZeroRange { keep_size: true } => {
                (offset..end, Resize::Keep)
            }
        };
        let change =
            ContentsChange { hole, resize, ..ContentsChange::at(records::now(&self.client)) };
        self.write_back.change_in_turn(&file, Some(handle), change).await.map(drop)
    }

    /// Nothing is reserved, but a program that asks first should not hear that `len` bytes of the
    /// file will fit if they plainly cannot. An object store has no size that we know of.
    async fn require_room(&self, ino: Ino, len: u64) -> Result<()> {
        let inode = records::read_inode(&self.client, ino).await?;
        inode.require_file()?;
        let needed = len.saturating_sub(inode.data_bytes);
        if needed == 0 {
            return Ok(());
        }
        self.room.quotas.claim(inode.project(), Usage::of_bytes(needed)).await?;
        let superblock = records::read_superblock(&self.client).await?;
        let is_in_cluster = superblock.is_none_or(|it| it.current_store == Blob::CLUSTER);
        if is_in_cluster && self.client.space().await?.free_bytes < needed {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    pub async fn truncate(
        &self,
        file: &Arc<OpenFile>,
        size: u64,
        attributes: SetAttr,
    ) -> Result<Inode> {
        if size == 0 {
            self.rewrites.prepare_emptying(file).await?;
        }
        let change = ContentsChange {
            resize: Resize::To(end_of(size, 0)?),
            attributes: Some(attributes),
            ..ContentsChange::at(records::now(&self.client))
        };
        let inode = self.write_back.change_in_turn(file, None, change).await?;
        if size == 0 {
            // What was lost would be gone now anyway.
            file.state.lock().losses().take_unreported();
        }
        Ok(inode)
    }
}
