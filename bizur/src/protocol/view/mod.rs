//! What a node knows of itself and its cluster. Every part may read it, and only the node changes it.

mod disk;
mod fitness;
mod liveness;
mod merit;
mod rhythm;

use std::cell::{RefCell, RefMut};
use std::time::Duration;

use self::disk::Disk;
use self::liveness::Liveness;
pub use self::merit::Margin;
use self::merit::Merit;
use super::replica::Lane;
use crate::awake::AwakeClock;
use crate::ids::{NodeId, ShardId};
use crate::map::{ClusterMap, Config, Plan};
use crate::path::{ConnectionFailure, PathState};
use crate::timers::TICK;
use crate::wire::{Condition, Heartbeat, Route};
use crate::{Address, Space};

pub struct View {
    id: NodeId,
    now: Duration,
    awake: Duration,
    clock: AwakeClock,
    /// Drawing from it changes nothing that anybody may rely on.
    random: RefCell<fastrand::Rng>,
    map: ClusterMap,
    map_digest: u64,
    has_map_changed: bool,
    liveness: Liveness,
    merit: Merit,
    disk: Disk,
}

/// Reading.
impl View {
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Leases run on this clock.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// Failure detection runs on this one, which stands still while the node is paused.
    pub fn awake(&self) -> Duration {
        self.awake
    }

    pub fn since(&self, awake: Duration) -> Duration {
        self.awake.saturating_sub(awake)
    }

    pub fn random(&self) -> RefMut<'_, fastrand::Rng> {
        self.random.borrow_mut()
    }

    pub fn map(&self) -> &ClusterMap {
        &self.map
    }

    /// Of the map as the node last followed it.
    pub fn map_digest(&self) -> u64 {
        self.map_digest
    }

    pub fn config(&self, shard: ShardId) -> &Config {
        self.map.config(shard)
    }

    /// None, if the cluster has no such shard.
    pub fn members(&self, shard: ShardId) -> &[NodeId] {
        self.map.configs.get(usize::from(shard)).map_or(&[], |config| &config.members)
    }

    pub fn is_member_of(&self, shard: ShardId) -> bool {
        self.members(shard).contains(&self.id)
    }

    /// Whether this node holds the shard, held it last or is about to.
    pub fn is_involved_in(&self, shard: ShardId) -> bool {
        self.map.involved(shard).any(|node| node == self.id)
    }

    /// Whether the plan has this node, and not as one that is leaving.
    pub fn is_active(&self) -> bool {
        self.map.plan.active().any(|node| node == self.id)
    }

    pub fn liveness(&self) -> &Liveness {
        &self.liveness
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// What this node's heartbeats say of it.
    pub fn condition(&self) -> &Condition {
        self.merit.condition()
    }
}

/// Learning.
impl View {
    pub fn new(id: NodeId, map: ClusterMap, seed: u64, now: Duration) -> Self {
        let mut clock = AwakeClock::new(now, TICK + TICK / 2);
        Self {
            id,
            now,
            awake: clock.advance(now),
            clock,
            random: fastrand::Rng::with_seed(!seed).into(),
            map_digest: map.digest(),
            map,
            has_map_changed: true,
            liveness: Liveness::default(),
            merit: Merit::default(),
            disk: Disk::default(),
        }
    }

    pub fn advance(&mut self, now: Duration) {
        self.awake = self.clock.advance(now);
        self.now = self.now.max(now);
    }

    pub fn take_pause(&mut self) -> Duration {
        self.clock.take_pause()
    }

    pub fn set_map(&mut self, map: ClusterMap) {
        (self.map, self.has_map_changed) = (map, true);
    }

    pub fn set_plan(&mut self, plan: Plan) {
        (self.map.plan, self.has_map_changed) = (plan, true);
    }

    pub fn set_config(&mut self, shard: ShardId, config: Config) {
        (self.map.configs[usize::from(shard)], self.has_map_changed) = (config, true);
    }

    /// If the map has changed, keeps in touch with the nodes that share a shard with this one by
    /// it. Returns whether it had.
    pub fn follow_map(&mut self) -> bool {
        if !std::mem::take(&mut self.has_map_changed) {
            return false;
        }
        self.map_digest = self.map.digest();
        let shards = (0..self.map.shards()).filter(|&shard| self.is_involved_in(shard));
        let involved = shards.flat_map(|shard| self.map.involved(shard));
        let neighbours = Vec::from_iter(involved.filter(|&node| node != self.id));
        self.liveness.keep_in_touch_with(neighbours, self.awake);
        true
    }

    pub fn measure_paths(&mut self, path_to: impl Fn(&Address) -> Option<PathState>) {
        self.liveness.measure_paths(self.awake, |node| path_to(&self.map.plan.node(node)?.address));
    }

    /// Returns whether the address is a neighbour's.
    pub fn note_connection_failure(
        &mut self,
        address: &Address,
        error: &ConnectionFailure,
    ) -> bool {
        let node = self.map.plan.active_at(address);
        node.is_some_and(|node| self.liveness.note_obstacle(node, error.cause()))
    }

    /// Returns whether to send it our map.
    pub fn hear(
        &mut self,
        from: NodeId,
        route: &Option<Route>,
        heartbeat: &Heartbeat,
        condition: Option<Condition>,
    ) -> bool {
        self.liveness.hear(self.awake, from, route, heartbeat, condition);
        heartbeat.map_digest != self.map_digest && self.liveness.may_send_map(self.awake, from)
    }

    /// Call once for each tick.
    pub fn review_merit(&mut self) {
        self.merit.review(self.awake, &self.liveness);
    }

    /// A client has asked for something of this size.
    pub fn note_work(&mut self, bytes: usize) {
        self.merit.note_work(bytes);
    }

    pub fn note_space(&mut self, space: Space, reserve_bytes: u64) {
        self.disk.note_space(space, reserve_bytes);
    }

    pub fn note_commit_began(&mut self, lane: Lane) {
        self.disk.note_commit_began(lane, self.awake);
    }

    pub fn note_committed(&mut self, lane: Lane) {
        if let Some(began_at) = self.disk.take_commit(lane).filter(|_| lane == Lane::Records) {
            self.merit.note_sync(self.awake, self.since(began_at));
        }
    }
}
