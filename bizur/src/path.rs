//! What the transport knows about the way to another process.

use std::time::Duration;

use crate::timers::LONGEST_ROUND_TRIP;

#[derive(Clone, Copy, Debug)]
pub struct PathState {
    round_trip: Duration,
    /// Since the last packet came. Packets show life while a long message is still arriving.
    pub silence: Duration,
    /// It keeps losing packets, and not for being full.
    pub is_lossy: bool,
}

impl PathState {
    pub fn new(round_trip: Duration, silence: Duration, is_lossy: bool) -> Self {
        Self { round_trip: round_trip.min(LONGEST_ROUND_TRIP), silence, is_lossy }
    }

    /// Smoothed, with the time in queues.
    pub fn round_trip(&self) -> Duration {
        self.round_trip
    }
}

/// Why a node cannot be talked to.
#[derive(Clone, Debug)]
pub enum ConnectionFailure {
    WrongSecret,
    Incompatible(String),
    /// Its name leads nowhere, or to another node.
    Misnamed(String),
    Unreachable(String),
}

impl ConnectionFailure {
    /// What an operator can mend. A node that is down or behind a firewall gives no such hint.
    pub fn cause(&self) -> Option<String> {
        match self {
            Self::WrongSecret => Some("it has another secret; give all the same file".into()),
            Self::Incompatible(reason) => Some(format!("{reason}; upgrade the older one")),
            Self::Misnamed(reason) => Some(format!("{reason}; check the name")),
            Self::Unreachable(_) => None,
        }
    }
}
