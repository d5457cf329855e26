//! What a client knows of the cluster: the map, who leads what, and who answers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Network;
use super::contact::{Detour, NodeContact};
use crate::awake::AwakeClock;
use crate::ids::{Ballot, ClientId, NodeId, ShardId};
use crate::map::ClusterMap;
use crate::path::ConnectionFailure;
use crate::timers::{CLIENT_IDLE_TICK, ROLL_CALL};
use crate::wire::{Leg, Message, Pong, Relayed, Session, Standing};
use crate::{Address, Error, Trouble};

const SEARCH: Duration = Duration::from_millis(100);
const MAP_INTERVAL: Duration = Duration::from_millis(50);
/// How long a new client waits for the rest of its seeds, once most or just some have answered.
const STRAGGLERS: Duration = Duration::from_millis(250);
const STRAGGLING_MAJORITY: Duration = Duration::from_secs(1);

pub struct Routing {
    network: Arc<dyn Network>,
    seeds: Vec<Address>,
    client: ClientId,
    /// Set while the client caches.
    lease_holder: Option<ClientId>,
    /// Relays are tried in turn.
    relay_turn: usize,
    pub map: ClusterMap,
    map_digest: u64,
    map_asked_at: Duration,
    roll_called_at: Duration,
    leaders: Vec<Option<(Ballot, Address)>>,
    contacts: FxHashMap<Address, NodeContact>,
    /// Calls time out on this clock.
    pub awake: Duration,
    clock: AwakeClock,
}

impl Routing {
    pub fn new(
        seeds: &[Address],
        network: Arc<dyn Network>,
        (client, caches): (ClientId, bool),
        now: Duration,
    ) -> Self {
        let mut clock = AwakeClock::new(now, 2 * CLIENT_IDLE_TICK);
        Self {
            network,
            seeds: seeds.to_vec(),
            client,
            lease_holder: caches.then_some(client),
            relay_turn: 0,
            map: ClusterMap::default(),
            map_digest: 0,
            map_asked_at: Duration::ZERO,
            roll_called_at: Duration::ZERO,
            leaders: Vec::new(),
            contacts: FxHashMap::default(),
            awake: clock.advance(now),
            clock,
        }
    }

    pub fn advance(&mut self, now: Duration) {
        self.awake = self.clock.advance(now);
    }

    pub fn since(&self, awake: Duration) -> Duration {
        self.awake.saturating_sub(awake)
    }

    pub fn send(&self, to: &Address, message: Message) {
        match self.contacts.get(to).and_then(NodeContact::relay) {
            Some(relay) => self.send_through(relay, to, &message),
            None => self.network.send(to, message),
        }
    }

    fn send_through(&self, relay: &Address, to: &Address, message: &Message) {
        // One that is leaving still serves until its shards have moved.
        let leaving = || self.map.plan.nodes.iter().rfind(|it| it.address == *to).map(|it| it.id);
        if let Some(node) = self.map.plan.active_at(to).or_else(leaving) {
            self.network.send(relay, Relayed::wrap(self.client, node, Leg::ToRelay, message));
        }
    }

    pub fn network(&self) -> Arc<dyn Network> {
        self.network.clone()
    }

    pub fn take_pause(&mut self) -> Duration {
        self.clock.take_pause()
    }

    pub fn is_current(&self, node: &Address) -> bool {
        self.contacts.get(node).is_some_and(|contact| contact.is_current)
    }

    pub fn round_trip(&self, node: &Address) -> Duration {
        let Some(contact) = self.contacts.get(node) else { return Duration::ZERO };
        let relay = contact.relay().and_then(|relay| self.contacts.get(relay));
        relay.map_or(contact.round_trip(), |relay| 2 * relay.round_trip())
    }

    /// To the shard's leader, if that is known.
    pub fn round_trip_in(&self, shard: ShardId) -> Duration {
        self.leader(shard).map_or(Duration::ZERO, |(_, leader)| self.round_trip(leader))
    }

    /// To the shard's farthest member. That also tells how far they may be from each other.
    pub fn span_of(&self, shard: ShardId) -> Duration {
        let nodes = self.map.involved(shard).filter_map(|node| self.map.plan.node(node));
        nodes.map(|node| self.round_trip(&node.address)).max().unwrap_or_default()
    }

    /// What is wrong with the paths to the nodes, or to the seeds while those are all that is known.
    pub fn troubles(&self) -> Vec<Trouble> {
        let active = self.map.plan.nodes.iter().filter(|node| !node.leaving);
        let seeds = self.seeds.iter().filter(|_| !self.map.is_founded());
        let addresses = BTreeSet::from_iter(active.map(|node| &node.address).chain(seeds));
        addresses
            .into_iter()
            .filter_map(|it| self.contacts.get(it)?.trouble(self.awake, it))
            .collect()
    }

    pub fn contact(&mut self, address: &Address) -> &mut NodeContact {
        self.contacts.entry(address.clone()).or_default()
    }

    pub fn leader(&self, shard: ShardId) -> Option<&(Ballot, Address)> {
        self.leaders.get(usize::from(shard))?.as_ref()
    }

    pub fn address_of(&self, node: NodeId) -> Option<Address> {
        self.map.plan.node(node).map(|node| node.address.clone())
    }

    /// The nodes that hold a shard or should.
    pub fn nodes(&self) -> BTreeMap<NodeId, Address> {
        self.map.current_nodes().map(|node| (node.id, node.address.clone())).collect()
    }

    pub fn group_by_leader(
        &self,
        sessions: Vec<(ShardId, Session)>,
    ) -> BTreeMap<Address, Vec<(ShardId, Session)>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (shard, session) in sessions {
            if let Some((_, leader)) = self.leader(shard) {
                groups.entry(leader.clone()).or_default().push((shard, session));
            }
        }
        groups
    }

    pub fn ping(&mut self, address: &Address) {
        let (awake, round_trip) = (self.awake, self.round_trip(address));
        let Some(detour) = self.contact(address).ping(awake, round_trip) else { return };
        // Recalls come by the way of the last ping that named the client.
        let (named, nameless) =
            (Message::Ping { client: self.lease_holder }, Message::Ping { client: None });
        match detour {
            Detour::None => self.network.send(address, named),
            Detour::Known(relay) => {
                self.network.send(address, nameless);
                self.send_through(&relay, address, &named);
            }
            Detour::Sought => {
                self.network.send(address, named);
                self.next_relay().inspect(|relay| self.send_through(relay, address, &nameless));
            }
        }
    }

    fn next_relay(&mut self) -> Option<Address> {
        let works =
            |it: &&Address| self.contacts.get(*it).is_some_and(|it| it.can_relay(self.awake));
        let active = self.map.plan.nodes.iter().filter(|node| !node.leaving);
        let relays = Vec::from_iter(active.map(|node| &node.address).filter(works));
        let relay = relays[self.relay_turn.checked_rem(relays.len())?].clone();
        self.relay_turn += 1;
        Some(relay)
    }

    /// Asks everybody who might lead the shard whether they do.
    pub fn probe(&mut self, shard: ShardId) {
        let addresses: Vec<_> =
            self.map.involved(shard).filter_map(|node| self.address_of(node)).collect();
        addresses.iter().for_each(|address| self.ping(address));
    }

    pub fn tick(&mut self) {
        for (address, contact) in &mut self.contacts {
            contact.note_path(self.network.path(address));
        }
        let lost =
            self.contacts.values().all(|contact| self.since(contact.heard_at) > 2 * ROLL_CALL);
        let interval = if lost || !self.map.is_founded() { SEARCH } else { ROLL_CALL };
        if self.since(self.roll_called_at) < interval {
            return;
        }
        self.roll_called_at = self.awake;
        let seeds = if interval == SEARCH { self.seeds.clone() } else { Vec::new() };
        self.nodes().values().chain(&seeds).for_each(|address| self.ping(address));
    }

    /// `through` is the node that relayed it. Returns whether any shard has a new leader.
    pub fn handle_pong(&mut self, from: &Address, through: Option<&Address>, pong: Pong) -> bool {
        let misdirection = pong.misdirection(&self.map, from);
        let contact = self.contact(from);
        contact.standing = Some(pong.standing);
        contact.is_current = std::mem::take(&mut contact.has_postscript) && misdirection.is_none();
        if let Some(reason) = misdirection {
            self.note_failure(from, ConnectionFailure::Misnamed(reason));
            self.network.redial(from);
            return false;
        }
        let awake = self.awake;
        self.contact(from).note_pong(awake, through);
        let Standing::InCluster(cluster) = pong.standing else {
            self.note_failure(
                from,
                ConnectionFailure::Unreachable("it is waiting for the other nodes".into()),
            );
            return false;
        };
        if self.map.is_founded() && cluster != self.map.cluster {
            return false;
        }
        self.hear(from).space = Some(pong.space);
        self.ask_for_map(from, pong.map_digest);
        let (mut changed, is_planned) = (false, self.map.plan.active_at(from) == Some(pong.node));
        for (shard, ballot) in pong.leads {
            if let Some(leader) = self.leaders.get_mut(usize::from(shard))
                && leader.as_ref().is_none_or(|(known, at)| {
                    *known < ballot || (*known == ballot && at != from && is_planned)
                })
            {
                *leader = Some((ballot, from.clone()));
                changed = true;
            }
        }
        changed
    }

    fn ask_for_map(&mut self, node: &Address, its_digest: u64) {
        let is_due = self.since(self.map_asked_at) >= MAP_INTERVAL + self.round_trip(node);
        if its_digest != self.map_digest && is_due {
            self.map_asked_at = self.awake;
            self.send(node, Message::GetMap);
        }
    }

    pub fn hear(&mut self, from: &Address) -> &mut NodeContact {
        let awake = self.awake;
        let contact = self.contact(from);
        (contact.heard_at, contact.suspect) = (awake, false);
        contact
    }

    /// The first cluster that a client meets is its only one.
    pub fn merge(&mut self, from: &Address, map: &ClusterMap) {
        let (first, epoch) = (!self.map.is_founded(), self.map.plan.epoch);
        if !map.is_well_formed() || !(first || self.map.is_same_cluster(map)) {
            return;
        }
        if first {
            self.map = map.clone();
            self.leaders.resize(map.configs.len(), None);
        } else if map.plan.epoch > epoch {
            self.map.plan = map.plan.clone();
        }
        for (ours, theirs) in self.map.configs.iter_mut().zip(&map.configs) {
            if theirs.supersedes(ours) {
                *ours = theirs.clone();
            }
        }
        self.map_digest = self.map.digest();
        if self.map.plan.epoch > epoch {
            // The sender too: a lone node may not have put its new address in the map yet.
            let addresses: BTreeSet<_> = self.nodes().into_values().chain([from.clone()]).collect();
            for address in addresses {
                self.send(&address, Message::Ping { client: self.lease_holder });
            }
        }
    }

    /// Returns whether the client was caching.
    pub fn stop_caching(&mut self) -> bool {
        self.lease_holder.take().is_some()
    }

    pub fn note_failure(&mut self, address: &Address, error: ConnectionFailure) {
        self.contact(address).note_failure(error);
    }

    /// How long after its first map a client should still wait for its seeds, so that it does not
    /// take whichever cluster answers first.
    pub fn patience_for_seeds(&self) -> Result<Duration, Error> {
        let standing = |seed| self.contacts.get(seed)?.standing;
        let named = Vec::from_iter(self.seeds.iter().filter_map(|seed| match standing(seed)? {
            Standing::InCluster(cluster) => Some((seed, cluster)),
            _ => None,
        }));
        if let Some(((one, ours), rest)) = named.split_first()
            && let Some((other, theirs)) = rest.iter().find(|(_, cluster)| cluster != ours)
        {
            return Err(Error::Rejected(format!(
                "{one} is in cluster {ours:016x}, but {other} is in cluster {theirs:016x}; \
                 name the nodes of only one"
            )));
        }
        Ok(match named.len() {
            _ if self.seeds.iter().all(|seed| standing(seed).is_some()) => Duration::ZERO,
            count if count > self.seeds.len() / 2 => STRAGGLERS,
            _ => STRAGGLING_MAJORITY,
        })
    }

    pub fn why_unready(&self) -> Error {
        let mut reasons = Vec::new();
        for seed in &self.seeds {
            match self.contacts.get(seed).and_then(|contact| contact.problem.as_ref()) {
                Some(ConnectionFailure::WrongSecret) => return Error::WrongSecret(seed.clone()),
                Some(ConnectionFailure::Incompatible(reason)) => {
                    return Error::Incompatible(reason.clone());
                }
                Some(
                    ConnectionFailure::Unreachable(reason) | ConnectionFailure::Misnamed(reason),
                ) => reasons.push(format!("{seed}: {reason}")),
                None => reasons.push(format!("{seed}: no answer")),
            }
        }
        Error::Unreachable(reasons.join("; "))
    }
}
