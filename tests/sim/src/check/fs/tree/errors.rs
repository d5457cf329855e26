//! The errors that a call must report, and those that it may.

use libc::{EAGAIN, EEXIST, EINVAL, EISDIR, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, ESTALE};

use super::{Index, Inode, Tree};
use crate::check::fs::{Claim, Kind, Op, RenameMode};

/// POSIX lets a call report any one of the errors that apply.
#[derive(Default)]
pub(super) struct Errors {
    pub(super) allowed: Vec<i32>,
    pub(super) certain: bool,
}

impl Errors {
    fn must(&mut self, applies: bool, errnos: &[i32]) {
        self.may(applies, errnos);
        self.certain |= applies;
    }

    fn may(&mut self, applies: bool, errnos: &[i32]) {
        if applies {
            self.allowed.extend(errnos);
        }
    }
}

const GONE: &[i32] = &[ENOENT, ESTALE];

impl Inode {
    fn may_be_gone(&self) -> bool {
        self.names == 0 && self.descriptors.is_empty()
    }

    fn locking(&self, owner: u64, claim: Claim, refusal: &[i32], errors: &mut Errors) {
        errors.must(!self.locks.obstacles(owner, claim).is_empty(), refusal);
        errors.may(self.may_be_gone(), GONE);
    }
}

impl Tree {
    fn contains(&self, ancestor: Index, inner: Index) -> bool {
        let mut children = self.inodes[&ancestor].entries.values();
        ancestor == inner || children.any(|&child| self.contains(child, inner))
    }

    /// What `name` names in the directory `parent`.
    fn entry(&self, parent: u64, name: &str, errors: &mut Errors) -> Option<Option<Index>> {
        let parent = self.inode(parent)?;
        errors.must(parent.names == 0, GONE);
        errors.must(parent.kind != Kind::Directory, &[ENOTDIR]);
        Some(parent.entries.get(name).copied())
    }

    /// `None` if the call names an inode that does not exist yet.
    pub(super) fn find_errors(&self, op: &Op, errors: &mut Errors) -> Option<()> {
        match op {
            Op::Lookup { parent, name } => {
                let found = self.entry(*parent, name, errors)?;
                errors.must(found.is_none(), &[ENOENT]);
            }
            Op::Make { parent, name, .. } => {
                let found = self.entry(*parent, name, errors)?;
                errors.must(found.is_some(), &[EEXIST]);
            }
            Op::Link { ino, parent, name } => {
                let (found, inode) = (self.entry(*parent, name, errors)?, self.inode(*ino)?);
                errors.must(found.is_some(), &[EEXIST]);
                errors.must(inode.names == 0, GONE);
                errors.must(inode.kind == Kind::Directory, &[EPERM]);
            }
            Op::Unlink { parent, name } | Op::Rmdir { parent, name } => {
                match self.entry(*parent, name, errors)? {
                    Some(index) => self.removal(index, matches!(op, Op::Rmdir { .. }), errors),
                    None => errors.must(true, &[ENOENT]),
                }
            }
            Op::Rename { parent, name, new_parent, new_name, mode } => {
                let source = self.entry(*parent, name, errors)?;
                let target = self.entry(*new_parent, new_name, errors)?;
                errors.must(source.is_none(), &[ENOENT]);
                errors.must(*mode == RenameMode::Exchange && target.is_none(), &[ENOENT]);
                errors.must(*mode == RenameMode::NoReplace && target.is_some(), &[EEXIST]);
                let Some(source) = source else { return Some(()) };
                errors.must(self.contains(source, self.index(*new_parent)?), &[EINVAL]);
                let Some(target) = target.filter(|&target| target != source) else {
                    return Some(());
                };
                let holds_source = self.contains(target, self.index(*parent)?);
                if *mode == RenameMode::Exchange {
                    errors.must(holds_source, &[EINVAL]);
                } else {
                    errors.must(holds_source, &[ENOTEMPTY]);
                    self.removal(target, self.inodes[&source].kind == Kind::Directory, errors);
                }
            }
            Op::Lock { ino, owner, exclusive } => {
                self.inode(*ino)?.locking(*owner, Claim::whole(*exclusive), &[EAGAIN], errors);
            }
            Op::LockRange { ino, owner, claim, wait } => {
                let refusal: &[i32] = if *wait { &[] } else { &[EAGAIN] };
                self.inode(*ino)?.locking(*owner, *claim, refusal, errors);
            }
            Op::Close { .. } | Op::Snapshot(_) => {}
            Op::List { ino }
            | Op::Stat { ino }
            | Op::Chmod { ino, .. }
            | Op::SetTimes { ino, .. }
            | Op::Open { ino, .. }
            | Op::Read { ino }
            | Op::Write { ino, .. }
            | Op::Append { ino, .. }
            | Op::Truncate { ino, .. }
            | Op::TestLock { ino, .. }
            | Op::Unlock { ino, .. } => errors.may(self.inode(*ino)?.may_be_gone(), GONE),
        }
        Some(())
    }

    /// The errors of removing an inode that is expected to be a directory, or not to be one.
    fn removal(&self, index: Index, as_directory: bool, errors: &mut Errors) {
        let inode = &self.inodes[&index];
        errors.must(as_directory && inode.kind != Kind::Directory, &[ENOTDIR]);
        errors.must(!as_directory && inode.kind == Kind::Directory, &[EISDIR]);
        errors.must(as_directory && !inode.entries.is_empty(), &[ENOTEMPTY]);
    }
}
