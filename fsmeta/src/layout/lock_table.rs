//! The locks on one file, and POSIX's rules for ranges.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{MountId, Value};
use crate::{Lock, LockKind};

/// The locks on one file, by the mount that holds them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockTable(pub BTreeMap<MountId, LockSet>);

impl Value for LockTable {
    const NAME: &'static str = "lock";

    fn is_valid(&self) -> bool {
        self.0.values().flat_map(|set| &set.0).all(|lock| lock.start <= lock.end)
    }
}

impl LockTable {
    pub fn ranges(&self) -> usize {
        self.0.values().map(LockSet::ranges).sum()
    }

    pub fn replace(&mut self, mount: MountId, locks: LockSet) {
        if locks.is_empty() {
            self.0.remove(&mount);
        } else {
            self.0.insert(mount, locks);
        }
    }
}

/// A request that waits for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waiter {
    pub mount: MountId,
    pub wanted: Lock,
}

impl Value for Waiter {
    const NAME: &'static str = "waiter";
}

impl Waiter {
    pub fn conflicts_with(&self, mount: MountId, lock: Lock) -> bool {
        (mount, lock.owner) != (self.mount, self.wanted.owner) && excludes(lock, self.wanted)
    }
}

fn excludes(one: Lock, other: Lock) -> bool {
    one.start <= other.end
        && other.start <= one.end
        && (one.kind == LockKind::Exclusive || other.kind == LockKind::Exclusive)
}

/// The locks that one mount holds on one file. Those of one owner never overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockSet(Vec<Lock>);

impl LockSet {
    pub fn ranges(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Lock> {
        self.0.iter().copied()
    }

    /// The locks that overlap `wanted` and cannot be shared with it, whoever owns them.
    pub fn excluding(&self, wanted: Lock) -> impl Iterator<Item = Lock> {
        self.iter().filter(move |&held| excludes(held, wanted))
    }

    /// Replaces whatever the owner held in the range, and joins neighbours of the same kind.
    pub fn with(&self, mut new: Lock) -> Self {
        let mut locks = self.without(new.owner, new.start, new.end);
        locks.0.retain(|held| {
            let touches = held.end.checked_add(1) == Some(new.start)
                || new.end.checked_add(1) == Some(held.start);
            let joins = touches && held.owner == new.owner && held.kind == new.kind;
            if joins {
                new.start = new.start.min(held.start);
                new.end = new.end.max(held.end);
            }
            !joins
        });
        locks.0.push(new);
        locks
    }

    /// Releases a range for one owner.
    pub fn without(&self, owner: u64, start: u64, end: u64) -> Self {
        let mut kept = Vec::new();
        for &held in &self.0 {
            if owner != held.owner || held.end < start || end < held.start {
                kept.push(held);
                continue;
            }
            if held.start < start {
                kept.push(Lock { end: start - 1, ..held });
            }
            if end < held.end {
                kept.push(Lock { start: end + 1, ..held });
            }
        }
        Self(kept)
    }
}
