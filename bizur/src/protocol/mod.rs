//! One node of the cluster, as a state machine: inputs are handled, effects are polled, and time
//! is an argument. It reads its storage directly and writes only through [`Effect::Commit`].

mod context;
mod election;
mod founding;
mod gossip;
mod inspection;
mod leader;
mod liveness;
mod merit;
mod numbering;
mod relay;
mod repair;
mod replica;
mod room;
mod scrub;
mod shard;
mod timing;
mod troubles;
mod upgrade;
mod witness;

use std::sync::Arc;
use std::time::Duration;

use self::context::{Context, Peer};
use self::founding::Discovery;
#[cfg(feature = "internals")]
pub use self::inspection::BucketState;
use self::leader::Budget;
use self::numbering::NewestSeq;
use self::relay::Relay;
use self::replica::Replica;
pub(crate) use self::replica::merge;
pub use self::replica::{Batch, Lane, Rehearsal};
use self::scrub::Scrub;
use self::shard::Shard;
use self::troubles::Troubles;
use self::upgrade::Upgrade;
use self::witness::Witness;
use crate::ids::{BucketId, ShardId};
use crate::map::{ClusterMap, PLAN_SHARD};
use crate::storage::Storage;
use crate::wire::{LeaseMessage, Message, Outcome, PeerMessage, Recall, Request, Route, Wanted};
use crate::{Address, BlobId, Space};

/// The period of [`Node::handle_tick`], and so of heartbeats.
pub const TICK: Duration = Duration::from_millis(25);

/// How a node finds its cluster. Once it has, its storage overrules all this.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    /// Places to ask.
    pub peers: Vec<Address>,
    /// Whether `peers`, this node among them, found a cluster if none of them has one.
    pub founder: bool,
    /// How long a founder first listens for a cluster that has grown past its founders.
    pub listens_for: Duration,
    /// Copies of each shard.
    pub replicas: usize,
    /// 256, but for the simulator.
    pub shards: u16,
    /// Fresh for each start.
    pub seed: u64,
}

/// What a node asks of its driver.
#[derive(Debug)]
pub enum Effect {
    Send {
        to: Route,
        message: Message,
    },
    /// A copy of a write that its majority does not need. It may wait a moment for others.
    SendSpare {
        to: Route,
        message: Message,
    },
    /// Make this durable, then call [`Node::handle_committed`].
    Commit {
        lane: Lane,
        batch: Batch,
    },
    /// Read it, and send [`Wanted::answer`].
    ServePayload {
        to: Route,
        wanted: Wanted,
    },
    /// The connection to this address has reached the wrong node.
    Redial(Address),
    Stop(Fault),
}

/// Why a node cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("cannot read the node's data: {0}")]
    Storage(#[from] std::io::Error),
    #[error("a record makes no sense ({0})")]
    Corrupt(String),
    #[error(
        "it has gone back to an earlier state: it has {has} commits, but {witness} saw it with {had}"
    )]
    GoneBack { has: u64, had: u64, witness: Address },
    #[error(
        "this node founded cluster {ours:016x} by itself, but cluster {theirs:016x} has a member \
         at its address; to rejoin that one, move the data directory aside and start the node again"
    )]
    Supplanted { ours: u64, theirs: u64, peers: Vec<Address>, is_used: bool },
    #[error("{0} and {1} belong to different clusters; name nodes of one in --peers or --join")]
    MixedPeers(Address, Address),
    #[error(
        "the data directory belongs to another cluster ({ours:016x}) than its peers do \
         ({theirs:016x}); correct --peers, or use another --data"
    )]
    ForeignCluster { ours: u64, theirs: u64 },
    #[error("cannot found the cluster: {0}")]
    Founding(String),
}

/// Counts since the node started, and the shards that it has now.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeStats {
    pub elections: u64,
    pub writes: u64,
    pub reads: u64,
    pub recalls: u64,
    pub repairs: u64,
    pub shards_led: u64,
    pub shards_held: u64,
    /// Of those that it leads.
    pub shards_degraded: u64,
    pub shards_without_majority: u64,
}

/// A node's part in every shard.
pub struct Node {
    cx: Context,
    /// Empty until the node knows its cluster.
    shards: Vec<Shard>,
    discovery: Discovery,
    upgrade: Upgrade,
    witness: Witness,
    scrub: Scrub,
    newest_seq: NewestSeq,
    relay: Relay,
    troubles: Troubles,
    stored_bytes: Option<u64>,
    ticks: u16,
}

impl Node {
    /// Resumes from what `storage` holds, or starts as a new node if that is nothing.
    pub fn open(
        config: NodeConfig,
        storage: Arc<dyn Storage>,
        now: Duration,
    ) -> Result<Self, Fault> {
        let (replica, saved) = Replica::load(storage, config.seed)?;
        let cx = Context::new(saved.node, saved.map, replica, config.seed, now);
        let shards = (0..).zip(saved.votes).map(|(id, vote)| Shard::new(&cx, id, vote)).collect();
        Ok(Self {
            upgrade: Upgrade::new(saved.levels),
            witness: Witness::new(&cx, config.seed as u32, saved.sightings),
            scrub: Scrub::default(),
            newest_seq: NewestSeq::in_headers(&cx.replica),
            relay: Relay::default(),
            troubles: Troubles::default(),
            stored_bytes: None,
            discovery: Discovery::new(config, &cx),
            cx,
            shards,
            ticks: 0,
        })
    }

    /// Takes a message from the network.
    pub fn handle_message(&mut self, now: Duration, route: Route, message: Message) {
        self.cx.advance(now);
        match message {
            Message::Peer { cluster, .. }
                if self.shards.is_empty() || cluster != self.cx.map.cluster =>
            {
                self.handle_stranger(route)
            }
            Message::Peer { cluster, from, to, message } => {
                if cluster == self.cx.map.cluster && to == self.cx.id {
                    self.handle_peer(Peer { id: from, route: Some(route) }, message);
                }
            }
            Message::Request(request) => self.handle_request(route, request),
            Message::Lease { client, message } => self.handle_lease(route, client, message),
            Message::Cleared { primary, id } => {
                if let Some(leader) = leader_of(&mut self.shards, primary.shard) {
                    leader.note_all_cleared(primary.slot, id);
                }
            }
            Message::Ping { client } => self.handle_ping(route, client),
            Message::Pong(pong) => self.handle_pong(route, pong),
            Message::GetMap => self.send_map(route),
            Message::Map(map) => self.merge_map(*map),
            Message::Relayed(relayed) => {
                if let Some((route, inner)) = self.relay.handle(&mut self.cx, route, relayed) {
                    self.handle_message(now, route, inner);
                }
            }
            Message::ChasePayload(id) => self.cx.post(route, Message::PayloadChased(id)),
            Message::PayloadChased(id) if self.cx.map.is_founded() => {
                self.scrub.handle_payload_chased(&route, &id);
                self.cx.handle_payload_chased(&route, &id);
            }
            Message::GetPayload(id) => {
                // A refill must not slow itself down.
                if !self.cx.liveness.is_route_of_a_node(&route) {
                    self.cx.merit.note_work(id.size());
                }
                let wanted = Wanted::Whole(id);
                self.cx.effects.push_back(Effect::ServePayload { to: route, wanted })
            }
            Message::GetExcerpt(excerpt) => {
                self.cx.merit.note_work(excerpt.range.len());
                let wanted = Wanted::Excerpt(excerpt);
                self.cx.effects.push_back(Effect::ServePayload { to: route, wanted })
            }
            Message::Payload { id, contents } if self.cx.map.is_founded() => {
                let contents = contents.filter(|contents| id.matches(contents));
                self.scrub.handle_payload(&mut self.cx, &route, &id, contents.as_ref());
                self.cx.handle_payload(&route, id, contents);
            }
            Message::Question { seq, question } => {
                let answer = self.answer(question);
                self.cx.post(route, Message::Answer { seq, answer });
            }
            Message::Finished { client, floor } => {
                for leader in self.shards.iter_mut().filter_map(Shard::leader_mut) {
                    leader.handle_finished(client, floor);
                }
            }
            Message::Answer { seq, answer } => {
                self.scrub.handle_answer(&mut self.cx, &route, seq, answer)
            }
            Message::Reply(_)
            | Message::Payload { .. }
            | Message::Excerpt { .. }
            | Message::PayloadChased(_)
            | Message::Postscript { .. } => {}
        }
    }

    /// The reads that a request would make now, for a driver whose disk is slow.
    pub fn rehearsal(&self, request: &Request) -> Option<Rehearsal> {
        self.shards.get(usize::from(request.bucket.shard))?.leader()?;
        leader::validate(&self.cx, request).ok()?;
        self.cx.replica.rehearsal(request)
    }

    /// Call every [`TICK`].
    pub fn handle_tick(&mut self, now: Duration) {
        self.cx.advance(now);
        self.discover();
        self.cx.review_merit();
        self.send_heartbeats();
        let moving = self.shards.iter().filter(|shard| shard.is_moving(&self.cx)).count();
        self.ticks = self.ticks.wrapping_add(1);
        let mut budget = Budget::for_tick(self.ticks, moving);
        // A random start keeps the first shards from using up every budget.
        let start = self.cx.random.usize(0..=self.shards.len());
        let (later, first) = self.shards.split_at_mut(start);
        for shard in first.iter_mut().chain(later) {
            shard.tick(&mut self.cx, &mut budget);
        }
        self.cx.tick();
        self.upgrade.tick(&mut self.cx);
        self.witness.tick(&mut self.cx);
        self.scrub.tick(&mut self.cx);
        self.relay.tick(self.cx.awake);
        self.troubles.tick(&mut self.cx);
    }

    /// The lane's batch is durable.
    pub fn handle_committed(&mut self, now: Duration, lane: Lane) {
        self.cx.advance(now);
        self.cx.handle_committed(lane);
    }

    /// Below `reserve_bytes` of free space, the node's shards refuse to grow.
    pub fn handle_space(&mut self, space: Space, reserve_bytes: u64) {
        let was_full = self.cx.is_full();
        self.cx.space = space;
        self.cx.reserve_bytes = reserve_bytes;
        // A refused file's blobs may be gone again before the next regular look.
        if self.cx.is_full() && !was_full {
            self.troubles.look(&mut self.cx);
        }
    }

    /// Drops those of these payloads that a crash left without a record.
    pub fn handle_stored_payloads(&mut self, ids: Vec<BlobId>) {
        for id in ids {
            self.cx.drop_payload_if_unlisted(id);
        }
    }

    /// Starts a pass of the scrub. It ends only if [`Node::next_blobs_to_scrub`] is called.
    pub fn begin_scrub(&mut self) {
        self.scrub.begin(&mut self.cx);
    }

    /// Takes those of the last batch that have no intact contents, and gives the next batch to
    /// read: maybe an empty one, or `None` when the pass is over.
    pub fn next_blobs_to_scrub(&mut self, damaged: Vec<BlobId>) -> Option<Vec<BlobId>> {
        self.scrub.is_running().then(|| self.scrub.next_blobs(&self.cx, damaged))
    }

    /// For `df`: what the node's data takes of its disk.
    pub fn note_stored_bytes(&mut self, bytes: u64) {
        self.stored_bytes = Some(bytes);
    }

    /// For reports: its data does not survive a reboot.
    pub fn note_volatile(&mut self) {
        self.troubles.is_volatile = true;
    }

    /// For reports.
    pub fn note_damaged_files(&mut self, are_kept: bool) {
        self.scrub.keeps_damaged_files = are_kept;
    }

    /// Call after each burst of inputs: all that they asked for then shares writes and rounds.
    pub fn flush(&mut self, now: Duration) {
        self.cx.advance(now);
        loop {
            if let Some(message) = self.cx.loopback.pop_front() {
                self.handle_peer(Peer { id: self.cx.id, route: None }, message);
            } else if let Some(pull) = self.cx.pulls.take_finished() {
                self.shards[usize::from(pull.bucket.shard)].handle_pulled(&mut self.cx, pull);
            } else if let Some(BucketId { shard, slot }) = self.cx.woken.pop_front() {
                if let Some(leader) = leader_of(&mut self.shards, shard) {
                    leader.pump(&mut self.cx, slot);
                }
            } else if let Some(plan) = self.cx.decided_plan.take() {
                self.adopt_plan(plan);
            } else if self.cx.map_changed {
                self.follow_map();
            } else {
                break;
            }
        }
        leader::start_confirmation_round(&mut self.cx, &mut self.shards);
        self.cx.start_commits();
    }

    /// The next thing to do. After [`Effect::Stop`] nothing else may be done.
    pub fn poll_effect(&mut self) -> Option<Effect> {
        // Whatever followed a failed read rests on a false answer, and must not leave the node.
        if self.cx.replica.store.has_failed() {
            self.cx.effects.clear();
            return self.cx.replica.store.take_fault().map(Effect::Stop);
        }
        self.cx.effects.pop_front()
    }

    /// Its cluster, as far as it knows.
    pub fn map(&self) -> &ClusterMap {
        &self.cx.map
    }

    /// Whether it is a member, and no shard is on its way to or from it.
    pub fn is_settled(&self) -> bool {
        let cx = &self.cx;
        let is_moving = |shard: &Shard| shard.is_involved(cx) && cx.map.is_moving(shard.id);
        cx.map.plan.active().any(|node| node == cx.id) && !self.shards.iter().any(is_moving)
    }

    /// Messages from nodes must not be handed over if their link speaks an older protocol.
    pub fn protocol_floor(&self) -> u16 {
        self.upgrade.levels().floor
    }

    /// For metrics.
    pub fn stats(&self) -> NodeStats {
        let count = |keep: &dyn Fn(&&Shard) -> bool| self.shards.iter().filter(keep).count() as u64;
        NodeStats {
            shards_led: count(&|shard| shard.leader().is_some()),
            shards_held: count(&|shard| shard.is_member(&self.cx)),
            shards_degraded: count(&|shard| {
                shard.leader().is_some_and(|it| it.is_degraded(&self.cx))
            }),
            shards_without_majority: troubles::shards_without_majority(&self.cx) as u64,
            ..self.cx.stats
        }
    }

    fn handle_peer(&mut self, from: Peer, message: PeerMessage) {
        let cx = &mut self.cx;
        match message {
            PeerMessage::Heartbeat(heartbeat) => self.handle_heartbeat(from, heartbeat, None),
            PeerMessage::Pulse(heartbeat, vitals) => {
                self.handle_heartbeat(from, heartbeat, Some(vitals))
            }
            _ if self.witness.awaits(from.id) => {}
            PeerMessage::AskVersions(theirs) => self.upgrade.handle_question(cx, &from, theirs),
            PeerMessage::Versions(theirs) => self.upgrade.handle_answer(cx, from.id, theirs),
            PeerMessage::Confirm { round, mut shards } => {
                shards.retain(|&(id, ballot)| {
                    let shard = self.shards.get_mut(usize::from(id));
                    shard.is_some_and(|shard| shard.heed(cx, &from, ballot))
                });
                cx.send_to(&from, PeerMessage::Confirmed { round, shards });
            }
            PeerMessage::Confirmed { round, shards } => {
                for (id, ballot) in shards {
                    if let Some(leader) = leader_of(&mut self.shards, id) {
                        leader.handle_confirmed(cx, from.id, ballot, round);
                    }
                }
            }
            PeerMessage::Shard(id, message) => {
                if let Some(shard) = self.shards.get_mut(usize::from(id)) {
                    shard.handle_message(cx, from, message);
                }
            }
            PeerMessage::Bucket(bucket, message) => {
                if let Some(shard) = self.shards.get_mut(usize::from(bucket.shard)) {
                    shard.handle_bucket_message(cx, from, bucket, message);
                }
            }
            PeerMessage::ChangePlan(change) => {
                if let Some(leader) = leader_of(&mut self.shards, PLAN_SHARD) {
                    // The node that asked repeats itself until it sees the result.
                    let _ = leader.change_plan(cx, &change);
                }
            }
        }
    }

    fn handle_request(&mut self, route: Route, request: Request) {
        self.newest_seq.note(request.seq);
        self.cx.merit.note_work(request.operation.size_hint());
        match leader_of(&mut self.shards, request.bucket.shard) {
            Some(leader)
                if request.cluster == self.cx.map.cluster && request.ballot == leader.ballot =>
            {
                leader.handle_request(&mut self.cx, route, request);
            }
            _ => self.cx.post(route, request.reply(Outcome::NotLeader)),
        }
    }

    fn handle_lease(&mut self, route: Route, client: u64, message: LeaseMessage) {
        let cx = &mut self.cx;
        cx.hear_client(client, &route);
        match message {
            LeaseMessage::Renew { sent_at, sessions } => {
                for (shard, session) in sessions {
                    if let Some(leader) = leader_of(&mut self.shards, shard) {
                        leader.renew(cx, &route, client, session, sent_at);
                    }
                }
            }
            LeaseMessage::Released(recall) => {
                let (Recall::Bucket { bucket: BucketId { shard, .. }, .. }
                | Recall::Shard { shard, .. }) = recall;
                if let Some(leader) = leader_of(&mut self.shards, shard) {
                    leader.handle_released(cx, client, recall);
                }
            }
            LeaseMessage::Goodbye => {
                cx.clients.remove(&client);
                for leader in self.shards.iter_mut().filter_map(Shard::leader_mut) {
                    leader.handle_goodbye(cx, client);
                }
            }
            LeaseMessage::Renewed { .. } | LeaseMessage::Recall(_) => {}
        }
    }
}

fn leader_of(shards: &mut [Shard], id: ShardId) -> Option<&mut leader::Leader> {
    shards.get_mut(usize::from(id))?.leader_mut()
}
