//! How a node finds its cluster, founds one, or takes the place of its wiped former self.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::context::{Context, Outgoing};
use super::leader::Header;
use super::{Effect, Fault, Node, NodeConfig};
use crate::Address;
use crate::ids::{BucketId, ClientId, NodeId, Slot};
use crate::map::{ClusterMap, PLAN_SHARD, Plan, PlanChange};
use crate::path::LinkError;
use crate::wire::{Message, PeerMessage, Pong, Route, Standing};

const SEARCH_INTERVAL: Duration = Duration::from_millis(50);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// A member checks its `--peers` only this long, since they may be outdated for good.
const CHECK_PERIOD: Duration = Duration::from_secs(30);
/// How long an empty node waits for the rest of its `--peers` once one has named a cluster.
const STRAGGLER_PATIENCE: Duration = Duration::from_millis(250);
/// No cluster is founded this soon after another has taken our address for a member's.
const STRANGER_PATIENCE: Duration = Duration::from_secs(2);
const FIRST_COMPLAINT: Duration = Duration::from_secs(5);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);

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
    pub fn new(config: NodeConfig, cx: &Context) -> Self {
        Self {
            config,
            started_at: cx.awake,
            asked_at: Duration::ZERO,
            complains_at: cx.awake + FIRST_COMPLAINT,
            stranger_asked_at: Duration::ZERO,
            cluster_seen_at: None,
            answers: BTreeMap::new(),
        }
    }

    fn standing(&self, cx: &Context) -> Standing {
        let NodeConfig { peers, founder, replicas, .. } = &self.config;
        if cx.map.is_founded() {
            Standing::InCluster(cx.map.cluster)
        } else if *founder {
            Standing::Founding { founders: peers.len(), replicas: *replicas }
        } else {
            Standing::Joining
        }
    }

    fn checks_peers(&self, cx: &Context) -> bool {
        !is_member(cx) || cx.since(self.started_at) <= CHECK_PERIOD
    }

    /// Tells the operator what a node without a cluster is waiting for.
    fn complain_when_due(&mut self, cx: &Context) {
        if cx.map.is_founded() || cx.awake < self.complains_at {
            return;
        }
        self.complains_at = cx.awake + COMPLAINT_INTERVAL;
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
    fn peers_vouch_for(&self, cx: &Context, cluster: u64) -> bool {
        if matches!(&self.config.peers[..], [only] if cx.map.plan.active_at(only).is_some()) {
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
    fn may_enter(&mut self, cx: &Context) -> Result<bool, Fault> {
        let mut inside = self.config.peers.iter().filter_map(|peer| match self.answers.get(peer) {
            Some((_, Standing::InCluster(cluster))) => Some((peer, cluster)),
            _ => None,
        });
        if let Some((first, cluster)) = inside.next()
            && let Some((other, _)) = inside.find(|(_, other)| *other != cluster)
        {
            return Err(Fault::MixedPeers(first.clone(), other.clone()));
        }
        let waited = cx.since(*self.cluster_seen_at.get_or_insert(cx.awake));
        let all_answered = self.config.peers.iter().all(|peer| self.answers.contains_key(peer));
        Ok(all_answered || waited >= STRAGGLER_PATIENCE)
    }

    /// The map to found, once every founder has said that it has no data. One survivor among them
    /// is thus enough to keep wiped nodes from founding an empty cluster.
    fn founding_map(&self, cx: &Context) -> Result<Option<ClusterMap>, String> {
        let NodeConfig { peers, replicas, shards, .. } = &self.config;
        let mut founders = BTreeMap::new();
        for peer in peers {
            let Some((id, standing @ Standing::Founding { .. })) = self.answers.get(peer) else {
                return Ok(None);
            };
            if *standing != self.standing(cx) {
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
        if !founders.contains_key(&cx.id) {
            return Err("none of --peers is this node; add its address there, or use --join".into());
        }
        let is_first = founders.keys().next() == Some(&cx.id);
        let has_listened = cx.since(self.started_at) >= self.config.listens_for
            && cx.since(self.stranger_asked_at) >= STRANGER_PATIENCE;
        let found = || ClusterMap::found(Plan::found(founders, *replicas, *shards));
        Ok((is_first && has_listened).then(found))
    }
}

impl Node {
    pub(super) fn handle_ping(&mut self, route: Route, client: Option<ClientId>) {
        let cx = &mut self.cx;
        if let Some(client) = client {
            cx.hear_client(client, &route);
        }
        let leaders = self.shards.iter().filter_map(|shard| shard.leader());
        let pong = Message::Pong(Pong {
            node: cx.id,
            standing: self.discovery.standing(cx),
            map_digest: cx.map_digest,
            leads: leaders.map(|leader| (leader.shard, leader.ballot)).collect(),
            space: cx.space,
        });
        if cx.map.is_founded() {
            let (newest_seq, stored_bytes) = (self.newest_seq.get(), self.stored_bytes);
            cx.post(route.clone(), Message::Postscript { newest_seq, stored_bytes });
            cx.post(route, pong);
        } else {
            // A cluster must not be founded on an id that a power cut could still erase.
            cx.emit_after_promises(Outgoing::Remote(route, pong));
        }
    }

    /// A node of a cluster that is not ours takes this address for a member's. That matters if we
    /// have no cluster, or founded one alone when that one was out of hearing.
    pub(super) fn handle_stranger(&mut self, route: Route) {
        let (cx, discovery) = (&mut self.cx, &mut self.discovery);
        if cx.map.plan.nodes.len() <= 1 && cx.since(discovery.stranger_asked_at) >= SEARCH_INTERVAL
        {
            discovery.stranger_asked_at = cx.awake;
            cx.post(route, Message::GetMap);
        }
    }

    pub(super) fn handle_foreign_map(&mut self, map: &ClusterMap) {
        let cx = &self.cx;
        // A mere read writes a bucket back, which leaves it a header.
        let has_had_a_commit = |bucket: BucketId| {
            bucket.slot != Slot::Control && cx.replica.decode_header::<Header>(bucket).latest > 0
        };
        if let [alone] = &cx.map.plan.nodes[..]
            && alone.id == cx.id
            && map.plan.active_at(&alone.address).is_some()
        {
            cx.replica.store.fail(Fault::Supplanted {
                ours: cx.map.cluster,
                theirs: map.cluster,
                peers: map.current_nodes().map(|node| node.address.clone()).collect(),
                is_used: cx.replica.buckets().any(has_had_a_commit),
            });
        }
    }

    pub(super) fn discover(&mut self) {
        let (cx, discovery) = (&mut self.cx, &mut self.discovery);
        let interval = if cx.map.is_founded() { CHECK_INTERVAL } else { SEARCH_INTERVAL };
        if cx.since(discovery.asked_at) < interval {
            return;
        }
        discovery.asked_at = cx.awake;
        discovery.complain_when_due(cx);
        // Heartbeats carry the map only between nodes that share a shard, and those need not link
        // the whole cluster.
        let others = cx.map.plan.nodes.iter().filter(|node| !node.leaving && node.id != cx.id);
        if let Some(other) = cx.random.choice(others.collect::<Vec<_>>()) {
            cx.post(Route::Dialed(other.address.clone()), Message::Ping { client: None });
        }
        // The answer may show that its name leads to another node.
        let silent = Vec::from_iter(cx.liveness.neighbours().filter(|&node| cx.is_gone(node)));
        if let Some(node) = cx.random.choice(silent).and_then(|node| cx.map.plan.node(node)) {
            cx.post(Route::Dialed(node.address.clone()), Message::Ping { client: None });
        }
        if !discovery.checks_peers(cx) {
            return;
        }
        let is_member = is_member(cx);
        // An outsider may be sitting at a member's address, and finds out by getting its own ping.
        let planned = cx.map.plan.nodes.iter().filter(|node| !is_member && !node.leaving);
        let addresses: BTreeSet<_> =
            planned.map(|node| &node.address).chain(&discovery.config.peers).cloned().collect();
        for address in addresses {
            cx.post(Route::Dialed(address), Message::Ping { client: None });
        }
    }

    pub(super) fn handle_pong(&mut self, route: Route, pong: Pong) {
        let Route::Dialed(address) = route.clone() else { return };
        if let Some(reason) = pong.misdirection(&self.cx.map, &address) {
            self.handle_link_failure(&address, &LinkError::Misnamed(reason));
            self.cx.effects.push_back(Effect::Redial(address.clone()));
        }
        let (cx, discovery) = (&mut self.cx, &mut self.discovery);
        discovery.answers.insert(address.clone(), (pong.node, pong.standing));
        match pong.standing {
            Standing::InCluster(_) if !cx.map.is_founded() => match discovery.may_enter(cx) {
                Ok(true) => cx.post(route, Message::GetMap),
                Ok(false) => {}
                Err(fault) => cx.replica.store.fail(fault),
            },
            Standing::InCluster(theirs)
                if theirs != cx.map.cluster
                    && discovery.checks_peers(cx)
                    && discovery.peers_vouch_for(cx, theirs) =>
            {
                cx.replica.store.fail(Fault::ForeignCluster { ours: cx.map.cluster, theirs });
            }
            Standing::InCluster(theirs) if theirs != cx.map.cluster => {}
            Standing::InCluster(_) if pong.node == cx.id => claim_address(cx, address),
            Standing::InCluster(_) if pong.map_digest != cx.map_digest => {
                cx.post(route, Message::GetMap)
            }
            Standing::Founding { .. } if !cx.map.is_founded() && discovery.config.founder => {
                match discovery.founding_map(cx) {
                    Ok(Some(map)) => self.merge_map(map),
                    Ok(None) => {}
                    Err(reason) => cx.replica.store.fail(Fault::Founding(reason)),
                }
            }
            _ => {}
        }
    }
}

fn is_member(cx: &Context) -> bool {
    cx.map.plan.active().any(|node| node == cx.id)
}

fn claim_address(cx: &mut Context, address: Address) {
    let plan = &cx.map.plan;
    let change = match (plan.node(cx.id), plan.active_at(&address)) {
        (None, Some(old)) => PlanChange::Replace { old, new: cx.id },
        // It ran once without its disk, and so replaced itself.
        (Some(own), Some(_)) if own.leaving && own.address == address => {
            PlanChange::Reinstate { id: cx.id, epoch: plan.epoch }
        }
        // A lone node may be served from anywhere, as when an embedded mount's data is grown.
        (Some(_), None) if plan.active().eq([cx.id]) => PlanChange::Add { id: cx.id, address },
        _ => return,
    };
    cx.send_to_members(PLAN_SHARD, PeerMessage::ChangePlan(change));
}
