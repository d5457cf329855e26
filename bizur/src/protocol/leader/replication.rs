//! Replication: one write in flight for each bucket, and no bucket waits for another.

use std::sync::Arc;

use super::Leader;
use super::draft::Proposal;
use super::office::{Allowance, Office, spend};
use super::queues::InFlight;
use crate::ids::{BucketId, BucketVersion, NodeId, ShardId, Slot};
use crate::protocol::outbox::Outbox;
use crate::protocol::repair::Repair;
use crate::protocol::replica::{Lane, Replica};
use crate::protocol::view::View;
use crate::wire::{BucketMessage, PatchedWrite, PeerMessage, ShardReport, Write};

impl Leader {
    /// Does whatever the bucket can do now.
    pub fn pump(
        &mut self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        repair: &mut Repair,
        office: &mut Office,
        slot: Slot,
    ) {
        let ready = self.queues.may_write(slot)
            && (self.control.is_some() || slot == Slot::Control)
            && !replica.is_backlogged(Lane::of(slot))
            && self.holds_latest(view, replica, outbox, repair, slot);
        let Some(mut work) = ready.then(|| self.queues.take(slot)).flatten() else { return };
        let proposal = match slot {
            Slot::Control => self.draft_control(view, replica, outbox, office, &mut work),
            _ => self.draft(view, replica, outbox, office, slot, &mut work),
        };
        if let Some(proposal) = proposal {
            repair.abort(view, replica, self.bucket(slot));
            work.in_flight = Some(self.propose(view, replica, outbox, office, slot, proposal));
        }
        self.queues.put_back(slot, work);
    }

    fn propose(
        &mut self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        office: &mut Office,
        slot: Slot,
        proposal: Proposal,
    ) -> InFlight {
        let Proposal { header, changes, patches, payloads, responses } = proposal;
        let bucket = self.bucket(slot);
        let base = replica.version(bucket);
        let version = base.next(self.ballot);
        let write = Arc::new(Write { bucket, base, version, header, changes });
        let patched = (!patches.is_empty()).then(|| Arc::new(PatchedWrite::new(&write, patches)));
        office.counts.writes += 1;
        replica.finish(&write);
        for follower in self.followers.iter_mut() {
            let id = follower.id();
            follower.note_write(view.awake(), slot, version);
            if id == view.id() {
                outbox.acknowledge(view, replica, &id.into(), bucket, version);
            } else if is_fed(view, self.shard, self.precopying, id) {
                let whole = || BucketMessage::ReplicaWrite {
                    write: write.clone(),
                    payloads: payloads.clone(),
                };
                let message = patched.clone().map_or_else(whole, BucketMessage::PatchedWrite);
                let message = PeerMessage::Bucket(bucket, message);
                if !slot.holds_blobs()
                    && office.quickest.is_spare(view, id, view.members(self.shard))
                {
                    outbox.send_spare(view, id, message);
                } else {
                    outbox.send(view, &id.into(), message);
                }
            }
        }
        InFlight { version, acks: Vec::new(), responses }
    }

    pub fn handle_ack(
        &mut self,
        view: &View,
        replica: &Replica,
        outbox: &mut Outbox,
        office: &mut Office,
        from: NodeId,
        (slot, version): (Slot, BucketVersion),
    ) {
        let bucket = self.bucket(slot);
        let Some(follower) = self.followers.get_mut(from).filter(|_| version.ballot == self.ballot)
        else {
            return;
        };
        follower.note_ack(view.awake(), (slot, version), || replica.version(bucket));
        // Or the two quicker disks would set the pace, until ours had to drop writes and fetch them.
        let awaits_own_disk = slot.holds_blobs() && replica.has_many_unsynced_blobs();
        let is_committed = |write: &mut InFlight| {
            if write.version == version && !write.acks.contains(&from) {
                write.acks.push(from);
            }
            view.config(self.shard).has_majority(|node| write.acks.contains(&node))
                && (!awaits_own_disk || write.acks.contains(&view.id()))
        };
        let Some(write) = self.queues.end_write_if(&mut office.agenda, slot, is_committed) else {
            return;
        };
        self.unrecovered.remove(&slot);
        write.acks.into_iter().for_each(|node| office.quickest.note_counted(view.awake(), node));
        for response in write.responses {
            outbox.emit(response.outgoing);
        }
        if slot == Slot::Control {
            self.act_on_control(view, replica, outbox, office);
        }
        self.advance_hold(replica, outbox, &mut office.agenda, slot);
    }

    /// A lost write or acknowledgement, and a node that was away, are all mended from here.
    pub(super) fn remind_followers(
        &mut self,
        view: &View,
        replica: &Replica,
        outbox: &mut Outbox,
        allowance: &mut Allowance,
    ) {
        for follower in self.followers.iter_mut() {
            let id = follower.id();
            if !follower.is_lagging() || !is_fed(view, self.shard, self.precopying, id) {
                continue;
            }
            follower.remind(view, |slot, is_overdue| {
                let bucket = BucketId { shard: self.shard, slot };
                let version = replica.version(bucket);
                let urgent = self.queues.version_in_flight(slot).is_some();
                let is_recovered = version.ballot == self.ballot;
                let reminds =
                    is_recovered && (urgent || (is_overdue && spend(&mut allowance.reminders)));
                if reminds {
                    let expect = BucketMessage::Expect { version, urgent };
                    outbox.send(view, &id.into(), PeerMessage::Bucket(bucket, expect));
                }
                reminds
            });
        }
    }

    /// Whether a member is out of reach or behind.
    pub fn is_degraded(&self, view: &View) -> bool {
        !view.members(self.shard).iter().all(|&member| self.followers.is_caught_up(view, member))
    }

    /// `None` until the shard serves.
    pub fn report(&self, view: &View) -> Option<ShardReport> {
        let members = view.members(self.shard);
        let followers = self.followers.iter().filter(|follower| members.contains(&follower.id()));
        let behind = followers.map(|follower| (follower.id(), follower.buckets_behind(view)));
        let behind = behind.filter(|(_, buckets)| *buckets > 0).collect();
        self.control.is_some().then_some(ShardReport { shard: self.shard, behind })
    }
}

/// Whether the node gets the shard's writes.
fn is_fed(view: &View, shard: ShardId, precopying: bool, node: NodeId) -> bool {
    let incoming = || precopying && view.map().target(shard).contains(&node);
    (view.members(shard).contains(&node) || incoming()) && !view.is_gone(node)
}
