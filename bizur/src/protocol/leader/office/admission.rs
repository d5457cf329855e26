//! What a node's leaders hold on behalf of others: each job once, and within a bound.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::ids::{BucketId, ClientId, NodeId, ShardId, TransactionId};

/// Requests that arrive past this are dropped. Their clients send them again.
const QUEUED_BYTES: usize = 128 << 20;
/// Once half of that is taken, only shards that hold less than this get more. So a shard that is
/// stuck cannot stop the others.
const SHARE_BYTES: usize = QUEUED_BYTES / 32;
const JOB_BYTES: usize = 1024;

/// Equal for the copies of a job.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Errand {
    Request { client: ClientId, seq: u64 },
    Settle { id: TransactionId, participant: BucketId },
    Resolve { id: TransactionId, participant: BucketId },
    Roster { node: NodeId, asked_at: Duration },
}

#[derive(Default)]
pub struct Admission(Arc<Mutex<Ledger>>);

#[derive(Default)]
struct Ledger {
    bytes: usize,
    bytes_by_shard: FxHashMap<ShardId, usize>,
    errands: FxHashSet<Errand>,
    has_refused: bool,
}

/// Is held from a job's arrival until its answer leaves.
pub struct Charge {
    ledger: Arc<Mutex<Ledger>>,
    job: Option<(ShardId, Errand)>,
    bytes: usize,
}

impl Admission {
    /// `None` if a copy of the job is here already, or there is no room. One that ends a wait is
    /// never refused for room, since the jobs that take it up may be waiting for just that.
    pub fn admit(
        &self,
        shard: ShardId,
        errand: Errand,
        bytes: usize,
        ends_a_wait: bool,
    ) -> Option<Charge> {
        let mut ledger = self.0.lock();
        let is_within_share =
            || ledger.bytes_by_shard.get(&shard).is_none_or(|it| *it < SHARE_BYTES);
        let has_room =
            ledger.bytes < QUEUED_BYTES / 2 || (ledger.bytes < QUEUED_BYTES && is_within_share());
        if !has_room && !ends_a_wait {
            ledger.has_refused = true;
            return None;
        }
        ledger.errands.insert(errand).then_some(())?;
        let mut charge = Charge { ledger: self.0.clone(), job: Some((shard, errand)), bytes: 0 };
        charge.set_in(&mut ledger, JOB_BYTES + bytes);
        Some(charge)
    }

    /// For an answer to no job.
    pub fn charge(&self) -> Charge {
        Charge { ledger: self.0.clone(), job: None, bytes: 0 }
    }

    pub fn has(&self, errand: Errand) -> bool {
        self.0.lock().errands.contains(&errand)
    }

    /// Whether a job was refused for room since this was last asked.
    pub fn take_refusal(&self) -> bool {
        std::mem::take(&mut self.0.lock().has_refused)
    }
}

impl Charge {
    pub fn resize(mut self, bytes: usize) -> Self {
        let ledger = self.ledger.clone();
        self.set_in(&mut ledger.lock(), JOB_BYTES + bytes);
        self
    }

    fn set_in(&mut self, ledger: &mut Ledger, bytes: usize) {
        let of_shard = self.job.map(|(shard, _)| ledger.bytes_by_shard.entry(shard).or_default());
        for total in of_shard.into_iter().chain([&mut ledger.bytes]) {
            *total = *total - self.bytes + bytes;
        }
        self.bytes = bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let ledger = self.ledger.clone();
        let mut ledger = ledger.lock();
        self.set_in(&mut ledger, 0);
        self.job.inspect(|(_, errand)| _ = ledger.errands.remove(errand));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_shard_leaves_room_for_others_and_for_what_frees_it() {
        let admission = Admission::default();
        let admit = |shard, seq, ends_a_wait| {
            admission.admit(shard, Errand::Request { client: 1, seq }, 1 << 20, ends_a_wait)
        };
        let stuck = Vec::from_iter((0..200).map_while(|seq| admit(0, seq, false)));
        assert!(stuck.len() == 64 && admission.take_refusal());
        assert!(admit(1, 200, false).is_some() && admit(0, 201, true).is_some());
        assert!(admit(0, 3, true).is_none(), "a copy is admitted");
        drop(stuck);
        assert!(admit(0, 3, false).is_some() && admission.0.lock().bytes == 0);
    }
}
