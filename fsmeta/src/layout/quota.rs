//! What an inode counts for under a quota.

use std::ops::{Add, Neg, Sub};

use super::Inode;
use crate::{Ino, Quota};

/// An amount, or a difference of two. It wraps around as the stored counters do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub bytes: i64,
    pub files: i64,
}

impl Usage {
    pub const ZERO: Self = Self { bytes: 0, files: 0 };
    pub const ONE_FILE: Self = Self { bytes: 0, files: 1 };

    pub fn of_bytes(bytes: u64) -> Self {
        Self { bytes: bytes.try_into().unwrap_or(i64::MAX), files: 0 }
    }

    /// Whether `more` can be added. What does not grow always fits, even over the limit.
    pub fn has_room_for(self, more: Self, limits: Quota) -> bool {
        let fits = |used: i64, more: i64, limit: Option<u64>| {
            more <= 0 || limit.is_none_or(|it| i128::from(used) + i128::from(more) <= it.into())
        };
        fits(self.bytes, more.bytes, limits.bytes) && fits(self.files, more.files, limits.files)
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_add(other.bytes),
            files: self.files.wrapping_add(other.files),
        }
    }
}

impl Neg for Usage {
    type Output = Self;

    fn neg(self) -> Self {
        Self { bytes: self.bytes.wrapping_neg(), files: self.files.wrapping_neg() }
    }
}

impl Sub for Usage {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.add(-other)
    }
}

impl Usage {
    /// The project that an inode counts against, and for how much. Room comes back with the last
    /// name and with a truncation, although the space follows later.
    pub fn of(ino: Ino, inode: &Inode) -> Option<(Ino, Self)> {
        let project = inode.project().filter(|&project| project != ino && inode.links > 0)?;
        Some((project, Self::ONE_FILE + Self::of_bytes(inode.data_bytes.min(inode.size))))
    }
}

/// What the change of an inode, or its birth, adds to each project.
pub fn changes_of_usage(
    ino: Ino,
    old: Option<&Inode>,
    new: &Inode,
) -> impl Iterator<Item = (Ino, Usage)> + use<> {
    let changes = match (old.and_then(|old| Usage::of(ino, old)), Usage::of(ino, new)) {
        (Some((from, old)), Some((to, new))) if from == to => [Some((to, new - old)), None],
        (old, new) => [old.map(|(project, usage)| (project, -usage)), new],
    };
    changes.into_iter().flatten().filter(|(_, change)| *change != Usage::ZERO)
}
