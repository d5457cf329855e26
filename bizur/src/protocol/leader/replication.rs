//! Replication: one write in flight for each bucket, and no bucket waits for another.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::queue::{InFlight, Response, Work};
use super::{Budget, Follower, Lag, Leader, spend};
use crate::BlobId;
use crate::ids::{BucketId, BucketVersion, NodeId, Slot};
use crate::protocol::context::Context;
use crate::protocol::replica::Lane;
use crate::protocol::shard::acknowledge;
use crate::wire::{BucketMessage, Change, Patch, PatchedWrite, PeerMessage, ShardReport, Write};

const REMIND_AWAITED: Duration = Duration::from_millis(40);
const REMIND_LAGGING: Duration = Duration::from_millis(200);
/// A follower that has acknowledged nothing of a bucket for this long is behind, not just slower.
const BEHIND: Duration = Duration::from_millis(500);

/// A write that is already in the leader's own replica, but for its head.
#[derive(Default)]
pub struct Proposal {
    pub header: Bytes,
    pub changes: Vec<Change>,
    /// Shorter forms of some changes, by their position.
    pub patches: Vec<(usize, Patch)>,
    pub payloads: Vec<(BlobId, Bytes)>,
    pub responses: Vec<Response>,
}

impl Leader {
    /// Does whatever the bucket can do now.
    pub fn pump(&mut self, cx: &mut Context, slot: Slot) {
        let ready = self.work.get(&slot).is_some_and(|work| work.in_flight.is_none())
            && (self.control.is_some() || slot == Slot::Control)
            && cx.can_store(Lane::of(slot), false)
            && self.holds_latest(cx, slot);
        let Some(mut work) = ready.then(|| self.work.remove(&slot)).flatten() else { return };
        let proposal = match slot {
            Slot::Control => self.draft_control(cx, &mut work),
            _ => self.draft(cx, slot, &mut work),
        };
        if let Some(proposal) = proposal {
            self.propose(cx, slot, &mut work, proposal);
        }
        if !work.is_idle() {
            self.work.insert(slot, work);
        }
    }

    pub(super) fn needs_write_back(&self, cx: &Context, slot: Slot) -> bool {
        cx.replica.version(self.bucket(slot)).ballot != self.ballot
    }

    fn propose(&mut self, cx: &mut Context, slot: Slot, work: &mut Work, proposal: Proposal) {
        let Proposal { header, changes, patches, payloads, responses } = proposal;
        let bucket = self.bucket(slot);
        let base = cx.replica.version(bucket);
        let version = base.next(self.ballot);
        let write = Arc::new(Write { bucket, base, version, header, changes });
        let patched = (!patches.is_empty()).then(|| Arc::new(PatchedWrite::new(&write, patches)));
        cx.stats.writes += 1;
        cx.abort_pull(bucket);
        cx.replica.finish(&write);
        work.in_flight = Some(InFlight { version, acks: Vec::new(), responses });
        for index in 0..self.followers.len() {
            let id = self.followers[index].id;
            let lag = self.followers[index]
                .lagging
                .entry(slot)
                .or_insert(Lag { since: cx.awake, ..Lag::default() });
            lag.reminded_at = cx.awake;
            if id == cx.id {
                acknowledge(cx, &id.into(), bucket, version);
            } else if self.is_fed(cx, id) {
                let whole = || BucketMessage::ReplicaWrite {
                    write: write.clone(),
                    payloads: payloads.clone(),
                };
                let message = patched.clone().map_or_else(whole, BucketMessage::PatchedWrite);
                let message = PeerMessage::Bucket(bucket, message);
                if !slot.holds_blobs() && cx.is_spare(id, &cx.map.config(self.shard).members) {
                    cx.send_spare(id, message);
                } else {
                    cx.send(id, message);
                }
            }
        }
    }

    /// Whether the node gets this shard's writes.
    fn is_fed(&self, cx: &Context, node: NodeId) -> bool {
        let incoming = || self.precopying && cx.map.target(self.shard).contains(&node);
        (cx.map.config(self.shard).members.contains(&node) || incoming()) && !cx.is_gone(node)
    }

    pub(super) fn handle_ack(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        slot: Slot,
        version: BucketVersion,
    ) {
        let latest = cx.replica.version(self.bucket(slot));
        let ballot = self.ballot;
        let Some(follower) = self.follower(from).filter(|_| version.ballot == ballot) else {
            return;
        };
        if version == latest {
            follower.lagging.remove(&slot);
        } else if let Some(lag) = follower.lagging.get_mut(&slot) {
            lag.since = cx.awake;
        }
        let committed = |write: &mut InFlight| {
            if write.version == version && !write.acks.contains(&from) {
                write.acks.push(from);
            }
            cx.map.config(self.shard).has_majority(|node| write.acks.contains(&node))
        };
        let Some(work) = self.work.get_mut(&slot) else { return };
        let Some(write) = work.in_flight.take_if(committed) else { return };
        if work.is_idle() && slot != Slot::Control {
            self.work.remove(&slot);
        } else {
            cx.woken.push_back(self.bucket(slot));
        }
        self.unrecovered.remove(&slot);
        write.acks.into_iter().for_each(|node| cx.note_counted(node));
        for response in write.responses {
            cx.emit(response.outgoing);
        }
        if slot == Slot::Control {
            self.act_on_control(cx);
        }
    }

    /// A lost write or acknowledgement, and a node that was away, are all mended from here.
    pub(super) fn remind_followers(&mut self, cx: &mut Context, budget: &mut Budget) {
        for index in 0..self.followers.len() {
            let id = self.followers[index].id;
            if self.followers[index].lagging.is_empty() || !self.is_fed(cx, id) {
                continue;
            }
            let round_trip = cx.liveness.round_trip(id);
            for (&slot, lag) in &mut self.followers[index].lagging {
                let silence = cx.since(lag.reminded_at).saturating_sub(round_trip);
                if silence < REMIND_AWAITED {
                    continue;
                }
                let bucket = BucketId { shard: self.shard, slot };
                let version = cx.replica.version(bucket);
                let urgent = self.work.get(&slot).is_some_and(|work| work.in_flight.is_some());
                let recovered = version.ballot == self.ballot;
                if recovered
                    && (urgent || (silence >= REMIND_LAGGING && spend(&mut budget.reminders)))
                {
                    lag.reminded_at = cx.awake;
                    cx.send(
                        id,
                        PeerMessage::Bucket(bucket, BucketMessage::Expect { version, urgent }),
                    );
                }
            }
        }
    }

    pub(super) fn is_caught_up(&self, cx: &Context, node: NodeId) -> bool {
        cx.is_alive(node) && self.follower_is(node, |follower| follower.buckets_behind(cx) == 0)
    }

    /// Whether a member is out of reach or behind.
    pub fn is_degraded(&self, cx: &Context) -> bool {
        !cx.map.config(self.shard).members.iter().all(|&member| self.is_caught_up(cx, member))
    }

    /// `None` until the shard serves.
    pub fn report(&self, cx: &Context) -> Option<ShardReport> {
        let members = &cx.map.config(self.shard).members;
        let followers = self.followers.iter().filter(|follower| members.contains(&follower.id));
        let behind = followers.map(|follower| (follower.id, follower.buckets_behind(cx)));
        let behind = behind.filter(|(_, buckets)| *buckets > 0).collect();
        self.control.is_some().then_some(ShardReport { shard: self.shard, behind })
    }
}

impl Follower {
    fn buckets_behind(&self, cx: &Context) -> usize {
        let patience = BEHIND + cx.liveness.round_trip(self.id);
        let behind = self.lagging.values().filter(|lag| cx.since(lag.since) >= patience).count();
        behind.max(self.surveyed.is_none().into())
    }
}
