//! Deletes dead generations, a little on each tick.

use super::{Lane, Replica};
use crate::BlobId;
use crate::key::prefix_end;

const KEYS_PER_TICK: usize = 1024;
const KEYS_PER_STEP: usize = 256;
/// Opening a generation costs about as much as deleting this many keys.
const STEP_COST: usize = 8;

impl Replica {
    /// Generations share payloads, so `unlisted` decides on each blob that a dead one had.
    pub fn collect_garbage(&mut self, mut unlisted: impl FnMut(&mut Self, BlobId)) {
        let mut spent = 0;
        while spent < KEYS_PER_TICK
            && let Some((&(bucket, generation), from)) = self.garbage.first_key_value()
            && !self.batches.is_backlogged(Lane::of(bucket.slot))
        {
            let mut keys = Vec::new();
            self.scan_in(bucket, generation, from, &prefix_end(&[]), &mut |key, _| {
                keys.push(key);
                keys.len() < KEYS_PER_STEP
            });
            spent += STEP_COST + keys.len();
            if let Some(last) = keys.get(KEYS_PER_STEP - 1) {
                // Resuming here skips the engine's tombstones.
                self.garbage.insert((bucket, generation), last.clone());
            } else {
                self.garbage.remove(&(bucket, generation));
                self.mark_garbage(bucket, generation, false);
            }
            for key in keys {
                self.change_in(bucket, generation, &(key.clone(), None));
                if let Some(id) = BlobId::from_bytes(key).filter(|_| bucket.slot.holds_blobs()) {
                    unlisted(self, id);
                }
            }
            self.batches.end_atomic_step(Lane::of(bucket.slot));
        }
    }
}
