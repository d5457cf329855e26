//! Heartbeats, pings and maps: all that changes what the node knows of its cluster.

use std::collections::BTreeMap;

use super::Node;
use crate::ids::{ClientId, ShardId};
use crate::map::{ClusterMap, Config, Plan};
use crate::path::ConnectionFailure;
use crate::protocol::founding::check_foreign_map;
use crate::protocol::outbox::{Effect, Outgoing, Peer};
use crate::protocol::replica::Vote;
use crate::protocol::shard::Parts;
use crate::wire::{Heartbeat, Message, PeerMessage, Pong, Route, Vitals};

impl Node {
    pub(super) fn send_heartbeats(&mut self) {
        let view = &self.view;
        let heartbeat = |node| Heartbeat {
            hears_you: view.liveness().hears(view.awake(), node),
            full: view.disk().is_full(),
            disk_stalled: view.has_stalled_disk(view.id()),
            map_digest: view.map_digest(),
            leads: Vec::new(),
        };
        let mut heartbeats =
            BTreeMap::from_iter(view.liveness().neighbours().map(|node| (node, heartbeat(node))));
        for leader in self.shards.leaders() {
            for member in view.members(leader.shard()) {
                if let Some(heartbeat) = heartbeats.get_mut(member) {
                    heartbeat.leads.push((leader.shard(), leader.ballot()));
                }
            }
        }
        for (node, heartbeat) in heartbeats {
            let vitals =
                self.witness.vitals(view, &self.parts.replica, node, self.newest_seq.get());
            self.parts.outbox.send(
                view,
                &node.into(),
                PeerMessage::Pulse(heartbeat, vitals.into()),
            );
        }
    }

    pub(super) fn handle_heartbeat(
        &mut self,
        from: Peer,
        heartbeat: Heartbeat,
        vitals: Option<Vitals>,
    ) {
        if let Err(fault) = self.witness.hear(&self.view, from.id, vitals.as_ref()) {
            return self.parts.replica.condemn(fault);
        }
        self.newest_seq.note(vitals.as_ref().map_or(0, |vitals| vitals.newest_seq));
        let condition = vitals.map(|vitals| vitals.condition);
        let owes_map = self.view.hear(from.id, &from.route, &heartbeat, condition);
        for (id, ballot) in heartbeat.leads {
            if let Some(shard) = self.shards.get_mut(id)
                && shard.heed(&self.view, &mut self.parts, &from, ballot)
                && heartbeat.hears_you
            {
                shard.hear_leader(&self.view, from.id);
            }
        }
        if let Some(route) = from.route.filter(|_| owes_map) {
            self.send_map(route);
        }
    }

    pub(super) fn handle_ping(&mut self, route: Route, client: Option<ClientId>) {
        let (view, Parts { replica, outbox, office, .. }) = (&self.view, &mut self.parts);
        if let Some(client) = client {
            office.clients.hear(view.awake(), client, &route);
        }
        let pong = Message::Pong(Pong {
            node: view.id(),
            standing: self.discovery.standing(view),
            map_digest: view.map_digest(),
            leads: self.shards.leaders().map(|leader| (leader.shard(), leader.ballot())).collect(),
            space: view.disk().space(),
        });
        if view.map().is_founded() {
            let (newest_seq, stored_bytes) = (self.newest_seq.get(), self.stored_bytes);
            outbox.post(route.clone(), Message::Postscript { newest_seq, stored_bytes });
            outbox.post(route, pong);
        } else {
            // A cluster must not be founded on an id that a power cut could still erase.
            outbox.emit_after(replica.promise_point(), Outgoing::Remote(route, pong));
        }
    }

    pub(super) fn handle_pong(&mut self, route: Route, pong: Pong) {
        let Route::Dialed(address) = route else { return };
        if let Some(reason) = pong.misdirection(self.view.map(), &address) {
            self.view.note_connection_failure(&address, &ConnectionFailure::Misnamed(reason));
            self.parts.outbox.push(Effect::Redial(address.clone()));
        }
        match self.discovery.handle_pong(&self.view, &mut self.parts.outbox, address, pong) {
            Ok(Some(founded)) => self.merge_map(founded),
            Ok(None) => {}
            Err(fault) => self.parts.replica.condemn(fault),
        }
    }

    pub(super) fn send_map(&mut self, to: Route) {
        if self.view.map().is_founded() {
            self.parts.outbox.post(to, Message::Map(Box::new(self.view.map().clone())));
        }
    }

    pub(super) fn merge_map(&mut self, map: ClusterMap) {
        if !map.is_well_formed() {
            return;
        }
        if !self.view.map().is_founded() {
            self.enter_cluster(map);
        } else if self.view.map().is_same_cluster(&map) {
            self.adopt_plan(map.plan);
            (0..).zip(map.configs).for_each(|(id, config)| self.adopt_config(id, config));
        } else if let Err(fault) = check_foreign_map(&self.view, &self.parts.replica, &map) {
            self.parts.replica.condemn(fault);
        }
    }

    fn enter_cluster(&mut self, map: ClusterMap) {
        tracing::info!("node {:016x} is in cluster {:016x}", self.view.id(), map.cluster);
        self.parts.replica.save_map(self.view.id(), &map);
        let votes = vec![Vote::default(); map.configs.len()];
        self.view.set_map(map);
        self.shards.open(&self.view, &self.parts.replica, votes);
    }

    pub(super) fn adopt_plan(&mut self, plan: Plan) {
        let ours = self.view.map();
        if plan.epoch > ours.plan.epoch && plan.placement.len() == ours.configs.len() {
            self.parts.replica.save_plan(&plan);
            self.view.set_plan(plan);
        }
    }

    pub(super) fn adopt_config(&mut self, id: ShardId, config: Config) {
        if let Some(shard) = self.shards.get_mut(id)
            && config.supersedes(self.view.config(id))
        {
            self.parts.replica.save_config(id, &config);
            self.view.set_config(id, config);
            shard.follow_config(&self.view, &mut self.parts);
        }
    }

    /// If the map has changed, deletes the shards that have left. Returns whether it had.
    pub(super) fn follow_map(&mut self) -> bool {
        if !self.view.follow_map() {
            return false;
        }
        let (view, Parts { replica, repair, office, .. }) = (&self.view, &mut self.parts);
        for shard in (0..view.map().shards()).filter(|&shard| !view.is_involved_in(shard)) {
            repair.abort_all(view, replica, shard);
            replica.drop_shard(shard);
        }
        self.witness.await_only_neighbours(view);
        office.quickest.follow_map(view);
        true
    }
}
