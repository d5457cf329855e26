//! The cluster's state, as its nodes report it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;

use super::Client;
use crate::ids::NodeId;
use crate::map::{ClusterMap, PlannedNode};
use crate::reserve::reserve_bytes;
use crate::wire::{Answer, Health, Levels, NodeReport, OLDEST_PROTOCOL, Question, ScrubReport};
use crate::{
    Address, ClusterStatus, Error, NodeState, NodeStatus, Result, ScrubStatus, Space, Trouble,
};

pub(super) const RETRY: Duration = Duration::from_millis(50);

/// The one release that cannot say which it is.
const FIRST_RELEASE: &str = "0.1.0";

/// What one node said.
pub(super) struct CensusReport {
    pub(super) node: Box<NodeReport>,
    health: Option<Box<Health>>,
}

impl CensusReport {
    pub(super) fn protocol(&self) -> u16 {
        self.health.as_ref().map_or(OLDEST_PROTOCOL, |health| health.speaks)
    }

    pub(super) fn release(&self) -> &str {
        self.health.as_ref().map_or(FIRST_RELEASE, |health| &health.release)
    }

    fn scrub(&self) -> Option<ScrubStatus> {
        let ScrubReport { age, repaired, lost_blobs, differing_buckets, keeps_damaged_files } =
            self.health.as_ref()?.scrub;
        Some(ScrubStatus { age, repaired, lost_blobs, differing_buckets, keeps_damaged_files })
    }
}

/// What every node said, and the map that they have between them.
pub(super) struct Census {
    pub(super) map: ClusterMap,
    nodes: BTreeMap<NodeId, Address>,
    reports: BTreeMap<Address, Option<CensusReport>>,
}

impl Client {
    /// Asks every node. It works without a majority, and takes a second if a node is down.
    pub async fn status(&self) -> Result<ClusterStatus> {
        Ok(self.census().await?.status(self.troubles()))
    }

    /// Room for one copy of the data, as the nodes reported it within the last second: what they
    /// hold and can still take, without their reserves and other programs' files. Shards are spread
    /// evenly, so the smallest disk sets the limit, but for full ones that can be spared.
    pub async fn space(&self) -> Result<Space> {
        self.ready().await?;
        let deadline = self.0.runtime.now() + self.0.options.timeout;
        // Every pong tells it too.
        while self.reported_space().is_none() && self.0.runtime.now() < deadline {
            match self.census().await {
                Err(Error::NeedsSecret) => self.0.runtime.sleep(RETRY).await,
                asked => return asked.and(self.reported_space().ok_or(Error::Unavailable)),
            }
        }
        self.reported_space().ok_or(Error::Unavailable)
    }

    fn reported_space(&self) -> Option<Space> {
        let routing = &mut self.0.lock().routing;
        let addresses: Vec<_> =
            routing.map.plan.active().filter_map(|node| routing.address_of(node)).collect();
        let mut spaces: Vec<_> =
            addresses.iter().filter_map(|address| routing.contact(address).space).collect();
        let has_room = |space: &Space| space.free_bytes >= reserve_bytes(space);
        let unusable = addresses.len() - spaces.iter().filter(|space| has_room(space)).count();
        if unusable <= (routing.map.plan.copies() - 1) / 2 {
            spaces.retain(has_room);
        }
        let (nodes, copies) = (addresses.len() as u64, routing.map.plan.copies() as u64);
        let overall = |of: fn(&Space) -> u64| {
            Some(spaces.iter().map(of).min()?.saturating_mul(nodes) / copies)
        };
        let free_bytes = overall(|space| space.free_bytes.saturating_sub(reserve_bytes(space)))?;
        // A node that is being refilled holds less, and one of version 1 does not say.
        let stored =
            addresses.iter().filter_map(|address| routing.contact(address).stored_bytes).max();
        let total_bytes = match stored {
            Some(stored) => (stored.saturating_mul(nodes) / copies).saturating_add(free_bytes),
            None => overall(|space| space.total_bytes)?,
        };
        Some(Space { total_bytes, free_bytes })
    }

    pub(super) async fn report_of(&self, address: &Address) -> Option<CensusReport> {
        let report = match self.ask(address, Question::Health).await? {
            Answer::Health(node, health) => CensusReport { node, health: Some(health) },
            Answer::Status(node) => CensusReport { node, health: None },
            _ => return None,
        };
        let routing = &mut self.0.lock().routing;
        routing.merge(address, &report.node.map);
        routing.contact(address).space = Some(report.node.space);
        Some(report)
    }

    pub(super) async fn census(&self) -> Result<Census> {
        self.require_secret()?;
        self.ready().await?;
        let began_at = self.0.runtime.now();
        let mut reports = BTreeMap::new();
        // The answers may name nodes that the client had not heard of.
        loop {
            let (map, nodes) = {
                let routing = &self.0.lock().routing;
                (routing.map.clone(), routing.nodes())
            };
            let unasked: Vec<_> =
                nodes.values().filter(|address| !reports.contains_key(*address)).cloned().collect();
            if unasked.is_empty() {
                if reports.values().any(Option::is_some) {
                    return Ok(Census { map, nodes, reports });
                }
                if self.0.runtime.now() - began_at >= self.0.options.timeout {
                    return Err(Error::Unreachable("none of its nodes answers".into()));
                }
                reports.clear();
                self.0.runtime.sleep(RETRY).await;
            }
            let answers =
                join_all(unasked.iter().map(|address| self.report_of(address)).collect::<Vec<_>>())
                    .await;
            reports.extend(unasked.into_iter().zip(answers));
        }
    }
}

impl Census {
    fn answer_at(&self, address: &Address) -> Option<&CensusReport> {
        self.reports.get(address)?.as_ref()
    }

    fn answer_of(&self, node: NodeId) -> Option<&CensusReport> {
        let answer = self.answer_at(self.nodes.get(&node)?)?;
        (answer.node.node == node && answer.node.map.is_same_cluster(&self.map)).then_some(answer)
    }

    fn report(&self, node: NodeId) -> Option<&NodeReport> {
        Some(&self.answer_of(node)?.node)
    }

    /// The highest that any node knows of.
    pub(super) fn level(&self, of: fn(&Levels) -> u16) -> u16 {
        let healths = self.nodes.keys().filter_map(|&node| self.health(node));
        healths.map(|health| of(&health.levels)).max().unwrap_or(OLDEST_PROTOCOL)
    }

    pub(super) fn is_up(&self, node: NodeId) -> bool {
        self.report(node).is_some()
    }

    pub(super) fn shards_without_majority(&self) -> usize {
        self.map
            .configs
            .iter()
            .filter(|config| !config.can_recover(|node| self.is_up(node)))
            .count()
    }

    fn health(&self, node: NodeId) -> Option<&Health> {
        self.answer_of(node)?.health.as_deref()
    }

    /// Whether the node that answers at an address is known to belong elsewhere.
    fn is_astray(&self, answer: &CensusReport) -> bool {
        let NodeReport { node, map, .. } = &*answer.node;
        let is_elsewhere = |planned: &PlannedNode| {
            self.answer_at(&planned.address).is_none_or(|it| !std::ptr::eq(it, answer))
        };
        (map.is_founded() && !map.is_same_cluster(&self.map))
            || self.map.plan.node(*node).is_some_and(is_elsewhere)
    }

    fn heard_clients(&self) -> Option<Vec<u64>> {
        let healths =
            self.nodes.keys().filter(|&&node| self.is_up(node)).map(|&node| self.health(node));
        let healths: Vec<_> = healths.collect::<Option<_>>()?;
        Some(Vec::from_iter(BTreeSet::from_iter(
            healths.iter().flat_map(|it| it.clients.iter().copied()),
        )))
    }

    fn status(&self, own_troubles: Vec<Trouble>) -> ClusterStatus {
        let map = &self.map;
        let leads = self
            .nodes
            .keys()
            .filter_map(|&node| self.report(node))
            .flat_map(|report| &report.leads);
        let led: BTreeMap<_, _> = leads.map(|lead| (lead.shard, &lead.behind)).collect();
        let count =
            |test: &dyn Fn(u16) -> bool| (0..map.shards()).filter(|&shard| test(shard)).count();
        let node = |(&id, address): (&NodeId, &Address)| {
            let report = self.report(id);
            let behind = led.values().copied().flatten().filter(|(node, _)| *node == id);
            NodeStatus {
                id,
                address: address.clone(),
                state: match (report, self.answer_at(address)) {
                    (Some(_), _) => NodeState::Up,
                    (None, Some(other)) if !self.is_astray(other) => NodeState::Wiped,
                    (None, _) => NodeState::Down,
                },
                leaving: map.plan.node(id).is_some_and(|node| node.leaving),
                shards_led: report.map_or(0, |report| report.leads.len()),
                shards_held: count(&|shard| map.config(shard).members.contains(&id)),
                buckets_behind: behind.map(|(_, buckets)| buckets).sum(),
                space: report.map(|report| report.space).unwrap_or_default(),
                full: report.is_some_and(|report| report.full),
                disk_stalled: report.is_some_and(|report| report.disk_stalled),
                version: self.answer_of(id).map(|answer| answer.release().into()),
                protocol: self.answer_of(id).map(CensusReport::protocol),
                scrub: self.answer_of(id).and_then(CensusReport::scrub),
                troubles: self.health(id).map(|health| health.troubles.clone()).unwrap_or_default(),
                activity: self.health(id).map(|health| health.activity),
            }
        };
        let mut nodes: Vec<_> = self.nodes.iter().map(node).collect();
        nodes.sort_by(|a, b| a.address.cmp(&b.address));
        let spare_members = |shard| {
            let members = &map.config(shard).members;
            let is_behind =
                |node| led.get(&shard).is_some_and(|behind| behind.iter().any(|it| it.0 == node));
            let counts = |&&node: &&NodeId| {
                self.report(node).is_some_and(|it| !it.full && !it.disk_stalled) && !is_behind(node)
            };
            members.iter().filter(counts).count().saturating_sub(members.len() / 2 + 1)
        };
        ClusterStatus {
            losses_survived: (0..map.shards()).map(spare_members).min().unwrap_or(0),
            own_troubles,
            heard_clients: self.heard_clients(),
            cluster: map.cluster,
            replicas: map.plan.replicas,
            shards: map.configs.len(),
            nodes,
            leaderless_shards: count(&|shard| !led.contains_key(&shard)),
            shards_without_majority: self.shards_without_majority(),
            degraded_shards: count(&|shard| {
                map.config(shard).members.iter().any(|&member| !self.is_up(member))
                    || led.get(&shard).is_some_and(|behind| !behind.is_empty())
            }),
            moving_shards: count(&|shard| {
                let config = map.config(shard);
                // A member that has not heard of the move's end would still look for the old ones.
                let unaware = |&member| {
                    self.report(member)
                        .is_some_and(|report| config.supersedes(report.map.config(shard)))
                };
                map.is_moving(shard) || config.members.iter().any(unaware)
            }),
            protocol_floor: self.level(|levels| levels.floor),
            protocol_level: self.level(|levels| levels.enabled),
        }
    }
}
