//! Putting what is beneath a directory into its project, or taking it out, while mounts use it.
//!
//! It goes from the top down. Whatever is made in a directory that it has passed, or is renamed
//! there, gets that directory's project by itself.

use std::collections::BTreeSet;

use bizur::{Client, Entry, Transaction};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::layout::{EntryTarget, Inode, keys};
use crate::namespace::{linked_inode, scan_entries};
use crate::records::{self, Seen, Steps};
use crate::{Ino, Result};

/// At seven steps each, they fit one transaction.
const INODES_PER_COMMIT: usize = 128;
const PARALLEL_DIRECTORIES: usize = 16;

pub struct Marking<'a> {
    pub client: &'a Client,
    pub project: Ino,
    /// Else it takes inodes out.
    pub puts_in: bool,
    /// The other directories with quotas. A file with a name in two stays with the first.
    pub others: BTreeSet<Ino>,
    /// Is told of each batch of names that it has passed.
    pub progress: &'a (dyn Fn(u64) + Send + Sync),
}

impl Marking<'_> {
    /// `None` if it is as it should be.
    fn marked(&self, inode: &Inode) -> Option<Inode> {
        let is_ours = inode.project() == Some(self.project);
        let is_taken = inode.project().is_some_and(|project| self.others.contains(&project));
        (is_ours != self.puts_in && !is_taken && inode.extension.quota.is_none())
            .then(|| inode.in_project(self.puts_in.then_some(self.project)))
    }

    /// Goes through all that is beneath these directories.
    pub async fn descend(&self, tops: BTreeSet<Ino>) -> Result<()> {
        let (mut level, mut visited) = (Vec::from_iter(tops.iter().copied()), tops);
        while !level.is_empty() {
            let passes = stream::iter(level).map(|directory| self.mark_directory(directory));
            level = passes.buffer_unordered(PARALLEL_DIRECTORIES).try_concat().await?;
            level.retain(|&directory| visited.insert(directory));
        }
        Ok(())
    }

    /// Returns its subdirectories.
    async fn mark_directory(&self, directory: Ino) -> Result<Vec<Ino>> {
        let (mut subdirectories, mut after) = (Vec::new(), None);
        loop {
            let page =
                scan_entries(self.client, directory, after.as_deref(), INODES_PER_COMMIT).await?;
            let (mut together, mut batch, mut apart) = (Transaction::new(), vec![], vec![]);
            // Two changes of one inode in a transaction would both count.
            let mut met = BTreeSet::new();
            for entry in &page.entries {
                let ino = EntryTarget::decode(&entry.record.value)?.ino;
                match linked_inode(entry)?.filter(|_| !ino.is_directory() && met.insert(ino)) {
                    Some(old) if let Some(new) = self.marked(&old) => {
                        let named =
                            together.require_version(entry.key.clone(), entry.record.version);
                        together = named.update(ino, &old, &new).even_when_full();
                        batch.push(entry);
                    }
                    Some(_) => {}
                    None => apart.push(entry),
                }
            }
            if records::try_commit(self.client, together).await?.is_none() {
                apart.extend(batch);
            }
            for entry in apart {
                subdirectories.extend(self.mark_named(entry).await?.filter(|it| it.is_directory()));
            }
            (self.progress)(page.entries.len() as u64);
            after = page.entries.last().filter(|_| page.more).map(|last| keys::name_of(&last.key));
            if after.is_none() {
                return Ok(subdirectories);
            }
        }
    }

    /// Marks whatever has the name now, and returns it unless it has a quota of its own.
    async fn mark_named(&self, Entry { key, .. }: &Entry) -> Result<Option<Ino>> {
        while let Some(entry) = self.client.get(key).await? {
            let ino = EntryTarget::decode(&entry.value)?.ino;
            let named = Transaction::new().require_version(key.clone(), entry.version);
            let old = records::read::<Inode>(self.client, &keys::inode(ino)).await?;
            let change = match old {
                Some(old) if let Some(new) = self.marked(&old) => named.update(ino, &old, &new),
                _ => named,
            };
            if records::try_commit(self.client, change.even_when_full()).await?.is_some() {
                return Ok(old.filter(|old| old.extension.quota.is_none()).map(|_| ino));
            }
        }
        Ok(None)
    }

    /// The project's inodes, wherever their names are. This reads all inodes of the filesystem.
    pub async fn members(&self, is_wanted: impl Fn(Ino) -> bool) -> Result<BTreeSet<Ino>> {
        let (mut members, mut inodes) = (BTreeSet::new(), self.client.entries(&[keys::INODE]));
        while let Some(Entry { key, record, .. }) = inodes.try_next().await? {
            let (ino, inode) = (keys::ino_of(&key)?, Seen::<Inode>::decode(&record)?);
            if inode.project() == Some(self.project) && inode.links > 0 && is_wanted(ino) {
                members.insert(ino);
            }
        }
        Ok(members)
    }

    /// For one that no name beneath the directory leads to any more.
    pub async fn mark_stray(&self, ino: Ino) -> Result<()> {
        while let Some(old) = records::read::<Inode>(self.client, &keys::inode(ino)).await?
            && let Some(new) = self.marked(&old)
        {
            let change = Transaction::new().update(ino, &old, &new).even_when_full();
            records::try_commit(self.client, change).await?;
        }
        Ok(())
    }
}
