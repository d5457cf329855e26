//! Rename: one transaction, which never closes a loop of directories.

use std::collections::BTreeSet;

use bizur::{Key, Transaction, Version};

use super::remove::{Removal, check_removable};
use super::{NamedInode, Namespace, check_name};
use crate::layout::{Inode, Value, keys};
use crate::records::{self, Steps};
use crate::retry::ConflictBackoff;
use crate::{Error, Ino, RenameMode, Result, Timestamp};

#[derive(Clone, Copy)]
struct EntryName<'a> {
    parent: Ino,
    name: &'a [u8],
}

impl EntryName<'_> {
    fn key(self) -> Key {
        keys::entry(self.parent, self.name)
    }
}

/// One attempt, with what it found under both names.
struct Rename<'a> {
    from: EntryName<'a>,
    to: EntryName<'a>,
    mode: RenameMode,
    source: NamedInode,
    target: Option<NamedInode>,
}

impl Rename<'_> {
    /// The target, if it moves to the source's place.
    fn swapped(&self) -> Option<&NamedInode> {
        self.target.as_ref().filter(|_| self.mode == RenameMode::Exchange)
    }

    /// The target, if it loses its name.
    fn replaced(&self) -> Option<&NamedInode> {
        self.target.as_ref().filter(|_| self.mode == RenameMode::Replace)
    }

    /// Each directory that changes its parent, and the parent that it gets.
    fn directory_moves(&self) -> Vec<(Ino, Ino)> {
        let there = Some((self.source.ino, self.to.parent));
        let back = self.swapped().map(|target| (target.ino, self.from.parent));
        let moves = there.into_iter().chain(back);
        moves.filter(|(ino, _)| ino.is_directory() && self.from.parent != self.to.parent).collect()
    }

    /// Everything but the fate of a replaced inode.
    fn transaction(&self, now: Timestamp) -> Transaction {
        let Self { from, to, source, target, .. } = self;
        let moved = |transaction: Transaction, child: &NamedInode, place: EntryName| {
            let parent = child.inode.parent.map(|_| place.parent);
            let inode = Inode { parent, ..child.inode.changed_at(now) };
            transaction.put(place.key(), child.target().encode()).update(
                child.ino,
                &child.inode,
                &inode,
            )
        };
        let unchanged = Transaction::new()
            .require_version(from.key(), source.entry_version)
            .require_unchanged(to.key(), target.as_ref().map(|target| target.entry_version))
            .decide_in(to.parent.bucket());
        let arrived = moved(unchanged, source, *to);
        let renamed = match self.swapped() {
            Some(target) => moved(arrived, target, *from),
            None => arrived.delete(from.key()),
        };
        let left = self.swapped().map_or(0, NamedInode::subdirectories) - source.subdirectories();
        let came = source.subdirectories() - target.as_ref().map_or(0, NamedInode::subdirectories);
        if from.parent == to.parent {
            renamed.entries_changed(to.parent, left + came, now)
        } else {
            renamed.entries_changed(from.parent, left, now).entries_changed(to.parent, came, now)
        }
    }
}

enum RenameOutcome {
    Committed,
    NothingToDo,
    Conflict,
}

impl Namespace {
    pub async fn rename(
        &self,
        parent: Ino,
        name: &[u8],
        new_parent: Ino,
        new_name: &[u8],
        mode: RenameMode,
    ) -> Result<()> {
        check_name(parent, name)?;
        check_name(new_parent, new_name)?;
        let (from, to) =
            (EntryName { parent, name }, EntryName { parent: new_parent, name: new_name });
        let mut backoff = ConflictBackoff::new(&self.client);
        let mut flushed = false;
        loop {
            let source = self.child(parent, name).await?.ok_or(Error::NotFound)?;
            let target = self.child(new_parent, new_name).await?;
            let rename = Rename { from, to, mode, source, target };
            // Only once, or a busy writer would keep the rename from ever happening.
            if !flushed {
                for moving in [Some(&rename.source), rename.swapped()].into_iter().flatten() {
                    flushed |= self.flush_before_naming(moving.ino).await?;
                }
                if flushed {
                    continue;
                }
            }
            let verdict = match self.attempt_rename(&rename).await {
                Ok(RenameOutcome::Committed) => return Ok(()),
                Ok(RenameOutcome::Conflict) => None,
                Ok(RenameOutcome::NothingToDo) => Some(Ok(())),
                Err(error @ Error::Cluster(_)) => return Err(error),
                Err(error) => Some(Err(error)),
            };
            // No transaction vouches for this answer, and the names were read one after the other.
            if let Some(verdict) = verdict
                && self.still_names(parent, name, Some(&rename.source)).await?
                && self.still_names(new_parent, new_name, rename.target.as_ref()).await?
            {
                return verdict;
            }
            backoff.wait().await;
        }
    }

    async fn attempt_rename(&self, rename: &Rename<'_>) -> Result<RenameOutcome> {
        let Rename { from, to, mode, source, target } = rename;
        match (target, mode) {
            (Some(_), RenameMode::NoReplace) => return Err(Error::Exists),
            (None, RenameMode::Exchange) => return Err(Error::NotFound),
            (Some(target), _) if target.ino == source.ino => return Ok(RenameOutcome::NothingToDo),
            _ => {}
        }
        let now = records::now(&self.client);
        let mut transaction = rename.transaction(now);

        // An entry that is required unchanged already shows that its directory is not removed.
        if target.is_none() && from.parent != to.parent {
            let directory = self.live_directory(to.parent).await?;
            transaction = transaction.require_version(keys::inode(to.parent), directory.version);
        }

        let moves = rename.directory_moves();
        if !moves.is_empty() {
            // Read first: if the transaction finds it unchanged, so were all the ancestors.
            let counter = records::version_of(&self.client, &keys::moves()).await?;
            for (directory, new_parent) in moves {
                if !self.check_not_ancestor(directory, new_parent, counter).await? {
                    return Ok(RenameOutcome::Conflict);
                }
            }
            transaction = transaction
                .require_unchanged(keys::moves(), counter)
                .put(keys::moves(), ().encode());
        }

        if let Some(victim) = rename.replaced() {
            check_removable(victim, source.ino.is_directory())?;
            if victim.ino == from.parent {
                return Err(Error::NotEmpty);
            }
        }
        match self.commit_removal(transaction, rename.replaced(), now).await? {
            Removal::Done => Ok(RenameOutcome::Committed),
            Removal::Occupied => Err(Error::NotEmpty),
            Removal::Conflict => Ok(RenameOutcome::Conflict),
        }
    }

    /// Fails if `directory` is `place` or above it. False if other moves blurred the answer.
    async fn check_not_ancestor(
        &self,
        directory: Ino,
        place: Ino,
        counter: Option<Version>,
    ) -> Result<bool> {
        let mut visited = BTreeSet::new();
        let mut ancestor = place;
        let failure = loop {
            if ancestor == Ino::ROOT {
                return Ok(true);
            }
            if ancestor == directory {
                break Error::Invalid;
            }
            if !visited.insert(ancestor) {
                break Error::Corrupt(format!("directory {ancestor} is its own ancestor"));
            }
            match records::read::<Inode>(&self.client, &keys::inode(ancestor)).await? {
                Some(inode) if inode.links > 0 => ancestor = inode.parent.unwrap_or(ancestor),
                _ => break Error::NotFound,
            }
        };
        let steady = records::version_of(&self.client, &keys::moves()).await? == counter;
        if steady { Err(failure) } else { Ok(false) }
    }
}
