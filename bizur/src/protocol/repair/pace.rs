//! Leaves clients at least half of whatever a refill competes with them for.
//!
//! Nobody knows whether that is a link, a disk or a processor. So while clients are busy, background
//! repair works in bursts, and after each rests for longer than it took.

use std::time::Duration;

const BURST: Duration = Duration::from_millis(100);
/// A source that has stopped answering must not stop the pulls from all others.
const LONGEST_BURST: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default)]
pub enum RepairPace {
    #[default]
    Free,
    Asking {
        since: Duration,
    },
    /// What was asked for is still coming in.
    Draining {
        since: Duration,
    },
    Resting {
        until: Duration,
    },
}

impl RepairPace {
    pub fn may_ask(self) -> bool {
        matches!(self, Self::Free | Self::Asking { .. })
    }

    pub fn next(self, now: Duration, are_clients_busy: bool, awaits_answers: bool) -> Self {
        match self {
            _ if !are_clients_busy => Self::Free,
            Self::Free => Self::Asking { since: now },
            Self::Resting { until } if now >= until => Self::Asking { since: now },
            Self::Asking { since } if now >= since + BURST => Self::Draining { since },
            Self::Draining { since } if !awaits_answers || now >= since + LONGEST_BURST => {
                Self::Resting { until: now + (now - since) * 5 / 4 }
            }
            unchanged => unchanged,
        }
    }
}
