//! Saves what a cut sees before it is replaced, as ordinary records of the same bucket.
//!
//! A history row has its record's own version, and in its key the newest cut at the time. The cuts
//! above the one and up to the other see it.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::cuts::Cuts;
use super::draft::Draft;
use crate::ids::Slot;
use crate::reserved::{history_key, last_number, tally_key};
use crate::wire::AtCut;
use crate::{Record, Version};

/// A small transaction may replace 256 MiB. What does not fit goes ahead of it, in writes of its own.
const HISTORY_BYTES_PER_WRITE: usize = 4 << 20;

type Values = [(Bytes, Option<Bytes>)];

/// For each bucket in which a change had to wait, the keys that are saved already, and at which floor.
#[derive(Default)]
pub struct Preserver(BTreeMap<Slot, (u64, Vec<Bytes>)>);

impl Preserver {
    /// Call before making `changes`. False if they must wait for the bucket's next write.
    pub fn preserve(&mut self, cuts: &Cuts, draft: &mut Draft, changes: &Values) -> bool {
        let (slot, keys) = (draft.bucket.slot, changes.iter().map(|(key, _)| key));
        let earlier = self.0.remove(&slot).filter(|(floor, _)| *floor == cuts.floor());
        if cuts.is_empty() {
            return true;
        }
        let saved = earlier.map_or(Vec::new(), |(_, saved)| saved);
        let mut done = keys.clone().zip(&saved).take_while(|(key, saved)| key == saved).count();
        let (mut tallies, mut bytes) = (Tallies::default(), draft.bytes());
        while let Some((key, _)) = changes.get(done).filter(|_| bytes < HISTORY_BYTES_PER_WRITE) {
            done += 1;
            let Some((until, old)) = seen_by_a_cut(cuts, draft, key) else { continue };
            let row = history_key(key, until.id);
            let size = row.len() + old.value.len();
            bytes += size;
            if draft.get(&row).is_none() {
                // Pruning looks only into buckets that were written after the cut.
                draft.header.latest = draft.header.latest.max(until.id);
                draft.dirty = true;
                tallies.add(until, size as i64);
                draft.change(row, Some(old.value), old.version, None);
            }
        }
        tallies.store(draft);
        if done < changes.len() {
            self.0.insert(slot, (cuts.floor(), keys.take(done).cloned().collect()));
        }
        done == changes.len()
    }
}

pub fn makes_history(cuts: &Cuts, draft: &Draft, changes: &Values) -> bool {
    changes.iter().any(|(key, _)| seen_by_a_cut(cuts, draft, key).is_some())
}

/// The newest cut and the key's record, if the one sees the other.
fn seen_by_a_cut(cuts: &Cuts, draft: &Draft, key: &[u8]) -> Option<(AtCut, Record)> {
    let until = cuts.newest_for(key)?;
    Some((until, draft.get(key).filter(|record| record.version.0 < until.id)?))
}

/// Changes in how many bytes of history a bucket has for each cut.
#[derive(Default)]
pub struct Tallies(BTreeMap<(u8, u64), i64>);

impl Tallies {
    pub fn add(&mut self, until: AtCut, bytes: i64) {
        *self.0.entry((until.space, until.id)).or_default() += bytes;
    }

    pub fn store(self, draft: &mut Draft) {
        for ((space, until), change) in self.0 {
            let key = tally_key(space, until);
            let old = draft.get(&key).map_or(0, |record| last_number(&record.value));
            let new = Some(old.saturating_add_signed(change)).filter(|&bytes| bytes > 0);
            let value = new.map(|bytes| Bytes::copy_from_slice(&bytes.to_be_bytes()));
            draft.change(key, value, Version(draft.header.latest), None);
        }
    }
}
