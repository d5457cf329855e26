//! The cluster's state, and changes to its nodes.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;

use super::Client;
use super::calls::failure;
use crate::ids::{BucketId, NodeId, Slot};
use crate::map::{ClusterMap, PLAN_SHARD, PlanChange, is_majority};
use crate::wire::{Answer, NodeReport, Operation, Outcome, Question};
use crate::{Address, ClusterStatus, Error, NodeState, NodeStatus, Result, Space};

const RETRY: Duration = Duration::from_millis(50);

/// What every node said, and the map that they have between them.
struct Census {
    map: ClusterMap,
    nodes: BTreeMap<NodeId, Address>,
    reports: BTreeMap<Address, Option<Box<NodeReport>>>,
}

impl Client {
    /// Asks every node. It works without a majority, and takes a second if a node is down.
    pub async fn status(&self) -> Result<ClusterStatus> {
        Ok(self.census().await?.status())
    }

    /// Room for one copy of the data, as the nodes reported it within the last second. Shards are
    /// spread evenly, so the smallest disk sets the limit.
    pub async fn space(&self) -> Result<Space> {
        self.ready().await?;
        if self.reported_space().is_none() {
            self.census().await?;
        }
        self.reported_space().ok_or(Error::Unavailable)
    }

    /// Gives the node at `address`, started to join this cluster, its share of the shards.
    ///
    /// Returns once that is decided. The shards then move by themselves: see [`Client::status`].
    pub async fn add_node(&self, address: &Address) -> Result<()> {
        let census = self.census().await?;
        let began_at = self.0.runtime.now();
        let report = loop {
            match self.report_of(address).await {
                Some(report) if report.map.is_founded() => break report,
                _ if self.0.runtime.now() - began_at < self.0.options.timeout => {
                    self.0.runtime.sleep(RETRY).await
                }
                Some(_) => {
                    return reject(format!(
                        "{address} has not reached the cluster; check its --join"
                    ));
                }
                None => {
                    return reject(format!(
                        "nothing answers at {address}; start a node there with --join and this cluster's secret"
                    ));
                }
            }
        };
        if !report.map.is_same_cluster(&census.map) {
            return reject(format!(
                "{address} belongs to another cluster; start it on an empty data directory with --join"
            ));
        }
        if census.map.plan.active().any(|node| node == report.node) {
            return Ok(());
        }
        census.require_majorities()?;
        self.change_plan(PlanChange::Add { id: report.node, address: address.clone() }).await
    }

    /// Takes all shards away from the node at `address`, alive or dead, unless that would cost a
    /// shard its majority. Returns once that is decided; the node must stay until they have moved.
    pub async fn remove_node(&self, address: &Address) -> Result<()> {
        let census = self.census().await?;
        let plan = &census.map.plan;
        let mut id = plan.active_at(address).or(plan
            .nodes
            .iter()
            .find(|node| node.address == *address)
            .map(|node| node.id));
        if id.is_none() {
            // It may be known by another of its names.
            id = self.report_of(address).await.map(|report| report.node);
        }
        let Some(node) = id.and_then(|id| plan.node(id)) else {
            return reject(format!(
                "{address} is not a node of this cluster; give its address as the status lists it"
            ));
        };
        if node.leaving {
            return Ok(());
        }
        let change = PlanChange::Remove { id: node.id };
        let next = plan.changed(&change).map_err(Error::Rejected)?;
        census.require_majorities()?;
        let down =
            next.active().find(|&other| !census.is_up(other)).and_then(|other| plan.node(other));
        let safe = next.placement.iter().all(|nodes| is_majority(nodes, |node| census.is_up(node)));
        if let Some(down) = down.filter(|_| census.is_up(node.id) || !safe) {
            return reject(format!(
                "{} is down, so shards would be left short of a majority or of copies; restart or remove it first",
                down.address
            ));
        }
        self.change_plan(change).await
    }

    async fn change_plan(&self, change: PlanChange) -> Result<()> {
        match self
            .call(
                BucketId { shard: PLAN_SHARD, slot: Slot::Control },
                Operation::ChangePlan(change),
            )
            .await?
        {
            Outcome::Done => Ok(()),
            other => Err(failure(other)),
        }
    }

    fn reported_space(&self) -> Option<Space> {
        let routing = &mut self.0.lock().routing;
        let addresses: Vec<_> =
            routing.map.plan.active().filter_map(|node| routing.address_of(node)).collect();
        let spaces: Vec<_> =
            addresses.iter().filter_map(|address| routing.contact(address).space).collect();
        let overall = |of: fn(&Space) -> u64| {
            let least = spaces.iter().map(of).min()?;
            Some(least.saturating_mul(addresses.len() as u64) / routing.map.plan.copies() as u64)
        };
        Some(Space {
            total_bytes: overall(|space| space.total_bytes)?,
            free_bytes: overall(|space| space.free_bytes)?,
        })
    }

    async fn report_of(&self, address: &Address) -> Option<Box<NodeReport>> {
        let Answer::Status(report) = self.ask(address, Question::Status).await? else {
            return None;
        };
        let routing = &mut self.0.lock().routing;
        routing.merge(address, &report.map);
        routing.contact(address).space = Some(report.space);
        Some(report)
    }

    async fn census(&self) -> Result<Census> {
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

fn reject(reason: String) -> Result<()> {
    Err(Error::Rejected(reason))
}

impl Census {
    fn answer_at(&self, address: &Address) -> Option<&NodeReport> {
        self.reports.get(address)?.as_deref()
    }

    fn report(&self, node: NodeId) -> Option<&NodeReport> {
        let answer = self.answer_at(self.nodes.get(&node)?)?;
        (answer.node == node && answer.map.is_same_cluster(&self.map)).then_some(answer)
    }

    fn is_up(&self, node: NodeId) -> bool {
        self.report(node).is_some()
    }

    fn shards_without_majority(&self) -> usize {
        self.map
            .configs
            .iter()
            .filter(|config| !config.can_recover(|node| self.is_up(node)))
            .count()
    }

    fn require_majorities(&self) -> Result<()> {
        match self.shards_without_majority() {
            0 => Ok(()),
            shards => reject(format!(
                "{shards} shards have no majority, and moving them could lose data; bring their nodes back first"
            )),
        }
    }

    fn status(&self) -> ClusterStatus {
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
                    (None, Some(_)) => NodeState::Wiped,
                    (None, None) => NodeState::Down,
                },
                leaving: map.plan.node(id).is_some_and(|node| node.leaving),
                shards_led: report.map_or(0, |report| report.leads.len()),
                shards_held: count(&|shard| map.config(shard).members.contains(&id)),
                buckets_behind: behind.map(|(_, buckets)| buckets).sum(),
                space: report.map(|report| report.space).unwrap_or_default(),
                full: report.is_some_and(|report| report.full),
                disk_stalled: report.is_some_and(|report| report.disk_stalled),
            }
        };
        let mut nodes: Vec<_> = self.nodes.iter().map(node).collect();
        nodes.sort_by(|a, b| a.address.cmp(&b.address));
        ClusterStatus {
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
                map.is_misplaced(shard)
                    || !config.previous.is_empty()
                    || config.members.iter().any(unaware)
            }),
        }
    }
}
