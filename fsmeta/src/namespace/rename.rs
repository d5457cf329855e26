//! Rename: one transaction, which never closes a loop of directories.

use std::collections::BTreeSet;

use bizur::{Key, Transaction, Version};
use futures_util::future::{OptionFuture, join};

use super::projects::{InodeChange, project_after_move};
use super::remove::{Removal, check_removable};
use super::{NamedInode, Namespace, check_name};
use crate::layout::{EntryTarget, Inode, Value, keys};
use crate::records::{self, Seen, Steps};
use crate::retry::ConflictBackoff;
use crate::{Error, Ino, Kind, NewInode, RenameMode, Result, Timestamp};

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
    /// The directory of the new name.
    destination: Seen<Inode>,
    /// The number and the owner of the device that is to take the old name.
    whiteout: Option<(Ino, NewInode)>,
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

    /// Whether the source's directory has any bearing on what becomes of the inodes.
    fn needs_origin(&self) -> bool {
        let project = self.destination.project();
        // A hard link's project need not be that of its directory.
        let may_differ = |it: &NamedInode| project.is_some() || it.inode.project().is_some();
        self.whiteout.is_some()
            || self.source.inode.project() != project
            || self.swapped().is_some_and(may_differ)
    }

    /// The source, and then a swapped target, as they will be. `origin` is the source's directory.
    fn moved(&self, origin: &Inode, now: Timestamp) -> Result<Vec<InodeChange>> {
        let (here, there) = (origin.project(), self.destination.project());
        let change = |child: &NamedInode, place: EntryName, from, to| {
            let parent = child.inode.parent.map(|_| place.parent);
            let new = Inode { parent, ..child.inode.changed_at(now) };
            let new = new.in_project(project_after_move(&child.inode, from, to)?);
            Ok(InodeChange { ino: child.ino, old: Some(child.inode.value), new })
        };
        let back = self.swapped().map(|target| change(target, self.from, there, here));
        [change(&self.source, self.to, here, there)].into_iter().chain(back).collect()
    }

    /// Everything but the fate of a replaced inode. `changes` are those of the source, and of what
    /// takes its name.
    fn transaction(&self, changes: &[InodeChange], now: Timestamp) -> Transaction {
        let Self { from, to, source, target, .. } = self;
        let unchanged = Transaction::new()
            .require_version(from.key(), source.entry_version)
            .require_unchanged(to.key(), target.as_ref().map(|target| target.entry_version))
            .require_version(keys::inode(to.parent), self.destination.version)
            .decide_in(to.parent.bucket());
        let arrived = unchanged.put(to.key(), source.target().encode());
        let arrived = arrived.update(source.ino, &source.inode, &changes[0].new);
        let renamed = match changes.get(1) {
            None => arrived.delete(from.key()),
            Some(&InodeChange { ino, ref new, .. }) => {
                let named = arrived.put(from.key(), EntryTarget { ino, kind: new.kind }.encode());
                match self.swapped() {
                    Some(target) => named.update(ino, &target.inode, new),
                    None => named.insert(ino, new),
                }
            }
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
        (parent, name): (Ino, &[u8]),
        (new_parent, new_name): (Ino, &[u8]),
        mode: RenameMode,
        whiteout_owner: Option<NewInode>,
    ) -> Result<()> {
        check_name(parent, name)?;
        check_name(new_parent, new_name)?;
        let (from, to) =
            (EntryName { parent, name }, EntryName { parent: new_parent, name: new_name });
        let mut backoff = ConflictBackoff::new(&self.client);
        let mut flushed = false;
        let whiteout = match whiteout_owner {
            Some(_) if mode == RenameMode::Exchange => return Err(Error::Invalid),
            Some(owner) => Some((self.new_ino(parent, Kind::CharDevice).await?, owner)),
            None => None,
        };
        loop {
            let source = self.child(parent, name).await?.ok_or(Error::NotFound)?;
            let guess = self.guesses.take(new_parent);
            let read = OptionFuture::from(guess.is_none().then(|| self.live_directory(new_parent)));
            let (target, read) = join(self.child(new_parent, new_name), read).await;
            let (target, destination) = (target?, guess.map(Ok).or(read));
            let destination = destination.unwrap_or(Err(Error::NotFound))?;
            let rename = Rename { from, to, mode, source, target, destination, whiteout };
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
                Err(_) if guess.is_some() => None,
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
        let Rename { from, to, mode, source, target, destination, whiteout } = rename;
        match (target, mode) {
            (Some(_), RenameMode::NoReplace) => return Err(Error::Exists),
            (None, RenameMode::Exchange) => return Err(Error::NotFound),
            (Some(target), _) if target.ino == source.ino => return Ok(RenameOutcome::NothingToDo),
            _ => {}
        }
        let origin = match from.parent != to.parent && rename.needs_origin() {
            true => Some(self.live_directory(from.parent).await?),
            false => None,
        };
        let (here, now) = (origin.unwrap_or(*destination), records::now(&self.client));
        let mut changes = rename.moved(&here, now)?;
        let _claims = match origin {
            Some(_) => self.claim_for_moves(&changes, rename.replaced()).await?,
            None => Vec::new(),
        };
        if let Some((ino, owner)) = *whiteout {
            let new = Inode::new(Kind::CharDevice, NewInode { mode: 0, ..owner }, from.parent, now);
            changes.push(InodeChange { ino, old: None, new: new.inheriting_from(&here) });
        }
        let mut transaction = rename.transaction(&changes, now);
        if let Some(origin) = origin {
            transaction = transaction.require_version(keys::inode(from.parent), origin.version);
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
        match self.commit_removal(transaction, rename.replaced(), &changes, now).await? {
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
        let (mut ancestor, mut is_outside_quotas) = (place, false);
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
                // A new quota has yet to reach the place, and the directory might bring in another.
                Some(inode) if is_outside_quotas && inode.project().is_some() => {
                    break Error::CrossesQuota;
                }
                Some(inode) if inode.links > 0 => {
                    is_outside_quotas |= inode.project().is_none();
                    ancestor = inode.parent.unwrap_or(ancestor);
                }
                _ => break Error::NotFound,
            }
        };
        let steady = records::version_of(&self.client, &keys::moves()).await? == counter;
        if steady { Err(failure) } else { Ok(false) }
    }
}
