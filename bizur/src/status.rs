//! Reports on a cluster and on a client.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Address, Trouble, TroubleKind};

/// Room on a disk, or in the cluster for one copy of the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// Used and free together.
    pub total_bytes: u64,
    /// Not yet used.
    pub free_bytes: u64,
}

/// The cluster as its nodes described it just now.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Fixed when the cluster was founded.
    pub cluster: u64,
    /// Copies of each shard, given enough nodes.
    pub replicas: usize,
    /// All shards.
    pub shards: usize,
    /// Every node that holds shards or should.
    pub nodes: Vec<NodeStatus>,
    /// Shards that serve nobody at the moment.
    pub leaderless_shards: usize,
    /// Shards that cannot serve until a node returns.
    pub shards_without_majority: usize,
    /// Shards with a replica that is down or behind.
    pub degraded_shards: usize,
    /// Shards on their way to other nodes.
    pub moving_shards: usize,
    /// Nodes that speak only older versions of the protocol are shut out.
    pub protocol_floor: u16,
    /// The newest version of the protocol whose features may be used. It rises by itself once all
    /// nodes are upgraded.
    pub protocol_level: u16,
    /// How many more nodes may fail, whichever they are, with every shard still in service.
    pub losses_survived: usize,
    /// What the client that asked finds wrong with its own paths.
    pub own_troubles: Vec<Trouble>,
    /// The [ids](crate::Client::id) of the caching clients that some node has heard within the last
    /// few seconds, unless a node is too old to say.
    pub heard_clients: Option<Vec<u64>>,
}

impl ClusterStatus {
    /// Whether all nodes are well, every shard is led and fully replicated, and nothing is moving.
    pub fn is_healthy(&self) -> bool {
        let well = |node: &NodeStatus| {
            node.state == NodeState::Up
                && !node.full
                && !node.disk_stalled
                && node.troubles.iter().all(|trouble| trouble.kind != TroubleKind::Unreachable)
                && node.scrub.is_none_or(|scrub| scrub.lost_blobs + scrub.differing_buckets == 0)
        };
        self.nodes.iter().all(well)
            && self.leaderless_shards + self.degraded_shards + self.moving_shards == 0
    }
}

/// One node of a [`ClusterStatus`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Fixed when its data directory was made.
    pub id: u64,
    /// Where the others reach it.
    pub address: Address,
    /// Whether it answered.
    pub state: NodeState,
    /// It was removed or replaced, and its shards are moving away.
    pub leaving: bool,
    /// Shards that it is the leader of.
    pub shards_led: usize,
    /// Shards that it is a replica of.
    pub shards_held: usize,
    /// Buckets in which it lacks writes.
    pub buckets_behind: usize,
    /// Its disk.
    pub space: Space,
    /// Its disk is down to the reserve.
    pub full: bool,
    /// Its disk has not finished a write for a second.
    pub disk_stalled: bool,
    /// The release that it runs, if it is up.
    pub version: Option<String>,
    /// The newest version of the protocol that it speaks, if it is up.
    pub protocol: Option<u16>,
    /// `None` if it is not up, or runs a release without a scrub.
    pub scrub: Option<ScrubStatus>,
    /// What it finds wrong, with itself or with its paths to other nodes.
    pub troubles: Vec<Trouble>,
    /// `None` if it is not up, or runs a release that does not say.
    pub activity: Option<Activity>,
}

/// What a node has done since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Activity {
    /// From a read's arrival to its answer.
    pub reads: Tally,
    /// From a write's arrival to its answer.
    pub writes: Tally,
    /// Batches of records that were written and synced.
    pub syncs: Tally,
    /// UDP payload.
    pub received_bytes: u64,
    /// UDP payload.
    pub sent_bytes: u64,
}

/// How often something was done, and how long that took in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// How often.
    pub count: u64,
    /// How long in all.
    pub micros: u64,
}

impl Tally {
    /// Counts one more.
    pub fn add(&mut self, took: Duration) {
        self.count += 1;
        self.micros = self.micros.saturating_add(took.as_micros() as u64);
    }
}

/// What a node has found by reading all that it stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubStatus {
    /// The time since the last pass ended, if one has since the node started.
    pub age: Option<Duration>,
    /// Damaged copies that were replaced since the node started.
    pub repaired: u64,
    /// Blobs that are damaged on this node, and of which it could get no good copy.
    pub lost_blobs: u64,
    /// Buckets that differ from their other copies, and could not safely be replaced.
    pub differing_buckets: u64,
    /// It found its data damaged, and keeps those files until it has been refilled and checked.
    pub keeps_damaged_files: bool,
}

/// Whether a node answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeState {
    /// It did.
    Up,
    /// Nobody answered at its address.
    Down,
    /// A node with other data answered at its address.
    Wiped,
}

/// What a client has done since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientStats {
    /// Requests that a caller waited for, not counting retries.
    pub requests: u64,
    /// Replicated writes that a caller waited for; those made side by side count as one.
    pub durable_rounds: u64,
    /// Requests sent again.
    pub retries: u64,
    /// Reads answered under a lease.
    pub cache_hits: u64,
    /// Reads that a caching client sent to the cluster.
    pub cache_misses: u64,
    /// Leases that the cluster took back.
    pub recalls: u64,
}
