//! Truncating, extending and punching holes.

use std::sync::Arc;

use super::commit::{ContentsChange, Resize};
use super::end_of;
use super::uploads::Uploads;
use crate::filesystem::Mount;
use crate::layout::{Blob, Inode};
use crate::open_files::OpenFile;
use crate::{Allocate, Error, Filesystem, Handle, Ino, Result, SetAttr, records};

impl Filesystem {
    /// Extends a file, or zeroes a range of it. A hole of hundreds of chunks takes several commits.
    pub async fn fallocate(
        &self,
        handle: Handle,
        offset: u64,
        len: u64,
        mode: Allocate,
    ) -> Result<()> {
        let mount = &self.mount;
        let file = mount.files.handle(handle)?.file.clone();
        if len == 0 {
            return Err(Error::Invalid);
        }
        let end = end_of(offset, len)?;
        if mode != Allocate::PunchHole {
            mount.require_room(file.ino, len).await?;
        }
        let (hole, resize) = match mode {
            Allocate::KeepSize => return Ok(()),
            Allocate::Extend => (0..0, Resize::AtLeast(end)),
            Allocate::ZeroRange { keep_size: false } => (offset..end, Resize::AtLeast(end)),
            Allocate::PunchHole | Allocate::ZeroRange { keep_size: true } => {
                (offset..end, Resize::Keep)
            }
        };
        let change = ContentsChange { hole, resize, ..mount.change_now() };
        mount.change_in_turn(&file, Some(handle), change).await.map(drop)
    }
}

impl Mount {
    /// Nothing is reserved, but a program that asks first should not hear that `len` bytes of the
    /// file will fit if they plainly cannot. An object store has no size that we know of.
    async fn require_room(&self, ino: Ino, len: u64) -> Result<()> {
        let inode = records::read_inode(&self.client, ino).await?;
        inode.require_file()?;
        let needed = len.saturating_sub(inode.data_bytes);
        if needed == 0 {
            return Ok(());
        }
        let superblock = records::read_superblock(&self.client).await?;
        let is_in_cluster = superblock.is_none_or(|it| it.current_store == Blob::CLUSTER);
        if is_in_cluster && self.client.space().await?.free_bytes < needed {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    pub async fn truncate(
        self: &Arc<Self>,
        file: &OpenFile,
        size: u64,
        attributes: SetAttr,
    ) -> Result<Inode> {
        self.prepare_truncation(file.ino, size).await?;
        let change = ContentsChange {
            resize: Resize::To(end_of(size, 0)?),
            attributes: Some(attributes),
            ..self.change_now()
        };
        let inode = self.change_in_turn(file, None, change).await?;
        if size == 0 {
            // What was lost would be gone now anyway.
            file.state.lock().losses.take_unreported();
        }
        Ok(inode)
    }

    /// Drops the chunks that a truncation left beyond the end of a file.
    pub async fn finish_trimming(self: &Arc<Self>, ino: Ino) -> Result<()> {
        match self.commit_change(ino, ContentsChange::default(), &Uploads::new(self, ino)).await {
            Ok(_) | Err(Error::Stale) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
