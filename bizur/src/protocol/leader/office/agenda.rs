//! What leaders leave for the node's next flush, so that a burst of inputs shares writes and rounds.

use std::collections::VecDeque;

use crate::ids::{BucketId, ShardId};
use crate::map::Plan;

#[derive(Default)]
pub struct Agenda {
    /// Buckets whose leader may be able to proceed.
    woken: VecDeque<BucketId>,
    decided_plan: Option<Plan>,
    /// The last confirmation round begun, and the shards that wait for the next.
    round: u64,
    unconfirmed: Vec<ShardId>,
}

impl Agenda {
    pub fn wake(&mut self, bucket: BucketId) {
        self.woken.push_back(bucket);
    }

    pub fn take_woken(&mut self) -> Option<BucketId> {
        self.woken.pop_front()
    }

    pub fn note_decided(&mut self, plan: Plan) {
        self.decided_plan = Some(plan);
    }

    pub fn take_decided_plan(&mut self) -> Option<Plan> {
        self.decided_plan.take()
    }

    /// Returns the number of the round, which has not begun yet.
    pub fn ask_for_round(&mut self, shard: ShardId) -> u64 {
        self.unconfirmed.push(shard);
        self.round + 1
    }

    /// The new round's number and its shards, if any has asked for one.
    pub fn begin_round(&mut self) -> Option<(u64, Vec<ShardId>)> {
        if self.unconfirmed.is_empty() {
            return None;
        }
        self.round += 1;
        let mut shards = std::mem::take(&mut self.unconfirmed);
        shards.sort_unstable();
        shards.dedup();
        Some((self.round, shards))
    }
}
