//! Truncating, extending and punching holes.

use std::sync::Arc;

use super::commit::{Change, Resize};
use super::end_of;
use crate::filesystem::Mount;
use crate::layout::Inode;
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
        let (hole, resize) = match mode {
            Allocate::KeepSize => {
                return records::read_inode(self.client(), file.ino).await?.require_file();
            }
            Allocate::Extend => (0..0, Resize::AtLeast(end)),
            Allocate::ZeroRange { keep_size: false } => (offset..end, Resize::AtLeast(end)),
            Allocate::PunchHole | Allocate::ZeroRange { keep_size: true } => {
                (offset..end, Resize::Keep)
            }
        };
        let change =
            Change { hole, resize, modified: Some(mount.timestamp()), ..Change::default() };
        mount.change_in_turn(&file, Some(handle), change).await.map(drop)
    }
}

impl Mount {
    pub async fn truncate(
        self: &Arc<Self>,
        file: &OpenFile,
        size: u64,
        attributes: SetAttr,
    ) -> Result<Inode> {
        let change = Change {
            resize: Resize::To(end_of(size, 0)?),
            modified: Some(self.timestamp()),
            attributes: Some(attributes),
            ..Change::default()
        };
        self.change_in_turn(file, None, change).await
    }

    /// Drops the chunks that a truncation left beyond the end of a file.
    pub async fn finish_trimming(self: &Arc<Self>, ino: Ino) -> Result<()> {
        match self.commit_change(ino, Change::default()).await {
            Ok(_) | Err(Error::Stale) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
