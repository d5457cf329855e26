//! How far the replica's changes have come on their way to the disk.

use super::{Batch, Lane, Replica, SyncPoint};
use crate::BlobId;
use crate::protocol::fault::Fault;

impl Replica {
    /// When all that was written to `lane` so far is durable, and every promise too. `None` if
    /// that is now.
    pub fn sync_point(&self, lane: Lane) -> Option<SyncPoint> {
        self.batches.last_batch(lane).or_else(|| self.promise_point())
    }

    /// The same for the promises alone: votes, the map and the levels.
    pub fn promise_point(&self) -> Option<SyncPoint> {
        self.batches.last_promise()
    }

    /// Whether more of them wait for the disk than one batch takes.
    pub fn has_many_unsynced_blobs(&self) -> bool {
        self.batches.exceeds_one_batch(Lane::Blobs)
    }

    /// A replica that cannot take a write falls behind, and is repaired when it can.
    pub fn is_backlogged(&self, lane: Lane) -> bool {
        self.batches.is_backlogged(lane)
    }

    /// Whether the blob's contents may not have reached the disk yet.
    pub fn is_writing(&self, id: &BlobId) -> bool {
        self.batches.is_writing(id)
    }

    /// A number that only grows, unless the data goes back.
    pub fn synced_commits(&self) -> u64 {
        self.batches.synced_commits()
    }

    /// `None` if the lane has nothing to write, or a commit under way.
    pub fn start_commit(&mut self, lane: Lane) -> Option<Batch> {
        self.batches.start_commit(lane)
    }

    pub fn finish_commit(&mut self, lane: Lane) -> Option<SyncPoint> {
        self.batches.finish_commit(lane)
    }

    /// Stops the node before its next effect. A failed read does so too, so callers need not unwind.
    pub fn condemn(&self, fault: Fault) {
        self.batches.fail(fault);
    }

    pub fn has_failed(&self) -> bool {
        self.batches.has_failed()
    }

    pub fn take_fault(&mut self) -> Option<Fault> {
        self.batches.take_fault()
    }
}
