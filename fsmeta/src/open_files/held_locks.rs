//! The locks that this mount has granted on one file.

use std::collections::BTreeMap;

use crate::layout::LockSet;
use crate::{Handle, Lock};

#[derive(Clone, Default)]
pub struct HeldLocks {
    /// The lock record follows this.
    pub all: LockSet,
    /// The same ranges, each under the handle through which its owner last asked for it.
    by_handle: BTreeMap<Handle, LockSet>,
}

impl HeldLocks {
    pub fn with(&self, handle: Handle, lock: Lock) -> Self {
        let mut by_handle = self.without(lock.owner, lock.start, lock.end).by_handle;
        let granted = by_handle.entry(handle).or_default();
        *granted = granted.with(lock);
        Self { all: self.all.with(lock), by_handle }
    }

    pub fn without(&self, owner: u64, start: u64, end: u64) -> Self {
        let each = self
            .by_handle
            .iter()
            .map(|(&handle, locks)| (handle, locks.without(owner, start, end)));
        let by_handle = each.filter(|(_, locks)| !locks.is_empty()).collect();
        Self { all: self.all.without(owner, start, end), by_handle }
    }

    pub fn without_handle(&self, handle: Handle) -> Self {
        let mut kept = self.clone();
        for lock in kept.by_handle.remove(&handle).unwrap_or_default().iter() {
            kept.all = kept.all.without(lock.owner, lock.start, lock.end);
        }
        kept
    }

    pub fn handles_in_the_way(&self, wanted: Lock) -> Vec<Handle> {
        let blocks = |locks: &LockSet| locks.excluding(wanted).any(|it| it.owner != wanted.owner);
        self.by_handle.iter().filter(|(_, locks)| blocks(locks)).map(|(&it, _)| it).collect()
    }
}
