//! Deletes the history that no cut needs any more, a little at a time.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::cuts::Cuts;
use super::draft::Draft;
use super::history::Tallies;
use crate::Version;
use crate::ids::Slot;
use crate::key::prefix_end;
use crate::reserved::{HISTORY, parse_history_key};
use crate::wire::AtCut;

const ROWS_PER_STEP: usize = 256;
const BYTES_PER_STEP: usize = 1 << 20;
const BUCKETS_AT_ONCE: usize = 4;

/// One pass over the buckets that may have such history.
#[derive(Default)]
pub struct Pruning {
    /// Where each bucket's next step begins.
    pending: BTreeMap<Slot, Bytes>,
    /// Those whose next draft takes a step.
    due: BTreeSet<Slot>,
    /// No cut has been dropped since the pass began.
    is_complete: bool,
}

impl Pruning {
    /// The pass runs to its end all the same, or frequent deletes would starve the last buckets.
    pub fn note_drop(&mut self) {
        self.is_complete = false;
    }

    pub fn is_under_way(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn is_finished(&self) -> bool {
        self.is_complete && !self.is_under_way()
    }

    pub fn begin(&mut self, slots: Vec<Slot>) {
        self.pending = slots.into_iter().map(|slot| (slot, HISTORY.into())).collect();
        self.is_complete = true;
    }

    /// The buckets to wake. One that was writing when it was last woken has not noticed.
    pub fn schedule(&mut self, mut is_allowed: impl FnMut() -> bool) -> Vec<Slot> {
        let next = self.pending.keys().copied().take(BUCKETS_AT_ONCE);
        let woken = Vec::from_iter(next.take_while(|_| is_allowed()));
        self.due.extend(&woken);
        woken
    }

    /// Takes a step, if one is due in the draft's bucket.
    pub fn step(&mut self, cuts: &Cuts, draft: &mut Draft) {
        let slot = draft.bucket.slot;
        let from = self.due.remove(&slot).then(|| self.pending.remove(&slot)).flatten();
        let Some(from) = from else { return };
        let (mut unneeded, mut tallies) = (Vec::new(), Tallies::default());
        let (end, mut next, mut rows, mut bytes) = (prefix_end(HISTORY), None, 0, 0);
        draft.replica().scan(draft.bucket, &from, &end, &mut |row, record| {
            if rows >= ROWS_PER_STEP || bytes >= BYTES_PER_STEP {
                next = Some(row);
                return false;
            }
            let size = row.len() + record.value.len();
            (rows, bytes) = (rows + 1, bytes + size);
            let until = parse_history_key(&row)
                .and_then(|(key, id)| Some(AtCut { space: *key.first()?, id }));
            if let Some(until) = until.filter(|&until| !cuts.needs(record.version, until)) {
                tallies.add(until, -(size as i64));
                unneeded.push(row);
            }
            true
        });
        // One more step shows that this one's write has committed.
        let next = next.or((!unneeded.is_empty()).then_some(end));
        self.pending.extend(next.map(|next| (slot, next)));
        draft.dirty |= !unneeded.is_empty();
        unneeded.into_iter().for_each(|row| draft.change(row, None, Version(0), None));
        tallies.store(draft);
    }
}
