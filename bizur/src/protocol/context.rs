//! What all shards of a node share: its clocks, map, replica and outbox.

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::leader::Admission;
use super::liveness::Liveness;
use super::merit::Merit;
use super::repair::Pulls;
use super::replica::{Lane, Replica};
use super::{Effect, NodeStats, TICK};
use crate::Space;
use crate::awake::AwakeClock;
use crate::ids::{BucketId, ClientId, NodeId, ShardId};
use crate::map::{ClusterMap, Plan};
use crate::wire::{Message, PeerMessage, Route};

/// A disk that takes longer than this over one batch loses its node's shards.
const DISK_STALL: Duration = Duration::from_secs(1);
/// Caching clients ping every second.
const CLIENT_SILENCE: Duration = Duration::from_secs(4);

/// A node, and the route by which it wrote to us if it did.
#[derive(Clone, Debug)]
pub struct Peer {
    pub id: NodeId,
    pub route: Option<Route>,
}

impl From<NodeId> for Peer {
    fn from(id: NodeId) -> Self {
        Self { id, route: None }
    }
}

/// A message that waits for a sync or a majority.
#[derive(Debug)]
pub enum Outgoing {
    Loopback(PeerMessage),
    Remote(Route, Message),
    /// For a node that our map does not know yet.
    Undeliverable,
}

pub struct Context {
    pub id: NodeId,
    /// Leases run on this clock.
    pub now: Duration,
    /// Failure detection runs on this one.
    pub awake: Duration,
    clock: AwakeClock,
    pub random: fastrand::Rng,
    pub map: ClusterMap,
    pub map_digest: u64,
    pub map_changed: bool,
    pub decided_plan: Option<Plan>,
    pub replica: Replica,
    pub pulls: Pulls,
    pub liveness: Liveness,
    pub merit: Merit,
    pub space: Space,
    pub reserve_bytes: u64,
    /// Where recalls go, and when each caching client was last heard.
    pub clients: FxHashMap<ClientId, (Route, Duration)>,
    pub admission: Admission,
    /// Buckets whose leader may be able to proceed.
    pub woken: VecDeque<BucketId>,
    /// The last confirmation round begun, and the shards that wait for the next.
    pub round: u64,
    pub unconfirmed: Vec<ShardId>,
    pub loopback: VecDeque<PeerMessage>,
    pub effects: VecDeque<Effect>,
    pub stats: NodeStats,
}

impl Context {
    pub fn new(id: NodeId, map: ClusterMap, replica: Replica, seed: u64, now: Duration) -> Self {
        let mut clock = AwakeClock::new(now, TICK + TICK / 2);
        Self {
            id,
            now,
            awake: clock.advance(now),
            clock,
            random: fastrand::Rng::with_seed(!seed),
            map_digest: map.digest(),
            map,
            map_changed: true,
            decided_plan: None,
            replica,
            pulls: Pulls::default(),
            liveness: Liveness::default(),
            merit: Merit::default(),
            space: Space::default(),
            reserve_bytes: 0,
            clients: FxHashMap::default(),
            admission: Admission::default(),
            woken: VecDeque::new(),
            round: 0,
            unconfirmed: Vec::new(),
            loopback: VecDeque::new(),
            effects: VecDeque::new(),
            stats: NodeStats::default(),
        }
    }

    pub fn advance(&mut self, now: Duration) {
        self.awake = self.clock.advance(now);
        self.now = self.now.max(now);
    }

    pub fn take_pause(&mut self) -> Duration {
        self.clock.take_pause()
    }

    pub fn since(&self, awake: Duration) -> Duration {
        self.awake.saturating_sub(awake)
    }

    pub fn tick(&mut self) {
        let awake = self.awake;
        self.clients.retain(|_, (_, heard_at)| awake - *heard_at < CLIENT_SILENCE);
        self.tick_pulls();
        self.collect_garbage();
    }

    pub fn hear_client(&mut self, client: ClientId, route: &Route) {
        self.clients.insert(client, (route.clone(), self.awake));
    }

    /// A replica that cannot take a write falls behind, and is repaired when it can.
    pub fn can_store(&self, lane: Lane, has_payloads: bool) -> bool {
        !(self.replica.store.is_backlogged(lane) || (has_payloads && self.is_out_of_room()))
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.replica.store.oldest_commit().is_some_and(|began| self.since(began) > DISK_STALL)
    }

    pub fn route_to(&self, peer: &Peer) -> Option<Route> {
        let planned = || Some(Route::Dialed(self.map.plan.node(peer.id)?.address.clone()));
        peer.route.clone().or_else(planned)
    }

    pub fn address(&self, to: &Peer, message: PeerMessage) -> Outgoing {
        if to.id == self.id {
            return Outgoing::Loopback(message);
        }
        let message =
            Message::Peer { cluster: self.map.cluster, from: self.id, to: to.id, message };
        self.route_to(to).map_or(Outgoing::Undeliverable, |route| Outgoing::Remote(route, message))
    }

    pub fn emit(&mut self, outgoing: Outgoing) {
        match outgoing {
            Outgoing::Loopback(message) => self.loopback.push_back(message),
            Outgoing::Remote(to, message) => self.post(to, message),
            Outgoing::Undeliverable => {}
        }
    }

    pub fn post(&mut self, to: Route, message: Message) {
        self.effects.push_back(Effect::Send { to, message });
    }

    pub fn send(&mut self, to: NodeId, message: PeerMessage) {
        self.send_to(&to.into(), message);
    }

    pub fn send_to(&mut self, to: &Peer, message: PeerMessage) {
        self.emit(self.address(to, message));
    }

    pub fn send_spare(&mut self, to: NodeId, message: PeerMessage) {
        if let Outgoing::Remote(to, message) = self.address(&to.into(), message) {
            self.effects.push_back(Effect::SendSpare { to, message });
        }
    }

    /// For whoever leads `shard`. The other members ignore it.
    pub fn send_to_members(&mut self, shard: ShardId, message: PeerMessage) {
        let members = self.map.configs.get(usize::from(shard)).map(|config| config.members.clone());
        for member in members.unwrap_or_default() {
            self.send(member, message.clone());
        }
    }

    /// Sends once all that was written to `lane` so far is durable, and every promise too.
    pub fn send_after_sync(&mut self, lane: Lane, to: &Peer, message: PeerMessage) {
        if let Some(outgoing) = self.replica.store.hold(lane, self.address(to, message)) {
            self.emit(outgoing);
        }
    }

    pub fn send_after_promises(&mut self, to: &Peer, message: PeerMessage) {
        self.emit_after_promises(self.address(to, message));
    }

    pub fn emit_after_promises(&mut self, outgoing: Outgoing) {
        if let Some(outgoing) = self.replica.store.hold_for_promises(outgoing) {
            self.emit(outgoing);
        }
    }

    pub fn handle_committed(&mut self, lane: Lane) {
        if lane == Lane::Records
            && let Some(began_at) = self.replica.store.commit_began_at(lane)
        {
            self.merit.note_sync(self.awake, self.since(began_at));
        }
        for outgoing in self.replica.store.finish_commit(lane) {
            self.emit(outgoing);
        }
    }

    pub fn start_commits(&mut self) {
        for lane in [Lane::Records, Lane::Blobs] {
            if let Some(batch) = self.replica.store.start_commit(lane, self.awake) {
                self.effects.push_back(Effect::Commit { lane, batch });
            }
        }
    }
}
