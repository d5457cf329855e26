//! Deletes dead generations and unlisted payloads, a little on each tick.

use super::Lane;
use crate::BlobId;
use crate::ids::BucketId;
use crate::key::prefix_end;
use crate::protocol::context::Context;
use crate::protocol::repair::StagedCopy;

const KEYS_PER_TICK: usize = 1024;
const KEYS_PER_STEP: usize = 256;
/// Opening a generation costs about as much as deleting this many keys.
const STEP_COST: usize = 8;

impl Context {
    pub fn collect_garbage(&mut self) {
        let mut spent = 0;
        while spent < KEYS_PER_TICK
            && let Some((&(bucket, generation), from)) = self.replica.garbage.first_key_value()
            && !self.replica.store.is_backlogged(Lane::of(bucket.slot))
        {
            let mut keys = Vec::new();
            self.replica.scan_in(bucket, generation, from, &prefix_end(&[]), &mut |key, _| {
                keys.push(key);
                keys.len() < KEYS_PER_STEP
            });
            spent += STEP_COST + keys.len();
            if let Some(last) = keys.get(KEYS_PER_STEP - 1) {
                // Resuming here skips the engine's tombstones.
                self.replica.garbage.insert((bucket, generation), last.clone());
            } else {
                self.replica.garbage.remove(&(bucket, generation));
                self.replica.mark_garbage(bucket, generation, false);
            }
            for key in keys {
                self.replica.change_in(bucket, generation, &(key.clone(), None));
                if let Some(id) = BlobId::from_bytes(key).filter(|_| bucket.slot.holds_blobs()) {
                    self.drop_payload_if_unlisted(id);
                }
            }
            self.replica.store.end_atomic_step(Lane::of(bucket.slot));
        }
    }

    pub fn lists_blob(&self, id: &BlobId) -> bool {
        self.map.is_founded()
            && self.replica.get(BucketId::of_blob(id, self.map.shards()), &id.to_bytes()).is_some()
    }

    /// Generations share payloads, so one goes only when neither the live one nor a copy lists it.
    pub fn drop_payload_if_unlisted(&mut self, id: BlobId) {
        if !self.map.is_founded() {
            return;
        }
        let bucket = BucketId::of_blob(&id, self.map.shards());
        let staged = |generation| self.replica.get_in(bucket, generation, &id.to_bytes());
        let is_in_a_copy = |copy: &StagedCopy| {
            copy.contents.is_carried_over(&id) || staged(copy.generation).is_some()
        };
        if !self.lists_blob(&id) && !self.pulls.staging(bucket).is_some_and(is_in_a_copy) {
            self.replica.store.put_payload(id, None);
        }
    }
}
