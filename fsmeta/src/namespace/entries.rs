//! Reading entries and symbolic links, for which a client is enough.

use bizur::{Client, Entry, Page, Scan, Version};
use bytes::Bytes;

use crate::layout::{EntryTarget, Inode, keys};
use crate::records::{self, Seen};
use crate::{DirEntry, Error, Ino, Result};

/// An entry, with its inode if the same request could bring that along.
pub struct FoundEntry {
    pub version: Version,
    pub ino: Ino,
    pub inode: Option<Seen<Inode>>,
}

/// `dangling` is the version at which the caller found the entry's inode removed. That is what
/// a race with unlink looks like; but then the entry has changed too.
pub async fn find(
    client: &Client,
    parent: Ino,
    name: &[u8],
    dangling: Option<Version>,
) -> Result<Option<FoundEntry>> {
    let (key, link) = (keys::entry(parent, name), keys::entry_to_inode());
    let Some(entry) = client.lookup(&key, keys::HEAD_BYTES, &link).await? else {
        return Ok(None);
    };
    let EntryTarget { ino, .. } = EntryTarget::decode(&entry.record.value)?;
    if dangling == Some(entry.record.version) {
        let name = name.escape_ascii();
        return Err(Error::Corrupt(format!("\"{name}\" names inode {ino}, which is removed")));
    }
    let inode = linked_inode(&entry)?;
    Ok(Some(FoundEntry { version: entry.record.version, ino, inode }))
}

pub async fn scan_entries(
    client: &Client,
    ino: Ino,
    after: Option<&[u8]>,
    limit: usize,
) -> Result<Page> {
    if !ino.is_directory() {
        return Err(Error::NotADirectory);
    }
    let mut scan =
        Scan::prefix(keys::entries(ino)).limit(limit.max(1)).link(keys::entry_to_inode());
    if let Some(name) = after {
        scan = scan.after(keys::entry(ino, name).bytes().clone());
    }
    Ok(client.scan(&scan).await?)
}

pub fn dir_entry(entry: &Entry) -> Result<DirEntry> {
    let EntryTarget { ino, kind } = EntryTarget::decode(&entry.record.value)?;
    Ok(DirEntry { name: keys::name_of(&entry.key), ino, kind })
}

/// The inode that an entry names, if it lives in the directory's bucket.
pub fn linked_inode(entry: &Entry) -> Result<Option<Seen<Inode>>> {
    Seen::decode_optional(entry.linked.first().and_then(Option::as_ref))
}

pub async fn readlink(client: &Client, ino: Ino) -> Result<Bytes> {
    match records::read::<Bytes>(client, &keys::symlink(ino)).await? {
        Some(target) => Ok(target.value),
        None => records::read_inode(client, ino).await.and(Err(Error::Invalid)),
    }
}
