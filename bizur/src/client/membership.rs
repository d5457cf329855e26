//! Adding and removing nodes.

use super::Client;
use super::calls::failure;
use super::census::{Census, RETRY};
use crate::ids::{BucketId, Slot};
use crate::map::{PLAN_SHARD, PlanChange, is_majority};
use crate::wire::{Operation, Outcome};
use crate::{Address, Error, Result};

impl Client {
    /// Gives the node at `address`, started to join this cluster, its share of the shards.
    ///
    /// Returns once that is decided. The shards then move by themselves: see [`Client::status`].
    pub async fn add_node(&self, address: &Address) -> Result<()> {
        let census = self.census().await?;
        let members = || census.map.plan.nodes.iter().filter(|node| !node.leaving);
        if address.is_loopback() && !members().all(|node| node.address.is_loopback()) {
            return reject(format!(
                "on each node {address} means that node itself; give the name by which the others reach it"
            ));
        }
        let began_at = self.0.runtime.now();
        let report = loop {
            match self.report_of(address).await {
                Some(report) if report.node.map.is_founded() => break report,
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
        if report.protocol() < census.level(|levels| levels.floor) {
            return reject(format!(
                "{address} runs version {}, which is too old for this cluster; upgrade it first",
                report.release()
            ));
        }
        let report = report.node;
        if !report.map.is_same_cluster(&census.map) {
            return reject(format!(
                "{address} belongs to another cluster; start it on an empty data directory with --join"
            ));
        }
        match members().find(|node| node.id == report.node) {
            Some(member) if member.address == *address => return Ok(()),
            Some(member) => {
                return reject(format!(
                    "{address} has the data directory of {}, or a copy of it; a new node needs an empty one",
                    member.address
                ));
            }
            None => {}
        }
        require_majorities(&census)?;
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
            id = self.report_of(address).await.map(|report| report.node.node);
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
        require_majorities(&census)?;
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
}

fn reject(reason: String) -> Result<()> {
    Err(Error::Rejected(reason))
}

fn require_majorities(census: &Census) -> Result<()> {
    match census.shards_without_majority() {
        0 => Ok(()),
        shards => reject(format!(
            "{shards} shards have no majority, and moving them could lose data; bring their nodes back first"
        )),
    }
}
