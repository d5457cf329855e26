//! What a client knows of one bucket: some keys, and some ranges in which it knows every key.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};

use bytes::Bytes;

use crate::Record;
use crate::wire::{Read, Rows, Source, Target};

/// What the maps and allocations cost for each key.
const KEY_OVERHEAD: usize = 224;

#[derive(Default)]
pub struct CachedRecords {
    /// `None` is a key known to be absent outside any complete range.
    keys: BTreeMap<Bytes, Option<Record>>,
    /// Disjoint, from start to end.
    complete: BTreeMap<Bytes, Bytes>,
    /// Exceptions to the two above.
    doubtful: BTreeSet<Bytes>,
    pub bytes: usize,
}

/// The records, less the keys that the client is writing.
pub struct Settled<'a> {
    pub records: &'a CachedRecords,
    pub writing: &'a BTreeMap<Bytes, usize>,
}

fn cost(key: &[u8], record: &Option<Record>) -> usize {
    KEY_OVERHEAD + key.len() + record.as_ref().map_or(0, |record| record.value.len())
}

impl CachedRecords {
    /// The end of the complete range that holds `key`.
    pub fn complete_until(&self, key: &[u8]) -> Option<&Bytes> {
        let (_, end) = self.complete.range::<[u8], _>((Unbounded, Included(key))).next_back()?;
        (key < end).then_some(end)
    }

    pub fn set(&mut self, key: Bytes, record: Option<Record>) {
        if self.doubtful.remove(&key) {
            self.bytes -= cost(&key, &None);
        }
        if let Some(old) = self.keys.remove(&key) {
            self.bytes -= cost(&key, &old);
        }
        if record.is_some() || self.complete_until(&key).is_none() {
            self.bytes += cost(&key, &record);
            self.keys.insert(key, record);
        }
    }

    pub fn doubt(&mut self, key: Bytes) {
        let bytes = cost(&key, &None);
        self.bytes += if self.doubtful.insert(key) { bytes } else { 0 };
    }

    pub fn learn(&mut self, read: &Read, found: &Rows) {
        if let Target::Range { from, to, .. } = &read.target {
            self.reset_range(from.clone(), found.next.as_ref().unwrap_or(to).clone());
        }
        for row in &found.rows {
            self.set(row.key.clone(), row.record.clone());
            let targets = row.record.iter().flat_map(|record| read.link.keys(&record.value));
            for (key, record) in targets.zip(&row.linked) {
                if let Some(key) = key {
                    self.set(key.into(), record.clone());
                }
            }
        }
    }

    /// Makes the range complete and empty.
    fn reset_range(&mut self, mut from: Bytes, mut to: Bytes) {
        if from >= to {
            return;
        }
        let range = from.clone()..to.clone();
        let doubted = self.doubtful.extract_if(range.clone(), |_| true).map(|key| (key, None));
        for (key, record) in self.keys.extract_if(range, |_, _| true).chain(doubted) {
            self.bytes -= cost(&key, &record);
        }
        while let Some((start, end)) =
            self.complete.range(..=to.clone()).next_back().filter(|(_, end)| **end >= from)
        {
            let start = start.clone();
            (from, to) = (from.min(start.clone()), to.max(end.clone()));
            self.complete.remove(&start);
            self.bytes -= cost(&start, &None);
        }
        self.bytes += cost(&from, &None);
        self.complete.insert(from, to);
    }
}

impl Source for Settled<'_> {
    fn get(&self, key: &[u8]) -> Option<Option<Record>> {
        if self.writing.contains_key(key) || self.records.doubtful.contains(key) {
            return None;
        }
        self.records
            .keys
            .get(key)
            .cloned()
            .or_else(|| self.records.complete_until(key).map(|_| None))
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut dyn FnMut(Bytes, Record) -> bool) {
        let mut known = self.records.keys.range::<[u8], _>((Included(from), Excluded(to)));
        known.all(|(key, record)| {
            record.as_ref().is_none_or(|record| visit(key.clone(), record.clone()))
        });
    }

    fn is_certain(&self, from: &[u8], to: &[u8]) -> bool {
        let range = (Included(from), Excluded(to));
        self.records.complete_until(from).is_some_and(|end| to <= end)
            && self.writing.range::<[u8], _>(range).next().is_none()
            && self.records.doubtful.range::<[u8], _>(range).next().is_none()
    }
}
