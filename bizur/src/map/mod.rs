//! The shard map: where each shard is, and where it should be.
//!
//! Everything in a map was once committed in a control bucket, so any two merge by taking the
//! later of each part, and a stale map costs only a detour.

mod plan;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

pub use self::plan::{Plan, PlanChange, PlannedNode};
use crate::codec::encode;
use crate::ids::{NodeId, ShardId};

/// The shard whose control bucket holds the plan.
pub const PLAN_SHARD: ShardId = 0;

/// One Bizur instance of a shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    pub instance: u64,
    /// The plan that asked for these members. An older plan must not move the shard back.
    pub plan_epoch: u64,
    pub members: Vec<NodeId>,
    /// The sealed predecessor's members, until every bucket has been copied from them.
    pub previous: Vec<NodeId>,
}

impl Config {
    pub fn supersedes(&self, other: &Self) -> bool {
        self.rank() > other.rank()
    }

    fn rank(&self) -> (u64, bool) {
        (self.instance, self.previous.is_empty())
    }

    pub fn has_majority(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        is_majority(&self.members, counts)
    }

    /// Whether the nodes that count have, between them, every write ever committed.
    pub fn can_recover(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        self.has_majority(&counts)
            && (self.previous.is_empty() || is_majority(&self.previous, counts))
    }
}

pub fn is_majority(nodes: &[NodeId], counts: impl Fn(NodeId) -> bool) -> bool {
    nodes.iter().filter(|&&node| counts(node)).count() > nodes.len() / 2
}

/// The default belongs to no cluster and has no shards.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ClusterMap {
    pub cluster: u64,
    pub plan: Plan,
    pub configs: Vec<Config>,
}

impl ClusterMap {
    /// The same founders give the same cluster, so founding can be repeated after a crash.
    pub fn found(plan: Plan) -> Self {
        let ids: Vec<_> = plan.active().collect();
        let config = |members: &Vec<NodeId>| Config {
            instance: 1,
            plan_epoch: plan.epoch,
            members: members.clone(),
            previous: Vec::new(),
        };
        let configs = plan.placement.iter().map(config).collect();
        Self { cluster: xxh3_64(&encode(&ids)), plan, configs }
    }

    pub fn is_founded(&self) -> bool {
        !self.configs.is_empty()
    }

    /// Whether a map from outside can be used without further checks.
    pub fn is_well_formed(&self) -> bool {
        u16::try_from(self.configs.len()).is_ok_and(|shards| shards > 0)
            && self.plan.placement.len() == self.configs.len()
    }

    pub fn is_same_cluster(&self, other: &Self) -> bool {
        self.cluster == other.cluster && self.shards() == other.shards()
    }

    pub fn shards(&self) -> u16 {
        self.configs.len() as u16
    }

    pub fn config(&self, shard: ShardId) -> &Config {
        &self.configs[usize::from(shard)]
    }

    /// Who should hold the shard, the preferred leader first.
    pub fn target(&self, shard: ShardId) -> &[NodeId] {
        &self.plan.placement[usize::from(shard)]
    }

    /// Whether the plan wants the shard on other nodes than its members.
    pub fn is_misplaced(&self, shard: ShardId) -> bool {
        let (config, target) = (self.config(shard), self.target(shard));
        let same = target.len() == config.members.len()
            && target.iter().all(|node| config.members.contains(node));
        self.plan.epoch > config.plan_epoch && !same
    }

    /// The nodes that hold the shard, held it last or are about to. Some appear twice.
    pub fn involved(&self, shard: ShardId) -> impl Iterator<Item = NodeId> {
        let config = self.config(shard);
        config.members.iter().chain(&config.previous).chain(self.target(shard)).copied()
    }

    /// The nodes that hold a shard or should.
    pub fn current_nodes(&self) -> impl Iterator<Item = &PlannedNode> {
        let holders: BTreeSet<_> =
            (0..self.shards()).flat_map(|shard| self.involved(shard)).collect();
        self.plan.nodes.iter().filter(move |node| !node.leaving || holders.contains(&node.id))
    }

    /// Whether the shard is on its way to other nodes, or should be.
    pub fn is_moving(&self, shard: ShardId) -> bool {
        self.is_misplaced(shard) || !self.config(shard).previous.is_empty()
    }

    /// The members, in the order in which they should lead.
    pub fn succession(&self, shard: ShardId) -> impl Iterator<Item = NodeId> {
        let (members, target) = (&self.config(shard).members, self.target(shard));
        let staying = target.iter().filter(|node| members.contains(node));
        staying.chain(members.iter().filter(|node| !target.contains(node))).copied()
    }

    /// Equal for equal maps of one cluster.
    pub fn digest(&self) -> u64 {
        let ranks: Vec<_> = self.configs.iter().map(Config::rank).collect();
        xxh3_64(&encode(&(self.plan.epoch, ranks)))
    }
}
