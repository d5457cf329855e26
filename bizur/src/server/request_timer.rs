//! How long this node takes to answer clients.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::timings::Timings;
use crate::ids::ShardId;
use crate::wire::{Message, Operation, Outcome};

/// Further requests go untimed.
const MOST_REQUESTS: usize = 1 << 16;
/// A request that is unanswered for this long was dropped.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// Two clients hardly ever share a sequence number, and if they do, one request goes untimed.
#[derive(Default)]
pub(super) struct RequestTimer(FxHashMap<(ShardId, u64), Instant>);

impl RequestTimer {
    pub(super) fn note_received(&mut self, now: Instant, message: &Message) {
        if let Message::Request(request) = message
            && !matches!(*request.operation, Operation::Remind)
            && self.0.len() < MOST_REQUESTS
        {
            self.0.entry((request.bucket.shard, request.seq)).or_insert(now);
        }
    }

    pub(super) fn note_sent(&mut self, now: Instant, message: &Message, timings: &Timings) {
        let Message::Reply(reply) = message else { return };
        let Some(received_at) = self.0.remove(&(reply.shard, reply.seq)) else { return };
        let timing = match reply.outcome {
            Outcome::NotLeader | Outcome::Resend => return,
            Outcome::Read { .. } | Outcome::Walked { .. } => &timings.reads,
            _ => &timings.writes,
        };
        timing.observe(now - received_at);
    }

    pub(super) fn forget_dropped(&mut self, now: Instant) {
        self.0.retain(|_, received_at| now < *received_at + LONGEST_WAIT);
    }
}
