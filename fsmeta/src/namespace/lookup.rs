//! Finding names: lookup, listing and readlink.

use std::time::Duration;

use bizur::{Scan, Version};
use bytes::Bytes;
use futures_util::future::try_join_all;

use super::{NamedInode, Namespace, check_name};
use crate::layout::{EntryTarget, Inode, keys};
use crate::records::{self, Seen};
use crate::{DirEntry, Error, Ino, Listing, Result, Stat};

/// An entry, with its inode if the same request could bring that along.
struct FoundEntry {
    version: Version,
    ino: Ino,
    inode: Option<Seen<Inode>>,
}

impl Namespace {
    pub async fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Stat> {
        check_name(parent, name)?;
        let mut dangling = None;
        loop {
            let found = self.find(parent, name, dangling).await?.ok_or(Error::NotFound)?;
            // The inode that came along saves a request, unless a directory's other records or
            // buffered writes add to it. Under a lease the second read is free, and says how fresh.
            if let Some(inode) = found.inode.filter(|inode| inode.links > 0)
                && !found.ino.is_directory()
                && self.files.get(found.ino).is_none()
                && self.client.fresh_for(parent.bucket()).is_zero()
            {
                self.guesses.note(found.ino, inode);
                return Ok(Stat { attr: inode.attr(found.ino), fresh_for: Duration::ZERO });
            }
            match self.attributes.getattr(found.ino).await {
                Ok(stat) if stat.attr.nlink > 0 => return Ok(stat),
                Ok(_) | Err(Error::Stale) => dangling = Some(found.version),
                Err(error) => return Err(error),
            }
        }
    }

    pub async fn targets(&self, parent: Ino, names: &[&[u8]]) -> Result<Vec<Option<Ino>>> {
        names.iter().try_for_each(|name| check_name(parent, name))?;
        let reads = names.chunks(bizur::limits::TRANSACTION_STEPS).map(|names| {
            let keys: Vec<_> = names.iter().map(|name| keys::entry(parent, name)).collect();
            records::read_together(&self.client, keys)
        });
        let snapshots = try_join_all(Vec::from_iter(reads)).await?;
        let records = snapshots.into_iter().flat_map(|snapshot| snapshot.records);
        records
            .map(|record| record.map(|it| Ok(EntryTarget::decode(&it.value)?.ino)).transpose())
            .collect()
    }

    pub async fn readdir(&self, ino: Ino, after: Option<&[u8]>, limit: usize) -> Result<Listing> {
        if !ino.is_directory() {
            return Err(Error::NotADirectory);
        }
        let mut scan =
            Scan::prefix(keys::entries(ino)).limit(limit.max(1)).link(keys::entry_to_inode());
        if let Some(name) = after {
            scan = scan.after(keys::entry(ino, name).bytes().clone());
        }
        let page = self.client.scan(&scan).await?;
        let entries = page.entries.iter().map(|entry| {
            let EntryTarget { ino, kind } = EntryTarget::decode(&entry.record.value)?;
            Ok(DirEntry { name: keys::name_of(&entry.key), ino, kind })
        });
        Ok(Listing { entries: entries.collect::<Result<_>>()?, more: page.more })
    }

    pub async fn readlink(&self, ino: Ino) -> Result<Bytes> {
        match records::read::<Bytes>(&self.client, &keys::symlink(ino)).await? {
            Some(target) => Ok(target.value),
            None => records::read_inode(&self.client, ino).await.and(Err(Error::Invalid)),
        }
    }

    /// `dangling` is the version at which the caller found the entry's inode removed. That is what
    /// a race with unlink looks like; but then the entry has changed too.
    async fn find(
        &self,
        parent: Ino,
        name: &[u8],
        dangling: Option<Version>,
    ) -> Result<Option<FoundEntry>> {
        let (key, link) = (keys::entry(parent, name), keys::entry_to_inode());
        let Some(entry) = self.client.lookup(&key, keys::HEAD_BYTES, &link).await? else {
            return Ok(None);
        };
        let EntryTarget { ino, .. } = EntryTarget::decode(&entry.record.value)?;
        if dangling == Some(entry.record.version) {
            let name = name.escape_ascii();
            return Err(Error::Corrupt(format!("\"{name}\" names inode {ino}, which is removed")));
        }
        let inode = Seen::decode_optional(entry.linked.first().and_then(Option::as_ref))?;
        Ok(Some(FoundEntry { version: entry.record.version, ino, inode }))
    }

    pub(super) async fn child(&self, parent: Ino, name: &[u8]) -> Result<Option<NamedInode>> {
        let mut dangling = None;
        while let Some(FoundEntry { version, ino, inode }) =
            self.find(parent, name, dangling).await?
        {
            let inode = match inode {
                Some(inode) => Some(inode),
                None => records::read(&self.client, &keys::inode(ino)).await?,
            };
            if let Some(inode) = inode.filter(|inode| inode.links > 0) {
                return Ok(Some(NamedInode { entry_version: version, ino, inode }));
            }
            dangling = Some(version);
        }
        Ok(None)
    }

    /// Whether a name is still as it was when `child` was read.
    pub(super) async fn still_names(
        &self,
        parent: Ino,
        name: &[u8],
        child: Option<&NamedInode>,
    ) -> Result<bool> {
        let version = records::version_of(&self.client, &keys::entry(parent, name)).await?;
        Ok(version == child.map(|child| child.entry_version))
    }
}
