//! Heartbeats: one per pair of nodes and tick, however many shards they share.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use super::context::{Context, Peer};
use crate::ids::{NodeId, ShardId};
use crate::map::is_majority;
use crate::wire::{Heartbeat, PeerMessage, Vitals};

/// After this much silence a node counts as dead. A false alarm costs an election, nothing more.
pub const DETECTION: Duration = Duration::from_millis(100);
/// After this much nothing more is queued for it.
const GONE: Duration = Duration::from_millis(500);
const MAP_INTERVAL: Duration = Duration::from_millis(100);

/// The nodes that share a shard with this one.
#[derive(Default)]
pub struct Liveness(BTreeMap<NodeId, Contact>);

#[derive(Default)]
struct Contact {
    /// When we began to send it heartbeats. It cannot be blamed for its silence before.
    met_at: Duration,
    heard_at: Duration,
    /// When it last said that it hears us.
    mutual_at: Duration,
    /// When it last came back after being gone.
    returned_at: Duration,
    /// When it was last among the first to acknowledge a write.
    counted_at: Duration,
    full: bool,
    disk_stalled: bool,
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
}

impl Context {
    fn contact_is(&self, node: NodeId, test: impl Fn(&Contact) -> bool) -> bool {
        self.liveness.0.get(&node).is_some_and(test)
    }

    pub fn is_alive(&self, node: NodeId) -> bool {
        node == self.id
            || self.contact_is(node, |contact| self.since(contact.mutual_at) < DETECTION)
    }

    pub fn is_gone(&self, node: NodeId) -> bool {
        let expected = |contact: &Contact| self.since(contact.mutual_at.max(contact.met_at)) < GONE;
        node != self.id && !self.contact_is(node, expected)
    }

    /// Whether the node would make a good leader of the shard.
    pub fn is_fit(&self, shard: ShardId, node: NodeId) -> bool {
        let works = |node| self.is_alive(node) && !self.has_stalled_disk(node);
        let has_room = |&other: &NodeId| works(other) && !self.lacks_space(other);
        works(node)
            && !(self.lacks_space(node) && self.map.config(shard).members.iter().any(has_room))
    }

    pub fn has_stalled_disk(&self, node: NodeId) -> bool {
        if node == self.id {
            return self.is_disk_stalled();
        }
        self.contact_is(node, |contact| contact.disk_stalled)
    }

    pub fn has_been_back_for(&self, node: NodeId, time: Duration) -> bool {
        self.contact_is(node, |contact| self.since(contact.returned_at) >= time)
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
    pub(super) fn send_heartbeats(&mut self) {
        let cx = &mut self.cx;
        let heartbeat = |contact: &Contact| Heartbeat {
            hears_you: cx.since(contact.heard_at) < DETECTION,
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
            let vitals = self.witness.vitals(cx, node, self.newest_seq.get());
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
        self.newest_seq.note(vitals.map_or(0, |vitals| vitals.newest_seq));
        let mut owes_map = heartbeat.map_digest != cx.map_digest;
        if let Some(contact) = cx.liveness.0.get_mut(&from.id) {
            contact.heard_at = cx.awake;
            contact.full = heartbeat.full;
            contact.disk_stalled = heartbeat.disk_stalled;
            if heartbeat.hears_you {
                if cx.awake - contact.mutual_at >= GONE {
                    contact.returned_at = cx.awake;
                }
                contact.mutual_at = cx.awake;
            }
            owes_map &= cx.awake - contact.map_sent_at >= MAP_INTERVAL;
            if owes_map {
                contact.map_sent_at = cx.awake;
            }
        }
        for (id, ballot) in heartbeat.leads {
            if let Some(shard) = self.shards.get_mut(usize::from(id))
                && shard.heed(cx, &from, ballot)
                && heartbeat.hears_you
            {
                shard.hear_leader(cx);
            }
        }
        if let Some(route) = from.route.filter(|_| owes_map) {
            self.send_map(route);
        }
    }
}
