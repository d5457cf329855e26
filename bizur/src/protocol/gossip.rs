//! Keeps the node's shard map current, and the node in line with it.

use super::Node;
use super::replica::Vote;
use super::shard::Shard;
use crate::map::{ClusterMap, Plan};
use crate::wire::{Message, Route};

impl Node {
    pub(super) fn send_map(&mut self, to: Route) {
        if self.cx.map.is_founded() {
            self.cx.post(to, Message::Map(Box::new(self.cx.map.clone())));
        }
    }

    pub(super) fn merge_map(&mut self, map: ClusterMap) {
        if !map.is_well_formed() {
            return;
        }
        if !self.cx.map.is_founded() {
            return self.enter_cluster(map);
        }
        if self.cx.map.is_same_cluster(&map) {
            self.adopt_plan(map.plan);
            for (shard, config) in self.shards.iter_mut().zip(map.configs) {
                shard.adopt_config(&mut self.cx, config);
            }
        } else {
            self.handle_foreign_map(&map);
        }
    }

    fn enter_cluster(&mut self, map: ClusterMap) {
        let cx = &mut self.cx;
        tracing::info!("node {:016x} is in cluster {:016x}", cx.id, map.cluster);
        cx.replica.save_map(cx.id, &map);
        cx.map = map;
        cx.map_changed = true;
        self.shards = (0..cx.map.shards()).map(|id| Shard::new(cx, id, Vote::default())).collect();
    }

    pub(super) fn adopt_plan(&mut self, plan: Plan) {
        let cx = &mut self.cx;
        if plan.epoch > cx.map.plan.epoch && plan.placement.len() == self.shards.len() {
            cx.replica.save_plan(&plan);
            cx.map.plan = plan;
            cx.map_changed = true;
        }
    }

    /// Deletes the shards that have left, and starts heartbeats with whoever shares the others.
    pub(super) fn follow_map(&mut self) {
        let cx = &mut self.cx;
        cx.map_changed = false;
        cx.map_digest = cx.map.digest();
        let mut neighbours = Vec::new();
        for shard in &self.shards {
            if shard.is_involved(cx) {
                neighbours.extend(cx.map.involved(shard.id).filter(|&node| node != cx.id));
            } else {
                cx.abort_pulls(shard.id);
                cx.replica.drop_shard(shard.id);
            }
        }
        self.witness.await_only(&neighbours);
        cx.liveness.keep_in_touch_with(neighbours.into_iter(), cx.awake);
    }
}
