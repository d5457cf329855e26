//! Conditions and changes that take effect together or not at all.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::limits::{self, check};
use crate::wire::{Edit, Patch, Test};
use crate::{Bucket, Key, Result, Version};

/// Changes that apply atomically, in order, if all conditions hold beforehand.
///
/// ```
/// # use bizur::{Key, Transaction};
/// let claim = Transaction::new()
///     .require_absent(Key::hashed("owner"))
///     .put(Key::hashed("owner"), "worker-7")
///     .add(Key::hashed("claims"), 1);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction {
    pub(crate) conditions: Vec<(Key, Test)>,
    pub(crate) edits: Vec<(Key, Edit)>,
    pub(crate) primary: Option<Bucket>,
    pub(crate) even_when_full: bool,
}

impl Transaction {
    /// A transaction without conditions or changes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Requires that `key` was last written at `version`.
    pub fn require_version(self, key: Key, version: Version) -> Self {
        self.require(key, Test::Version(version))
    }

    /// Requires that `key` does not exist.
    pub fn require_absent(self, key: Key) -> Self {
        self.require(key, Test::Absent)
    }

    /// Requires that `key` exists.
    pub fn require_present(self, key: Key) -> Self {
        self.require(key, Test::Present)
    }

    /// Requires that `key` holds `value`.
    pub fn require_value(self, key: Key, value: impl Into<Bytes>) -> Self {
        self.require(key, Test::Value(value.into()))
    }

    /// Requires that no key in the bucket of `prefix` starts with it.
    pub fn require_empty(self, prefix: Key) -> Self {
        self.require(prefix, Test::EmptyPrefix)
    }

    /// Sets `key`.
    pub fn put(self, key: Key, value: impl Into<Bytes>) -> Self {
        self.edit(key, Edit::Put(value.into()))
    }

    /// Sets `key`, and sends only how `value` differs from `old`, if that is much shorter.
    /// Should the key hold something else, that costs a round trip.
    pub fn put_over(self, key: Key, old: &[u8], value: impl Into<Bytes>) -> Self {
        let value = value.into();
        self.edit(key, Patch::between(old, &value).map_or(Edit::Put(value), Edit::Patch))
    }

    /// Removes `key`, if it exists.
    pub fn delete(self, key: Key) -> Self {
        self.edit(key, Edit::Delete)
    }

    /// Adds to a counter of 8 big-endian bytes, wrapping around. An absent key counts as 0.
    pub fn add(self, key: Key, amount: i64) -> Self {
        self.edit(key, Edit::Add(amount))
    }

    /// Names the bucket whose write decides a transaction across buckets. Nobody ever waits for
    /// the transaction there, so name the busiest. The default is that of the first change.
    pub fn decide_in(mut self, bucket: Bucket) -> Self {
        self.primary = Some(bucket);
        self
    }

    /// Lets the transaction use the disks' reserve, because it leads to freeing space.
    /// One that only deletes always may.
    pub fn even_when_full(mut self) -> Self {
        self.even_when_full = true;
        self
    }

    /// The number that the next condition will have in [`Error::Refused`](crate::Error::Refused).
    pub fn condition_count(&self) -> usize {
        self.conditions.len()
    }

    fn require(mut self, key: Key, test: Test) -> Self {
        self.conditions.push((key, test));
        self
    }

    fn edit(mut self, key: Key, edit: Edit) -> Self {
        self.edits.push((key, edit));
        self
    }

    pub(crate) fn check_limits(&self) -> Result<()> {
        let tested = self.conditions.iter().map(|(key, test)| (key, test.value_len()));
        let edited = self.edits.iter().map(|(key, edit)| (key, edit.value_len()));
        let (mut bytes, mut buckets) = (0, BTreeSet::new());
        for (key, value_len) in tested.chain(edited) {
            check("bytes in a key", key.bytes().len(), limits::KEY_BYTES)?;
            check("bytes in a value", value_len, limits::VALUE_BYTES)?;
            bytes += key.bytes().len() + value_len;
            buckets.insert(key.bucket());
        }
        let steps = self.conditions.len() + self.edits.len();
        check("steps in a transaction", steps, limits::TRANSACTION_STEPS)?;
        check("bytes in a transaction", bytes, limits::TRANSACTION_BYTES)?;
        check("buckets in a transaction", buckets.len(), limits::TRANSACTION_BUCKETS)
    }
}

/// What an applied transaction wrote.
#[derive(Clone, Debug, Default)]
pub struct Committed {
    pub(crate) versions: Vec<(Bucket, Version)>,
    pub(crate) sums: Vec<(Key, i64)>,
}

impl Committed {
    /// The version of every key that the transaction wrote in `bucket`.
    pub fn version(&self, bucket: Bucket) -> Option<Version> {
        self.versions.iter().find(|(written, _)| *written == bucket).map(|(_, version)| *version)
    }

    /// The counter at `key` after the transaction's last add to it.
    pub fn sum(&self, key: &Key) -> Option<i64> {
        self.sums.iter().rfind(|(added, _)| added == key).map(|(_, sum)| *sum)
    }
}
