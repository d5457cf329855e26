//! Taking a name away.

use bizur::Transaction;

use super::projects::InodeChange;
use super::{NamedInode, Namespace, check_name};
use crate::layout::{Inode, keys};
use crate::records::{self, Steps};
use crate::retry::ConflictBackoff;
use crate::{Error, Ino, Result, Timestamp};

/// How a transaction that may take a name from an inode ended.
pub(super) enum Removal {
    Done,
    /// The directory to remove had entries. That is the answer only if it still had the name.
    Occupied,
    Conflict,
}

impl Namespace {
    pub async fn unlink(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(parent, name, false).await
    }

    pub async fn rmdir(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(parent, name, true).await
    }

    async fn remove(&self, parent: Ino, name: &[u8], directory: bool) -> Result<()> {
        check_name(parent, name)?;
        let mut backoff = ConflictBackoff::new(&self.client);
        loop {
            let child = self.child(parent, name).await?.ok_or(Error::NotFound)?;
            check_removable(&child, directory)?;
            let (entry, now) = (keys::entry(parent, name), records::now(&self.client));
            let remove = Transaction::new()
                .require_version(entry.clone(), child.entry_version)
                .delete(entry)
                .entries_changed(parent, -child.subdirectories(), now)
                .decide_in(parent.bucket())
                .even_when_full();
            match self.commit_removal(remove, Some(&child), &[], now).await? {
                Removal::Done => return Ok(()),
                Removal::Occupied if self.still_names(parent, name, Some(&child)).await? => {
                    return Err(Error::NotEmpty);
                }
                Removal::Occupied | Removal::Conflict => backoff.wait().await,
            }
        }
    }

    /// Commits a transaction in which `victim` loses the name that it was found under. `others`
    /// are the inodes that it changes besides.
    pub(super) async fn commit_removal(
        &self,
        mut transaction: Transaction,
        victim: Option<&NamedInode>,
        others: &[InodeChange],
        now: Timestamp,
    ) -> Result<Removal> {
        let (mut emptiness, mut orphan, mut removal) = (None, None, None);
        if let Some(NamedInode { ino, inode, .. }) = victim {
            let unlinked = Inode { links: inode.links - 1, ..inode.changed_at(now) };
            transaction = transaction.update(*ino, inode, &unlinked);
            if ino.is_directory() {
                emptiness = Some(transaction.condition_count());
                transaction = transaction.require_empty(keys::entries(*ino));
            }
            orphan = (unlinked.links == 0).then_some(*ino);
            removal = Some(InodeChange { ino: *ino, old: Some(inode.value), new: unlinked });
        }
        let changes = || others.iter().chain(&removal);
        let is_counted = changes().any(|change| change.usage().next().is_some());
        match self.backlog.commit_orphaning(transaction, orphan, is_counted).await {
            Ok(()) => {
                changes().for_each(|it| self.quotas.note_commit(it.ino, it.old.as_ref(), &it.new));
                Ok(Removal::Done)
            }
            Err(Error::Cluster(bizur::Error::Refused { condition })) => {
                Ok(if emptiness == Some(condition) { Removal::Occupied } else { Removal::Conflict })
            }
            Err(error) => Err(error),
        }
    }
}

/// Only a directory may take a directory's place, and only a directory is removed as one.
pub(super) fn check_removable(child: &NamedInode, as_directory: bool) -> Result<()> {
    match (child.ino.is_directory(), as_directory) {
        (true, false) => Err(Error::IsADirectory),
        (false, true) => Err(Error::NotADirectory),
        _ => Ok(()),
    }
}
