//! What the scrub has repaired, and what it could not. Each fault is logged once.

use std::collections::BTreeMap;

use crate::BlobId;
use crate::ids::BucketId;

/// More are found again by the next pass.
const LOST_BLOBS: usize = 1024;

#[derive(Default)]
pub struct Findings {
    repaired: u64,
    repaired_before_the_pass: u64,
    /// Each with whether the present pass has met it. One that it does not meet is over.
    lost_blobs: BTreeMap<BlobId, bool>,
    differing_buckets: BTreeMap<BucketId, bool>,
}

impl Findings {
    pub fn begin_pass(&mut self) {
        self.repaired_before_the_pass = self.repaired;
        let all = self.lost_blobs.values_mut().chain(self.differing_buckets.values_mut());
        all.for_each(|is_met| *is_met = false);
    }

    pub fn end_pass(&mut self) {
        self.lost_blobs.retain(|_, is_met| *is_met);
        self.differing_buckets.retain(|_, is_met| *is_met);
        let repaired = self.repaired - self.repaired_before_the_pass;
        if repaired > 0 {
            tracing::warn!(
                "the scrub replaced {repaired} damaged or missing copies; check this disk"
            );
        }
    }

    pub fn note_blob_repaired(&mut self, id: &BlobId) {
        self.repaired += 1;
        self.lost_blobs.remove(id);
    }

    pub fn note_bucket_repaired(&mut self, bucket: BucketId) {
        self.repaired += 1;
        self.differing_buckets.remove(&bucket);
    }

    pub fn note_lost(&mut self, id: BlobId) {
        if self.lost_blobs.is_empty() {
            tracing::warn!(
                ?id,
                "a blob has no good copy within reach; `bizurfs fsck` names the files"
            );
        }
        if self.lost_blobs.len() < LOST_BLOBS || self.lost_blobs.contains_key(&id) {
            self.lost_blobs.insert(id, true);
        }
    }

    pub fn note_differing(&mut self, bucket: BucketId) {
        if self.differing_buckets.is_empty() {
            tracing::warn!(?bucket, "a bucket differs from its other copies, and is left as it is");
        }
        self.differing_buckets.insert(bucket, true);
    }

    pub fn repaired(&self) -> u64 {
        self.repaired
    }

    pub fn lost_blobs(&self) -> impl Iterator<Item = &BlobId> {
        self.lost_blobs.keys()
    }

    pub fn differing_buckets(&self) -> usize {
        self.differing_buckets.len()
    }
}
