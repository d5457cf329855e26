//! What a client knows of the cluster: the map, who leads what, and who answers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{IDLE_TICK, LinkError, Network};
use crate::awake::AwakeClock;
use crate::ids::{Ballot, ClientId, NodeId, ShardId};
use crate::map::ClusterMap;
use crate::wire::{Message, Pong, Session, Standing};
use crate::{Address, Error, Space};

/// Keeps the map fresh, and leaves every node a way to recall this client's leases.
const ROLL_CALL: Duration = Duration::from_secs(1);
const SEARCH: Duration = Duration::from_millis(100);
const PROBE: Duration = Duration::from_millis(8);
const MAP_INTERVAL: Duration = Duration::from_millis(50);
/// How long a new client waits for the rest of its seeds, once most or just some have answered.
const STRAGGLERS: Duration = Duration::from_millis(250);
const STRAGGLING_MAJORITY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Contact {
    pub heard_at: Duration,
    /// It left a question unanswered and has been silent since.
    pub suspect: bool,
    pub space: Option<Space>,
    standing: Option<Standing>,
    pinged_at: Duration,
    problem: Option<LinkError>,
}

pub struct Routing {
    network: Arc<dyn Network>,
    seeds: Vec<Address>,
    /// Set while the client caches.
    lease_holder: Option<ClientId>,
    pub map: ClusterMap,
    map_digest: u64,
    map_asked_at: Duration,
    roll_called_at: Duration,
    leaders: Vec<Option<(Ballot, Address)>>,
    contacts: FxHashMap<Address, Contact>,
    /// Calls time out on this clock.
    pub awake: Duration,
    clock: AwakeClock,
}

impl Routing {
    pub fn new(
        seeds: &[Address],
        network: Arc<dyn Network>,
        lease_holder: Option<ClientId>,
        now: Duration,
    ) -> Self {
        let mut clock = AwakeClock::new(now, 2 * IDLE_TICK);
        Self {
            network,
            seeds: seeds.to_vec(),
            lease_holder,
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
        self.network.send(to, message);
    }

    pub fn contact(&mut self, address: &Address) -> &mut Contact {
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
        let awake = self.awake;
        let contact = self.contact(address);
        if awake - contact.pinged_at >= PROBE {
            contact.pinged_at = awake;
            self.send(address, Message::Ping { client: self.lease_holder });
        }
    }

    /// Asks everybody who might lead the shard whether they do.
    pub fn probe(&mut self, shard: ShardId) {
        let addresses: Vec<_> =
            self.map.involved(shard).filter_map(|node| self.address_of(node)).collect();
        addresses.iter().for_each(|address| self.ping(address));
    }

    pub fn tick(&mut self) {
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

    /// Returns whether any shard has a new leader.
    pub fn handle_pong(&mut self, from: &Address, pong: Pong) -> bool {
        self.contact(from).standing = Some(pong.standing);
        let Standing::InCluster(cluster) = pong.standing else {
            self.note_failure(
                from,
                LinkError::Unreachable("it is waiting for the other nodes".into()),
            );
            return false;
        };
        if self.map.is_founded() && cluster != self.map.cluster {
            return false;
        }
        self.hear(from).space = Some(pong.space);
        if pong.map_digest != self.map_digest && self.since(self.map_asked_at) >= MAP_INTERVAL {
            self.map_asked_at = self.awake;
            self.send(from, Message::GetMap);
        }
        let mut changed = false;
        for (shard, ballot) in pong.leads {
            if let Some(leader) = self.leaders.get_mut(usize::from(shard))
                && leader.as_ref().is_none_or(|(known, _)| *known < ballot)
            {
                *leader = Some((ballot, from.clone()));
                changed = true;
            }
        }
        changed
    }

    pub fn hear(&mut self, from: &Address) -> &mut Contact {
        let awake = self.awake;
        let contact = self.contact(from);
        (contact.heard_at, contact.suspect, contact.problem) = (awake, false, None);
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

    pub fn note_failure(&mut self, address: &Address, error: LinkError) {
        let problem = &mut self.contact(address).problem;
        // Between two refused handshakes a link looks merely unreachable.
        if !matches!(
            (&problem, &error),
            (Some(LinkError::WrongSecret | LinkError::Incompatible(_)), LinkError::Unreachable(_))
        ) {
            *problem = Some(error);
        }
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
                Some(LinkError::WrongSecret) => return Error::WrongSecret(seed.clone()),
                Some(LinkError::Incompatible(reason)) => {
                    return Error::Incompatible(reason.clone());
                }
                Some(LinkError::Unreachable(reason)) => reasons.push(format!("{seed}: {reason}")),
                None => reasons.push(format!("{seed}: no answer")),
            }
        }
        Error::Unreachable(reasons.join("; "))
    }
}
