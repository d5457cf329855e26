//! Heartbeats: one per pair of nodes and tick, however many shards they share.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use super::context::{Context, Peer};
use super::timing::{DETECTION, Rhythm};
use crate::ids::{NodeId, ShardId};
use crate::map::is_majority;
use crate::path::{LinkError, PathState};
use crate::wire::{Condition, Heartbeat, PeerMessage, Route, Vitals};
use crate::{Address, Trouble, TroubleKind};

const MAP_INTERVAL: Duration = Duration::from_millis(100);

/// The nodes that share a shard with this one.
#[derive(Default)]
pub struct Liveness(BTreeMap<NodeId, Contact>);

#[derive(Default)]
struct Contact {
    /// When we began to send it heartbeats. It cannot be blamed for its silence before.
    met_at: Duration,
    heard_at: Duration,
    /// Since when it has been heard without a long break.
    heard_since: Duration,
    /// When it last said that it hears us.
    mutual_at: Duration,
    /// When it was last among the first to acknowledge a write.
    counted_at: Duration,
    /// By which its heartbeats come.
    route: Option<Route>,
    rhythm: Rhythm,
    full: bool,
    disk_stalled: bool,
    /// `None` if it speaks only version 1.
    condition: Option<Condition>,
    is_lossy: bool,
    /// Why it could not be reached, since it last was.
    obstacle: Option<String>,
    map_sent_at: Duration,
}

impl Liveness {
    pub fn keep_in_touch_with(&mut self, nodes: impl Iterator<Item = NodeId>, now: Duration) {
        let mut old = std::mem::take(&mut self.0);
        for node in nodes {
            let new = || Contact { met_at: now, ..Contact::default() };
            self.0.entry(node).or_insert_with(|| old.remove(&node).unwrap_or_else(new));
        }
    }

    pub fn neighbours(&self) -> impl Iterator<Item = NodeId> {
        self.0.keys().copied()
    }

    pub fn is_route_of_a_node(&self, route: &Route) -> bool {
        matches!(route, Route::Dialed(_))
            || self.0.values().any(|it| it.route.as_ref() == Some(route))
    }

    pub fn condition(&self, node: NodeId) -> Option<&Condition> {
        self.0.get(&node)?.condition.as_ref()
    }

    fn rhythm(&self, node: NodeId) -> Option<&Rhythm> {
        Some(&self.0.get(&node)?.rhythm)
    }

    pub fn round_trip(&self, node: NodeId) -> Duration {
        self.rhythm(node).map_or(Duration::ZERO, |rhythm| rhythm.round_trip)
    }

    /// The round trip without the time in queues.
    pub fn distance(&self, node: NodeId) -> Duration {
        self.rhythm(node).map_or(Duration::ZERO, |rhythm| rhythm.nearest.get())
    }

    /// How long the node may be silent before it counts as dead.
    pub fn detection(&self, node: NodeId) -> Duration {
        self.rhythm(node).map_or(DETECTION, Rhythm::detection)
    }
}

impl Context {
    fn contact_is(&self, node: NodeId, test: impl Fn(&Contact) -> bool) -> bool {
        self.liveness.0.get(&node).is_some_and(test)
    }

    pub fn is_alive(&self, node: NodeId) -> bool {
        node == self.id
            || self.contact_is(node, |contact| {
                self.since(contact.mutual_at) < contact.rhythm.detection()
            })
    }

    pub fn is_gone(&self, node: NodeId) -> bool {
        let expected = |contact: &Contact| {
            self.since(contact.mutual_at.max(contact.met_at)) < contact.rhythm.gone()
        };
        node != self.id && !self.contact_is(node, expected)
    }

    /// Whether the node would make a good leader of the shard.
    pub fn is_fit(&self, shard: ShardId, node: NodeId) -> bool {
        let works = |node| self.is_alive(node) && !self.has_stalled_disk(node);
        let has_room = |&other: &NodeId| works(other) && !self.lacks_space(other);
        works(node)
            && self.reaches_previous_members(shard, node)
            && !(self.lacks_space(node) && self.map.config(shard).members.iter().any(has_room))
    }

    pub fn has_stalled_disk(&self, node: NodeId) -> bool {
        if node == self.id {
            return self.is_disk_stalled();
        }
        self.contact_is(node, |contact| contact.disk_stalled)
    }

    /// A node that keeps pausing or restarting should not keep taking shards with it.
    pub fn has_served_probation(&self, node: NodeId) -> bool {
        self.contact_is(node, |contact| contact.rhythm.has_served_probation(self.awake))
    }

    /// To the farthest member.
    pub fn round_trip_in(&self, shard: ShardId) -> Duration {
        let members =
            self.map.configs.get(usize::from(shard)).into_iter().flat_map(|it| &it.members);
        members.map(|&node| self.liveness.round_trip(node)).max().unwrap_or_default()
    }

    pub fn path_troubles(&self) -> impl Iterator<Item = Trouble> {
        self.liveness.0.iter().filter_map(|(&node, contact)| {
            let planned = self.map.plan.node(node)?;
            let towards = |kind| Trouble::towards(kind, &planned.address);
            // Its address may be its successor's by now.
            if planned.leaving {
                None
            } else if self.is_gone(node) {
                // One that has just returned needs a moment to hear us.
                let is_heard = self.since(contact.heard_at) < contact.rhythm.gone()
                    && contact.heard_at >= contact.heard_since + 2 * contact.rhythm.gone();
                let one_way = || is_heard.then(|| "it is heard, but does not hear".into());
                Some(
                    towards(TroubleKind::Unreachable)
                        .with(contact.obstacle.clone().or_else(one_way)),
                )
            } else if contact.is_lossy {
                Some(towards(TroubleKind::Lossy))
            } else {
                contact.rhythm.is_unsteady().then(|| towards(TroubleKind::Unsteady))
            }
        })
    }

    pub fn note_counted(&mut self, node: NodeId) {
        if let Some(contact) = self.liveness.0.get_mut(&node) {
            contact.counted_at = self.awake;
        }
    }

    /// Whether a write's majority is likely to be complete without `node`, going by who has been
    /// quickest. If that proves wrong, the node is counted and so moves up.
    pub fn is_spare(&self, node: NodeId, members: &[NodeId]) -> bool {
        let rank = |node| Some((self.liveness.0.get(&node)?.counted_at, node));
        let own = rank(node);
        is_majority(members, |other| other == self.id || rank(other) > own)
    }

    pub fn lacks_space(&self, node: NodeId) -> bool {
        if node == self.id {
            return self.is_full();
        }
        self.contact_is(node, |contact| contact.full) && !self.is_gone(node)
    }
}

impl Node {
    /// Call before each tick, with what the transport knows of the path to an address.
    pub fn measure_paths(&mut self, path_to: impl Fn(&Address) -> Option<PathState>) {
        let cx = &mut self.cx;
        for (&node, contact) in &mut cx.liveness.0 {
            let path = cx.map.plan.node(node).and_then(|node| path_to(&node.address));
            contact.rhythm.tick(cx.awake, path);
            contact.is_lossy = path.is_some_and(|path| path.is_lossy);
        }
    }

    /// Only improves reports. Returns whether it is a neighbour, of which the node will tell.
    pub fn handle_link_failure(&mut self, address: &Address, error: &LinkError) -> bool {
        let node = self.cx.map.plan.active_at(address);
        let Some(contact) = node.and_then(|node| self.cx.liveness.0.get_mut(&node)) else {
            return false;
        };
        contact.obstacle = error.cause().or(contact.obstacle.take());
        true
    }

    pub(super) fn send_heartbeats(&mut self) {
        let cx = &mut self.cx;
        let heartbeat = |contact: &Contact| Heartbeat {
            hears_you: cx.since(contact.heard_at) < contact.rhythm.detection(),
            full: cx.is_full(),
            disk_stalled: cx.is_disk_stalled(),
            map_digest: cx.map_digest,
            leads: Vec::new(),
        };
        let mut heartbeats: BTreeMap<_, _> =
            cx.liveness.0.iter().map(|(node, contact)| (*node, heartbeat(contact))).collect();
        for leader in self.shards.iter().filter_map(|shard| shard.leader()) {
            for member in &cx.map.config(leader.shard).members {
                if let Some(heartbeat) = heartbeats.get_mut(member) {
                    heartbeat.leads.push((leader.shard, leader.ballot));
                }
            }
        }
        for (node, heartbeat) in heartbeats {
            let vitals = self.witness.vitals(cx, node, self.newest_seq.get(), cx.merit.condition());
            cx.send(node, PeerMessage::Pulse(heartbeat, vitals));
        }
    }

    pub(super) fn handle_heartbeat(
        &mut self,
        from: Peer,
        heartbeat: Heartbeat,
        vitals: Option<Vitals>,
    ) {
        let cx = &mut self.cx;
        self.witness.hear(cx, from.id, vitals.as_ref());
        self.newest_seq.note(vitals.as_ref().map_or(0, |vitals| vitals.newest_seq));
        let mut owes_map = heartbeat.map_digest != cx.map_digest;
        if let Some(contact) = cx.liveness.0.get_mut(&from.id) {
            if cx.awake >= contact.heard_at + contact.rhythm.gone() {
                contact.heard_since = cx.awake;
            }
            contact.heard_at = cx.awake;
            contact.route.clone_from(&from.route);
            contact.full = heartbeat.full;
            contact.condition = vitals.map(|vitals| vitals.condition);
            contact.disk_stalled = heartbeat.disk_stalled;
            if heartbeat.hears_you {
                match contact.mutual_at < contact.met_at {
                    true => contact.rhythm.begin(cx.awake),
                    false => contact.rhythm.note_gap(cx.awake, cx.awake - contact.mutual_at),
                }
                (contact.mutual_at, contact.obstacle) = (cx.awake, None);
            }
            owes_map &= cx.awake - contact.map_sent_at >= MAP_INTERVAL + contact.rhythm.round_trip;
            if owes_map {
                contact.map_sent_at = cx.awake;
            }
        }
        for (id, ballot) in heartbeat.leads {
            if let Some(shard) = self.shards.get_mut(usize::from(id))
                && shard.heed(cx, &from, ballot)
                && heartbeat.hears_you
            {
                shard.hear_leader(cx, from.id);
            }
        }
        if let Some(route) = from.route.filter(|_| owes_map) {
            self.send_map(route);
        }
    }
}
