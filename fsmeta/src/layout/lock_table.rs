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

    /// The locks that overlap `wanted` and cannot be shared with it, whoever owns them.
    pub fn excluding(&self, wanted: Lock) -> impl Iterator<Item = Lock> {
        self.0.iter().copied().filter(move |held| {
            held.start <= wanted.end
                && wanted.start <= held.end
                && (held.kind == LockKind::Exclusive || wanted.kind == LockKind::Exclusive)
        })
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
