//! How a node finds its cluster, founds one, or takes the place of its wiped former self.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::fault::Fault;
use super::header::Header;
use super::outbox::Outbox;
use super::replica::Replica;
use super::view::View;
use crate::Address;
use crate::ids::{BucketId, NodeId, Slot};
use crate::map::{ClusterMap, PLAN_SHARD, Plan, PlanChange};
use crate::timers::STRANGER_PATIENCE;
use crate::wire::{Message, PeerMessage, Pong, Route, Standing};

const SEARCH_INTERVAL: Duration = Duration::from_millis(50);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// A member checks its `--peers` only this long, since they may be outdated for good.
const CHECK_PERIOD: Duration = Duration::from_secs(30);
/// How long an empty node waits for the rest of its `--peers` once one has named a cluster.
const STRAGGLER_PATIENCE: Duration = Duration::from_millis(250);
const FIRST_COMPLAINT: Duration = Duration::from_secs(5);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);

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

pub struct Discovery {
    config: NodeConfig,
    started_at: Duration,
    asked_at: Duration,
    complains_at: Duration,
    /// When a member of a cluster that is not ours was last asked about it.
    stranger_asked_at: Duration,
    cluster_seen_at: Option<Duration>,
    answers: BTreeMap<Address, (NodeId, Standing)>,
}

impl Discovery {
    pub fn new(config: NodeConfig, view: &View) -> Self {
        Self {
            config,
            started_at: view.awake(),
            asked_at: Duration::ZERO,
            complains_at: view.awake() + FIRST_COMPLAINT,
            stranger_asked_at: Duration::ZERO,
            cluster_seen_at: None,
            answers: BTreeMap::new(),
        }
    }

    pub fn standing(&self, view: &View) -> Standing {
        let NodeConfig { peers, founder, replicas, .. } = &self.config;
        if view.map().is_founded() {
            Standing::InCluster(view.map().cluster)
        } else if *founder {
            Standing::Founding { founders: peers.len(), replicas: *replicas }
        } else {
            Standing::Joining
        }
    }

    fn checks_peers(&self, view: &View) -> bool {
        !view.is_active() || view.since(self.started_at) <= CHECK_PERIOD
    }

    /// Tells the operator what a node without a cluster is waiting for.
    fn complain_when_due(&mut self, view: &View) {
        if view.map().is_founded() || view.awake() < self.complains_at {
            return;
        }
        self.complains_at = view.awake() + COMPLAINT_INTERVAL;
        let is_ready = |peer: &&Address| {
            matches!(self.answers.get(*peer), Some((_, Standing::Founding { .. })))
        };
        let awaited = self.config.peers.iter().filter(|peer| !is_ready(peer));
        let awaited = Vec::from_iter(awaited.map(Address::as_str)).join(", ");
        let awaited = if awaited.is_empty() { "the founders to meet" } else { &awaited };
        tracing::warn!(
            "in no cluster yet: waiting for {awaited}; check those nodes and their UDP ports"
        );
    }

    /// Whether the `--peers` show that our data is not meant for their cluster. One of our own
    /// members alone does not: it has more likely lost its disk and founded another.
    fn peers_vouch_for(&self, view: &View, cluster: u64) -> bool {
        if matches!(&self.config.peers[..], [only] if view.map().plan.active_at(only).is_some()) {
            return false;
        }
        let inside = |peer: &&Address| {
            self.answers
                .get(peer)
                .is_some_and(|(_, standing)| *standing == Standing::InCluster(cluster))
        };
        self.config.peers.iter().filter(inside).count() > self.config.peers.len() / 2
    }

    /// Whether an empty node has heard enough of its `--peers` to enter the cluster that they name.
    fn may_enter(&mut self, view: &View) -> Result<bool, Fault> {
        let mut inside = self.config.peers.iter().filter_map(|peer| match self.answers.get(peer) {
            Some((_, Standing::InCluster(cluster))) => Some((peer, cluster)),
            _ => None,
        });
        if let Some((first, cluster)) = inside.next()
            && let Some((other, _)) = inside.find(|(_, other)| *other != cluster)
        {
            return Err(Fault::MixedPeers(first.clone(), other.clone()));
        }
        let waited = view.since(*self.cluster_seen_at.get_or_insert(view.awake()));
        let all_answered = self.config.peers.iter().all(|peer| self.answers.contains_key(peer));
        Ok(all_answered || waited >= STRAGGLER_PATIENCE)
    }

    /// The map to found, once every founder has said that it has no data. One survivor among them
    /// is thus enough to keep wiped nodes from founding an empty cluster.
    fn founding_map(&self, view: &View) -> Result<Option<ClusterMap>, String> {
        let NodeConfig { peers, replicas, shards, .. } = &self.config;
        let mut founders = BTreeMap::new();
        for peer in peers {
            let Some((id, standing @ Standing::Founding { .. })) = self.answers.get(peer) else {
                return Ok(None);
            };
            if *standing != self.standing(view) {
                return Err(format!(
                    "{peer} was given other --peers or --replicas; give all founders the same"
                ));
            }
            if let Some(twin) = founders.insert(*id, peer.clone()) {
                return Err(format!(
                    "{twin} and {peer} are the same node; list each node once in --peers"
                ));
            }
        }
        if !founders.contains_key(&view.id()) {
            return Err("none of --peers is this node; add its address there, or use --join".into());
        }
        let is_first = founders.keys().next() == Some(&view.id());
        let has_listened = view.since(self.started_at) >= self.config.listens_for
            && view.since(self.stranger_asked_at) >= STRANGER_PATIENCE;
        let found = || ClusterMap::found(Plan::found(founders, *replicas, *shards));
        Ok((is_first && has_listened).then(found))
    }

    /// A node of a cluster that is not ours takes this address for a member's. That matters if we
    /// have no cluster, or founded one alone when that one was out of hearing.
    pub fn handle_stranger(&mut self, view: &View, outbox: &mut Outbox, route: Route) {
        if view.map().plan.nodes.len() <= 1 && view.since(self.stranger_asked_at) >= SEARCH_INTERVAL
        {
            self.stranger_asked_at = view.awake();
            outbox.post(route, Message::GetMap);
        }
    }

    pub fn tick(&mut self, view: &View, outbox: &mut Outbox) {
        let interval = if view.map().is_founded() { CHECK_INTERVAL } else { SEARCH_INTERVAL };
        if view.since(self.asked_at) < interval {
            return;
        }
        self.asked_at = view.awake();
        self.complain_when_due(view);
        let plan = &view.map().plan;
        let mut ping = |address: &Address| {
            outbox.post(Route::Dialed(address.clone()), Message::Ping { client: None })
        };
        // Heartbeats carry the map only between nodes that share a shard, and those need not link
        // the whole cluster.
        let others = plan.nodes.iter().filter(|node| !node.leaving && node.id != view.id());
        if let Some(other) = view.random().choice(Vec::from_iter(others)) {
            ping(&other.address);
        }
        // The answer may show that its name leads to another node.
        let silent = view.liveness().neighbours().filter(|&node| view.is_gone(node));
        if let Some(node) =
            view.random().choice(Vec::from_iter(silent)).and_then(|id| plan.node(id))
        {
            ping(&node.address);
        }
        if !self.checks_peers(view) {
            return;
        }
        // An outsider may be sitting at a member's address, and finds out by getting its own ping.
        let is_outsider = !view.is_active();
        let planned = plan.nodes.iter().filter(|node| is_outsider && !node.leaving);
        let addresses = planned.map(|node| &node.address).chain(&self.config.peers);
        BTreeSet::from_iter(addresses).into_iter().for_each(ping);
    }

    /// Returns the map of a cluster that this node is to found.
    pub fn handle_pong(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        address: Address,
        pong: Pong,
    ) -> Result<Option<ClusterMap>, Fault> {
        let (ours, is_founded) = (view.map().cluster, view.map().is_founded());
        self.answers.insert(address.clone(), (pong.node, pong.standing));
        match pong.standing {
            Standing::InCluster(_) if !is_founded && self.may_enter(view)? => {
                outbox.post(Route::Dialed(address), Message::GetMap)
            }
            Standing::InCluster(_) if !is_founded => {}
            Standing::InCluster(theirs)
                if theirs != ours
                    && self.checks_peers(view)
                    && self.peers_vouch_for(view, theirs) =>
            {
                return Err(Fault::ForeignCluster { ours, theirs });
            }
            Standing::InCluster(theirs) if theirs != ours => {}
            Standing::InCluster(_) if pong.node == view.id() => {
                claim_address(view, outbox, address)
            }
            Standing::InCluster(_) if pong.map_digest != view.map_digest() => {
                outbox.post(Route::Dialed(address), Message::GetMap)
            }
            Standing::Founding { .. } if !is_founded && self.config.founder => {
                return self.founding_map(view).map_err(Fault::Founding);
            }
            _ => {}
        }
        Ok(None)
    }
}

/// Fails if this node founded its cluster alone, at the address of a member of that other one.
pub fn check_foreign_map(view: &View, replica: &Replica, map: &ClusterMap) -> Result<(), Fault> {
    // A mere read writes a bucket back, which leaves it a header.
    let has_had_a_commit = |bucket: BucketId| {
        bucket.slot != Slot::Control && replica.decode_header::<Header>(bucket).latest > 0
    };
    if let [alone] = &view.map().plan.nodes[..]
        && alone.id == view.id()
        && map.plan.active_at(&alone.address).is_some()
    {
        return Err(Fault::Supplanted {
            ours: view.map().cluster,
            theirs: map.cluster,
            peers: map.current_nodes().map(|node| node.address.clone()).collect(),
            is_used: replica.buckets().any(has_had_a_commit),
        });
    }
    Ok(())
}

fn claim_address(view: &View, outbox: &mut Outbox, address: Address) {
    let (id, plan) = (view.id(), &view.map().plan);
    let change = match (plan.node(id), plan.active_at(&address)) {
        (None, Some(old)) => PlanChange::Replace { old, new: id },
        // It ran once without its disk, and so replaced itself.
        (Some(own), Some(_)) if own.leaving && own.address == address => {
            PlanChange::Reinstate { id, epoch: plan.epoch }
        }
        // A lone node may be served from anywhere, as when an embedded mount's data is grown.
        (Some(_), None) if plan.active().eq([id]) => PlanChange::Add { id, address },
        _ => return,
    };
    outbox.send_to_members(view, PLAN_SHARD, PeerMessage::ChangePlan(change));
}
