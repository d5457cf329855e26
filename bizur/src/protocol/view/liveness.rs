//! What heartbeats tell of the neighbours: one per pair of nodes and tick, however many shards
//! they share.

use std::collections::BTreeMap;
use std::time::Duration;

use super::rhythm::Rhythm;
use crate::ids::NodeId;
use crate::map::Plan;
use crate::path::PathState;
use crate::timers::DETECTION;
use crate::wire::{Condition, Heartbeat, Route};
use crate::{Trouble, TroubleKind};

const MAP_INTERVAL: Duration = Duration::from_millis(100);

/// The nodes that share a shard with this one.
#[derive(Default)]
pub struct Liveness(BTreeMap<NodeId, Neighbour>);

#[derive(Default)]
struct Neighbour {
    /// When we began to send it heartbeats. It cannot be blamed for its silence before.
    met_at: Duration,
    heard_at: Duration,
    /// Since when it has been heard without a long break.
    heard_since: Duration,
    /// When it last said that it hears us.
    mutual_at: Duration,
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

impl Neighbour {
    fn is_gone(&self, now: Duration) -> bool {
        now >= self.mutual_at.max(self.met_at) + self.rhythm.gone()
    }

    fn trouble(&self, now: Duration, towards: impl Fn(TroubleKind) -> Trouble) -> Option<Trouble> {
        if self.is_gone(now) {
            // One that has just returned needs a moment to hear us.
            let is_heard = now < self.heard_at + self.rhythm.gone()
                && self.heard_at >= self.heard_since + 2 * self.rhythm.gone();
            let one_way = || is_heard.then(|| "it is heard, but does not hear".into());
            Some(towards(TroubleKind::Unreachable).with(self.obstacle.clone().or_else(one_way)))
        } else if self.is_lossy {
            Some(towards(TroubleKind::Lossy))
        } else {
            self.rhythm.is_unsteady().then(|| towards(TroubleKind::Unsteady))
        }
    }
}

impl Liveness {
    pub fn keep_in_touch_with(&mut self, nodes: Vec<NodeId>, now: Duration) {
        let mut old = std::mem::take(&mut self.0);
        for node in nodes {
            let new = || Neighbour { met_at: now, ..Neighbour::default() };
            self.0.entry(node).or_insert_with(|| old.remove(&node).unwrap_or_else(new));
        }
    }

    pub fn measure_paths(&mut self, now: Duration, path_to: impl Fn(NodeId) -> Option<PathState>) {
        for (&node, neighbour) in &mut self.0 {
            let path = path_to(node);
            neighbour.rhythm.tick(now, path);
            neighbour.is_lossy = path.is_some_and(|path| path.is_lossy);
        }
    }

    /// Returns whether the node is a neighbour.
    pub fn note_obstacle(&mut self, node: NodeId, cause: Option<String>) -> bool {
        let Some(neighbour) = self.0.get_mut(&node) else { return false };
        neighbour.obstacle = cause.or(neighbour.obstacle.take());
        true
    }

    pub fn hear(
        &mut self,
        now: Duration,
        from: NodeId,
        route: &Option<Route>,
        heartbeat: &Heartbeat,
        condition: Option<Condition>,
    ) {
        let Some(neighbour) = self.0.get_mut(&from) else { return };
        if now >= neighbour.heard_at + neighbour.rhythm.gone() {
            neighbour.heard_since = now;
        }
        neighbour.heard_at = now;
        neighbour.route.clone_from(route);
        neighbour.full = heartbeat.full;
        neighbour.condition = condition;
        neighbour.disk_stalled = heartbeat.disk_stalled;
        if heartbeat.hears_you {
            match neighbour.mutual_at < neighbour.met_at {
                true => neighbour.rhythm.begin(now),
                false => neighbour.rhythm.note_gap(now, now - neighbour.mutual_at),
            }
            (neighbour.mutual_at, neighbour.obstacle) = (now, None);
        }
    }

    /// A map is large, and a neighbour's digest differs until it has arrived. Yes counts as sent.
    pub fn may_send_map(&mut self, now: Duration, to: NodeId) -> bool {
        let Some(neighbour) = self.0.get_mut(&to) else { return true };
        let is_due = now >= neighbour.map_sent_at + MAP_INTERVAL + neighbour.rhythm.round_trip;
        if is_due {
            neighbour.map_sent_at = now;
        }
        is_due
    }

    pub fn neighbours(&self) -> impl Iterator<Item = NodeId> {
        self.0.keys().copied()
    }

    pub fn is_neighbour(&self, node: NodeId) -> bool {
        self.0.contains_key(&node)
    }

    fn neighbour_is(&self, node: NodeId, test: impl Fn(&Neighbour) -> bool) -> bool {
        self.0.get(&node).is_some_and(test)
    }

    /// Whether its heartbeats arrive, whatever becomes of ours.
    pub fn hears(&self, now: Duration, node: NodeId) -> bool {
        self.neighbour_is(node, |it| now < it.heard_at + it.rhythm.detection())
    }

    /// Whether heartbeats pass both ways.
    pub fn is_alive(&self, now: Duration, node: NodeId) -> bool {
        self.neighbour_is(node, |it| now < it.mutual_at + it.rhythm.detection())
    }

    /// Whether they have not for so long that nothing more is queued for it.
    pub fn is_gone(&self, now: Duration, node: NodeId) -> bool {
        !self.neighbour_is(node, |it| !it.is_gone(now))
    }

    /// A node that keeps pausing or restarting should not keep taking shards with it.
    pub fn has_served_probation(&self, now: Duration, node: NodeId) -> bool {
        self.neighbour_is(node, |it| it.rhythm.has_served_probation(now))
    }

    pub fn is_full(&self, node: NodeId) -> bool {
        self.neighbour_is(node, |it| it.full)
    }

    pub fn has_stalled_disk(&self, node: NodeId) -> bool {
        self.neighbour_is(node, |it| it.disk_stalled)
    }

    pub fn is_route_of_a_node(&self, route: &Route) -> bool {
        matches!(route, Route::Dialed(_))
            || self.0.values().any(|it| it.route.as_ref() == Some(route))
    }

    pub fn condition(&self, node: NodeId) -> Option<&Condition> {
        self.0.get(&node)?.condition.as_ref()
    }

    /// Whether it answers a chase of a fetch. Version 1 does not.
    pub fn can_be_chased(&self, node: NodeId) -> bool {
        self.condition(node).is_some()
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

    pub fn troubles(&self, now: Duration, plan: &Plan) -> impl Iterator<Item = Trouble> {
        self.0.iter().filter_map(move |(&node, neighbour)| {
            // The address of one that is leaving may be its successor's by now.
            let planned = plan.node(node).filter(|planned| !planned.leaving)?;
            neighbour.trouble(now, |kind| Trouble::towards(kind, &planned.address))
        })
    }
}
