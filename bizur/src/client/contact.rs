//! What a client knows of one node: whether it answers, how quickly, and by which way.

use std::time::Duration;

use crate::path::{ConnectionFailure, PathState};
use crate::reserve::reserve_bytes;
use crate::wire::Standing;
use crate::{Address, Space, Trouble, TroubleKind};

const PING_INTERVAL: Duration = Duration::from_millis(8);
const RELAY_SEARCH_INTERVAL: Duration = Duration::from_millis(50);
/// A way that leaves a ping unanswered for this long, and three round trips, seems cut.
const PATIENCE: Duration = Duration::from_millis(300);
/// A node that has been out of reach for this long is worth reporting.
const ABSENCE: Duration = Duration::from_millis(900);

#[derive(Default)]
pub struct NodeContact {
    /// By any way.
    pub heard_at: Duration,
    /// It left a question unanswered and has been silent since.
    pub suspect: bool,
    pub space: Option<Space>,
    pub stored_bytes: Option<u64>,
    pub standing: Option<Standing>,
    /// It knows reminders, and how to relay.
    pub is_current: bool,
    /// It comes just before each pong of such a node, but does not say whose it is.
    pub has_postscript: bool,
    pub problem: Option<ConnectionFailure>,
    path: Option<PathState>,
    pinged_at: Duration,
    /// Of the pings that went to it directly.
    unanswered_since: Option<Duration>,
    relay: Option<ChosenRelay>,
    relay_sought_at: Duration,
}

struct ChosenRelay {
    node: Address,
    since: Duration,
    unanswered_since: Option<Duration>,
}

/// How to ping a node, besides directly.
pub enum Detour {
    None,
    Known(Address),
    /// Through any node that works.
    Sought,
}

impl NodeContact {
    pub fn note_path(&mut self, path: Option<PathState>) {
        self.path = path;
    }

    pub fn round_trip(&self) -> Duration {
        self.path.map_or(Duration::ZERO, |path| path.round_trip())
    }

    /// Since a message came, or a packet of one.
    pub fn silence(&self, now: Duration) -> Duration {
        let packets = self.path.map_or(Duration::MAX, |path| path.silence);
        now.saturating_sub(self.heard_at).min(packets)
    }

    pub fn relay(&self) -> Option<&Address> {
        self.relay.as_ref().map(|relay| &relay.node)
    }

    fn is_overdue(&self, now: Duration, since: Option<Duration>, patience: Duration) -> bool {
        since.is_some_and(|since| now >= since + patience + 3 * self.round_trip())
    }

    fn is_cut(&self, now: Duration) -> bool {
        let hears_packets = self.path.is_some_and(|path| path.silence < PATIENCE);
        self.is_overdue(now, self.unanswered_since, PATIENCE) && !hears_packets
    }

    pub fn can_relay(&self, now: Duration) -> bool {
        self.is_current && self.problem.is_none() && !self.is_cut(now)
    }

    /// `None` if the last ping is too recent for another. `relay_round_trip` is that of its relay.
    pub fn ping(&mut self, now: Duration, relay_round_trip: Duration) -> Option<Detour> {
        let round_trip = self.round_trip().max(relay_round_trip);
        (now >= self.pinged_at + PING_INTERVAL.max(round_trip / 2)).then_some(())?;
        self.pinged_at = now;
        self.unanswered_since.get_or_insert(now);
        let unanswered_since = self.relay.as_ref().and_then(|relay| relay.unanswered_since);
        if self.is_overdue(now, unanswered_since, PATIENCE + 6 * relay_round_trip) {
            self.relay = None;
        }
        if let Some(relay) = &mut self.relay {
            relay.unanswered_since.get_or_insert(now);
            return Some(Detour::Known(relay.node.clone()));
        }
        if !self.is_cut(now) || now < self.relay_sought_at + RELAY_SEARCH_INTERVAL {
            return Some(Detour::None);
        }
        self.relay_sought_at = now;
        Some(Detour::Sought)
    }

    /// A ping has been answered, through that node or else directly.
    pub fn note_pong(&mut self, now: Duration, through: Option<&Address>) {
        let is_cut = self.is_cut(now);
        match (through, &mut self.relay) {
            (None, _) => (self.unanswered_since, self.relay, self.problem) = (None, None, None),
            (Some(node), Some(relay)) if relay.node == *node => relay.unanswered_since = None,
            (Some(node), None) if is_cut => {
                self.relay =
                    Some(ChosenRelay { node: node.clone(), since: now, unanswered_since: None })
            }
            _ => {}
        }
    }

    pub fn note_failure(&mut self, error: ConnectionFailure) {
        // Between two refused handshakes a node looks merely unreachable.
        if error.cause().is_some() || self.problem.as_ref().is_none_or(|it| it.cause().is_none()) {
            self.problem = Some(error);
        }
    }

    pub fn trouble(&self, now: Duration, address: &Address) -> Option<Trouble> {
        let cause = self.problem.as_ref().and_then(ConnectionFailure::cause);
        let towards = |kind| Trouble::towards(kind, address);
        match &self.relay {
            // A node that wakes from a pause may answer through the relay first.
            Some(relay) if now < relay.since + RELAY_SEARCH_INTERVAL => None,
            Some(_) => Some(towards(TroubleKind::Relayed).with(cause)),
            None if cause.is_some() || self.is_overdue(now, self.unanswered_since, ABSENCE) => {
                Some(towards(TroubleKind::Unreachable).with(cause))
            }
            None if self.space.is_some_and(|it| it.free_bytes < reserve_bytes(&it)) => {
                Some(towards(TroubleKind::PeerFull))
            }
            None => self.path.filter(|path| path.is_lossy).map(|_| towards(TroubleKind::Lossy)),
        }
    }
}
