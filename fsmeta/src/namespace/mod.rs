//! Names: finding, making, moving and removing them.

mod create;
mod entries;
mod lookup;
mod projects;
mod remove;
mod rename;

use std::sync::Arc;

use bizur::{Client, Version};

pub use self::create::InodeRequest;
pub use self::entries::{dir_entry, find, linked_inode, readlink, scan_entries};
use crate::attributes::InodeAttributes;
use crate::backlog::ReclaimBacklog;
use crate::contents::WriteBack;
use crate::guesses::Guesses;
use crate::layout::{EntryTarget, Inode, keys};
use crate::open_files::OpenFiles;
use crate::quotas::Quotas;
use crate::records::{self, Seen};
use crate::registry::Registration;
use crate::{Attr, Error, Handle, Ino, Result, limits};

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

pub fn check_name(parent: Ino, name: &[u8]) -> Result<()> {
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

/// The tree of names.
pub struct Namespace {
    pub client: Client,
    pub files: Arc<OpenFiles>,
    pub guesses: Arc<Guesses>,
    pub registration: Arc<Registration>,
    pub backlog: Arc<ReclaimBacklog>,
    pub write_back: Arc<WriteBack>,
    pub attributes: Arc<InodeAttributes>,
    pub quotas: Arc<Quotas>,
}

impl Namespace {
    /// Opening an inode keeps it beyond its last name.
    pub async fn open(&self, ino: Ino) -> Result<(Attr, Handle)> {
        // Whoever unlinks it after the read below will see it in this mount's open set.
        let file = self.files.pin(ino);
        let mut attr = self.attributes.getattr(ino).await?.attr;
        if attr.nlink == 0 && !self.client.is_read_only() {
            // A reclaimer may already have heard that nobody has it open. Make it ask again.
            records::touch(&self.client, ino).await?;
            attr = self.attributes.getattr(ino).await?.attr;
        }
        Ok((attr, self.files.add_handle(file)))
    }

    /// Programs publish a file by naming it, some before they close it. It must then be whole on
    /// every mount, even if this one dies. True if there was anything to commit.
    async fn flush_before_naming(&self, ino: Ino) -> Result<bool> {
        let Some(file) = self.files.get_dirty(ino) else { return Ok(false) };
        self.write_back.flush_file(&file).await.map(|()| true)
    }

    /// A directory that can take new entries.
    async fn live_directory(&self, ino: Ino) -> Result<Seen<Inode>> {
        let directory = records::read::<Inode>(&self.client, &keys::inode(ino)).await?;
        directory.filter(|directory| directory.links > 0).ok_or(Error::NotFound)
    }
}
