//! The changes of one batch. Most batches are committed unread, and so are never put in order.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use rustc_hash::{FxBuildHasher, FxHashSet};

/// `None` is a delete.
type Value = Option<Bytes>;

#[derive(Default)]
pub struct Changes {
    /// Those that came before the first read.
    log: Vec<(Bytes, Value)>,
    ordered: OnceCell<BTreeMap<Bytes, Value>>,
}

impl Changes {
    pub fn insert(&mut self, key: Bytes, value: Value) {
        match self.ordered.get_mut() {
            Some(ordered) => _ = ordered.insert(key, value),
            None => self.log.push((key, value)),
        }
    }

    pub fn has_as_many_keys_as(&self, count: usize) -> bool {
        (self.log.len() >= count || self.ordered.get().is_some()) && self.ordered().len() >= count
    }

    pub fn ordered(&self) -> &BTreeMap<Bytes, Value> {
        self.ordered.get_or_init(|| {
            let mut ordered = BTreeMap::new();
            ordered.extend(self.log.iter().cloned());
            ordered
        })
    }

    /// The last change of each key, in any order.
    pub fn latest(&self) -> Vec<(Bytes, Value)> {
        if let Some(ordered) = self.ordered.get() {
            return ordered.iter().map(|(key, value)| (key.clone(), value.clone())).collect();
        }
        let mut seen = FxHashSet::with_capacity_and_hasher(self.log.len(), FxBuildHasher);
        let mut latest = Vec::with_capacity(self.log.len());
        latest.extend(self.log.iter().rev().filter(|(key, _)| seen.insert(key)).cloned());
        latest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_change_of_a_key_counts_whenever_they_are_first_read() {
        let steps =
            [("a", Some("1")), ("b", Some("2")), ("a", None), ("b", Some("3")), ("c", None)];
        let owned = |(key, value): (&'static str, Option<&'static str>)| {
            (Bytes::from(key), value.map(Bytes::from))
        };
        for first_read in 0..=steps.len() {
            let mut changes = Changes::default();
            for (step, (key, value)) in steps.map(owned).into_iter().enumerate() {
                changes.insert(key.clone(), value.clone());
                assert!(step < first_read || changes.ordered()[&key] == value);
            }
            let mut latest = changes.latest();
            latest.sort();
            assert!(!changes.has_as_many_keys_as(4) && changes.has_as_many_keys_as(3));
            assert_eq!(latest, steps.map(owned)[2..]);
            assert!(changes.ordered().clone().into_iter().eq(latest));
        }
    }
}
