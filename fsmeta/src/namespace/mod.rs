//! Names and attributes.

mod attributes;
mod create;
mod lookup;
mod privileges;
mod remove;
mod rename;
mod xattrs;

use std::sync::Arc;

use bizur::Version;

use crate::filesystem::Mount;
use crate::layout::{EntryTarget, Inode, keys};
use crate::records::{self, Seen};
use crate::{Error, Ino, Result, limits};

/// A directory entry and the inode that it names.
struct NamedInode {
    entry_version: Version,
    ino: Ino,
    inode: Seen<Inode>,
}

impl NamedInode {
    fn target(&self) -> EntryTarget {
        EntryTarget { ino: self.ino, kind: self.inode.kind }
    }

    /// What it adds to its parent's count of subdirectories.
    fn subdirectories(&self) -> i64 {
        self.ino.is_directory().into()
    }
}

fn check_name(parent: Ino, name: &[u8]) -> Result<()> {
    if !parent.is_directory() {
        Err(Error::NotADirectory)
    } else if name.len() > limits::NAME_BYTES {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(Error::Invalid)
    } else {
        Ok(())
    }
}

impl Mount {
    /// Programs publish a file by naming it, some before they close it. It must then be whole on
    /// every mount, even if this one dies. True if there was anything to commit.
    async fn flush_before_naming(self: &Arc<Self>, ino: Ino) -> Result<bool> {
        let Some(file) = self.files.get_dirty(ino) else { return Ok(false) };
        self.flush_file(&file).await.map(|()| true)
    }

    /// A directory that can take new entries.
    async fn live_directory(&self, ino: Ino) -> Result<Seen<Inode>> {
        let directory = records::read::<Inode>(&self.client, &keys::inode(ino)).await?;
        directory.filter(|directory| directory.links > 0).ok_or(Error::NotFound)
    }
}
