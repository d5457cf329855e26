//! Finding names: lookup and listing.

use std::time::Duration;

use futures_util::future::try_join_all;

use super::entries::{FoundEntry, dir_entry, find, scan_entries};
use super::{NamedInode, Namespace, check_name};
use crate::layout::{EntryTarget, keys};
use crate::records;
use crate::{Error, Ino, Listing, Result, Stat};

impl Namespace {
    pub async fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Stat> {
        check_name(parent, name)?;
        let mut dangling = None;
        loop {
            let found = find(&self.client, parent, name, dangling).await?.ok_or(Error::NotFound)?;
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
        let page = scan_entries(&self.client, ino, after, limit).await?;
        let entries = page.entries.iter().map(dir_entry).collect::<Result<_>>()?;
        Ok(Listing { entries, more: page.more })
    }

    pub(super) async fn child(&self, parent: Ino, name: &[u8]) -> Result<Option<NamedInode>> {
        let mut dangling = None;
        while let Some(FoundEntry { version, ino, inode }) =
            find(&self.client, parent, name, dangling).await?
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
