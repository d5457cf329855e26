//! Saves what a cut sees before it is replaced, as ordinary records of the same bucket.
//!
//! A history row has its record's own version, and in its key the newest cut at the time. The cuts
//! above the one and up to the other see it.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::cuts::Cuts;
use super::draft::Draft;
use crate::Version;
use crate::reserved::{history_key, last_number, tally_key};
use crate::wire::AtCut;

/// A small transaction may replace 256 MiB. What does not fit goes ahead of it, in writes of its own.
const HISTORY_BYTES_PER_WRITE: usize = 4 << 20;

/// Call before changing `keys`. False if the draft is full, and the change must wait for the next.
pub fn preserve<'a>(cuts: &Cuts, draft: &mut Draft, keys: impl Iterator<Item = &'a Bytes>) -> bool {
    if cuts.is_empty() {
        return true;
    }
    let (mut tally, mut fits) = (Tallies::default(), true);
    for key in keys {
        let Some(until) = cuts.newest_for(key) else { continue };
        let Some(old) = draft.get(key).filter(|old| old.version.0 < until.id) else { continue };
        let row = history_key(key, until.id);
        if draft.get(&row).is_some() {
            continue;
        }
        fits = draft.bytes() < HISTORY_BYTES_PER_WRITE;
        if !fits {
            break;
        }
        // Pruning looks only into buckets that were written after the cut.
        draft.header.latest = draft.header.latest.max(until.id);
        draft.dirty = true;
        tally.add(until, (row.len() + old.value.len()) as i64);
        draft.change(row, Some(old.value), old.version, None);
    }
    tally.store(draft);
    fits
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
