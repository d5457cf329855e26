//! A node as a replica of one shard: what it has promised, and which writes it accepts.

use std::time::Duration;

use bytes::Bytes;

use super::context::{Context, Peer};
use super::election::{Campaign, Churn};
use super::leader::{Budget, Leader};
use super::repair::{Pulled, Urgency};
use super::replica::{Lane, Vote};
use crate::BlobId;
use crate::ids::{Ballot, BucketId, BucketVersion, NodeId, ShardId};
use crate::map::Config;
use crate::wire::{BucketMessage, Patch, PeerMessage, ShardMessage, Write};

pub enum Role {
    Follower,
    Candidate(Campaign),
    Leader(Box<Leader>),
}

pub struct Shard {
    pub id: ShardId,
    pub vote: Vote,
    pub role: Role,
    /// The leader, or the candidate with our vote, that was last heard, and when.
    pub heard: NodeId,
    pub heard_at: Duration,
    pub churn: Churn,
}

impl Shard {
    pub fn new(cx: &Context, id: ShardId, vote: Vote) -> Self {
        // A write may have reached the disk ahead of the promise that came with it.
        let written = cx.replica.versions(id).map(|(_, version)| version.ballot).max();
        let floor = Ballot { instance: cx.map.config(id).instance, election: 0 };
        let implied = written.unwrap_or_default().max(floor);
        let vote = if implied > vote.promised {
            Vote { promised: implied, candidate: None }
        } else {
            vote
        };
        Self {
            id,
            vote,
            role: Role::Follower,
            heard: cx.id,
            heard_at: cx.awake,
            churn: Churn::default(),
        }
    }

    pub fn leader(&self) -> Option<&Leader> {
        if let Role::Leader(leader) = &self.role { Some(leader) } else { None }
    }

    pub fn leader_mut(&mut self) -> Option<&mut Leader> {
        if let Role::Leader(leader) = &mut self.role { Some(leader) } else { None }
    }

    pub fn is_member(&self, cx: &Context) -> bool {
        cx.map.config(self.id).members.contains(&cx.id)
    }

    pub fn is_involved(&self, cx: &Context) -> bool {
        cx.map.involved(self.id).any(|node| node == cx.id)
    }

    pub fn is_moving(&self, cx: &Context) -> bool {
        self.leader().is_some_and(|leader| leader.is_moving(cx))
    }

    pub fn tick(&mut self, cx: &mut Context, budget: &mut Budget) {
        match &mut self.role {
            Role::Leader(leader) if leader.is_at_rest(cx) && !budget.covers_resting(self.id) => {}
            Role::Leader(_) if !cx.map.config(self.id).has_majority(|node| !cx.is_gone(node)) => {
                self.step_down(cx);
            }
            Role::Leader(leader) if leader.needs_fresh_ballot() => self.stand(cx),
            Role::Leader(leader) => leader.tick(cx, budget),
            _ => self.tick_election(cx),
        }
    }

    /// Whether the sender may act under `ballot`. If so, no lower one is heeded from now on.
    pub fn heed(&mut self, cx: &mut Context, from: &Peer, ballot: Ballot) -> bool {
        if ballot.instance > cx.map.config(self.id).instance {
            return false;
        }
        if ballot < self.vote.promised {
            self.nack(cx, from, ballot);
            return false;
        }
        if ballot > self.vote.promised {
            self.promise(cx, ballot, None);
        }
        true
    }

    pub fn nack(&self, cx: &mut Context, to: &Peer, refused: Ballot) {
        let config = cx.map.config(self.id);
        if refused.instance < config.instance {
            self.tell(cx, to, ShardMessage::Config(config.clone()));
        }
        self.tell(cx, to, ShardMessage::Nack { promised: self.vote.promised });
    }

    pub fn tell(&self, cx: &mut Context, to: &Peer, message: ShardMessage) {
        cx.send_to(to, PeerMessage::Shard(self.id, message));
    }

    /// All work begun under an earlier ballot ends here.
    pub fn promise(&mut self, cx: &mut Context, promised: Ballot, candidate: Option<NodeId>) {
        self.step_down(cx);
        cx.abort_pulls(self.id);
        if candidate.is_some() {
            self.churn.note_election(cx.awake, self.heard_at);
        }
        self.vote = Vote { promised, candidate };
        cx.replica.save_vote(self.id, &self.vote);
    }

    pub fn step_down(&mut self, cx: &mut Context) {
        if let Role::Leader(leader) = std::mem::replace(&mut self.role, Role::Follower) {
            leader.resign(cx);
            self.heard_at = cx.awake + cx.round_trip_in(self.id);
        }
    }

    /// Knowing of a successor is a promise to the successor: the sealed instance is over.
    pub fn adopt_config(&mut self, cx: &mut Context, config: Config) {
        if !config.supersedes(cx.map.config(self.id)) {
            return;
        }
        cx.replica.save_config(self.id, &config);
        let first = Ballot { instance: config.instance, election: 0 };
        cx.map.configs[usize::from(self.id)] = config;
        cx.map_changed = true;
        if first > self.vote.promised {
            self.promise(cx, first, None);
            self.heard_at = cx.awake - cx.liveness.detection(self.heard);
            self.tick_election(cx);
        }
    }

    pub fn handle_message(&mut self, cx: &mut Context, from: Peer, message: ShardMessage) {
        match message {
            ShardMessage::Config(config) => self.adopt_config(cx, config),
            ShardMessage::Canvass { ballot } => self.handle_canvass(cx, &from, ballot),
            ShardMessage::Support { ballot } => self.handle_support(cx, from.id, ballot),
            ShardMessage::PleaseVote { ballot } => self.handle_please_vote(cx, &from, ballot),
            ShardMessage::AckVote { ballot } => self.handle_vote(cx, from.id, ballot),
            ShardMessage::Nack { promised } => self.handle_nack(cx, promised),
            ShardMessage::Handover { ballot } => {
                if ballot == self.vote.promised && self.is_member(cx) {
                    self.stand(cx);
                }
            }
            ShardMessage::Survey { ballot } => {
                if self.heed(cx, &from, ballot) {
                    let versions = cx.replica.versions(self.id).collect();
                    let surveyed =
                        PeerMessage::Shard(self.id, ShardMessage::Surveyed { ballot, versions });
                    cx.send_after_promises(&from, surveyed);
                }
            }
            ShardMessage::Surveyed { ballot, versions } => {
                if let Some(leader) = self.leader_mut().filter(|leader| leader.ballot == ballot) {
                    leader.handle_surveyed(cx, from.id, versions);
                }
            }
        }
    }

    pub fn handle_bucket_message(
        &mut self,
        cx: &mut Context,
        from: Peer,
        bucket: BucketId,
        message: BucketMessage,
    ) {
        match message {
            BucketMessage::ReplicaWrite { write, payloads } if write.bucket == bucket => {
                self.handle_write(cx, from, &write, &payloads);
            }
            BucketMessage::PatchedWrite(patched) if patched.outline.bucket == bucket => {
                let (base, version) = (patched.outline.base, patched.outline.version);
                let is_at_base = base == cx.replica.version(bucket);
                let apply =
                    |key: &_, patch: &Patch| patch.apply(&cx.replica.get(bucket, key)?.value);
                if let Some(write) = is_at_base.then(|| patched.complete(apply)).flatten() {
                    self.handle_write(cx, from, &write, &[]);
                } else if self.lacks(cx, &from, bucket, version) {
                    cx.catch_up(bucket, from, version, Urgency::Awaited);
                }
            }
            BucketMessage::Expect { version, urgent } => {
                if self.lacks(cx, &from, bucket, version) {
                    let urgency = if urgent { Urgency::Awaited } else { Urgency::Background };
                    cx.catch_up(bucket, from, version, urgency);
                }
            }
            BucketMessage::Fetch { id, have, copy } => {
                cx.handle_fetch(&from, bucket, id, have, copy)
            }
            BucketMessage::ChaseFetch { id } => {
                cx.answer_fetch(&from, bucket, BucketMessage::FetchChased { id })
            }
            BucketMessage::FetchChased { id } => cx.handle_fetch_chased(bucket, id),
            BucketMessage::Fetched { id, fetched } => cx.handle_fetched(bucket, id, fetched),
            message => {
                if let Some(leader) = self.leader_mut() {
                    leader.handle_bucket_message(cx, from, bucket.slot, message);
                }
            }
        }
    }

    fn handle_write(
        &mut self,
        cx: &mut Context,
        from: Peer,
        write: &Write,
        payloads: &[(BlobId, Bytes)],
    ) {
        let (bucket, version) = (write.bucket, write.version);
        if !self.lacks(cx, &from, bucket, version)
            || !cx.can_store(Lane::of(bucket.slot), !payloads.is_empty())
        {
            return;
        }
        if write.base == cx.replica.version(bucket) && cx.has_room_for(write) {
            cx.abort_pull(bucket);
            cx.replica.apply(write, payloads);
            acknowledge(cx, &from, bucket, version);
        } else {
            let urgency =
                if bucket.slot.holds_blobs() { Urgency::Background } else { Urgency::Awaited };
            cx.catch_up(bucket, from, version, urgency);
        }
    }

    /// Whether the replica should take `version` from this leader. It acknowledges one that it has.
    fn lacks(
        &mut self,
        cx: &mut Context,
        from: &Peer,
        bucket: BucketId,
        version: BucketVersion,
    ) -> bool {
        if !self.heed(cx, from, version.ballot) || !self.is_involved(cx) {
            return false;
        }
        let held = cx.replica.version(bucket);
        if version <= held {
            // A delayed write may arrive after its successors.
            acknowledge(cx, from, bucket, held);
        }
        version > held
    }

    pub fn handle_pulled(&mut self, cx: &mut Context, pulled: Pulled) {
        let Pulled { bucket, source, source_version } = pulled;
        let held = cx.replica.version(bucket);
        if let Some(leader) = self.leader_mut() {
            leader.handle_pulled(cx, source.id, bucket.slot, source_version);
        } else if held.ballot == self.vote.promised {
            acknowledge(cx, &source, bucket, held);
        }
    }
}

pub fn acknowledge(cx: &mut Context, to: &Peer, bucket: BucketId, version: BucketVersion) {
    let ack = PeerMessage::Bucket(bucket, BucketMessage::AckWrite { version });
    cx.send_after_sync(Lane::of(bucket.slot), to, ack);
}
