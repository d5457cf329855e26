//! Which new connections a node spends a handshake on.
//!
//! Anyone can ask for one, and it costs a signature on the thread that also serves requests. So
//! handshakes are rationed by source, and under pressure a source must first prove its address.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// Sources share this many rations, so that memory is fixed and one host cannot drain them all.
const RATIONS: usize = 8;
/// A ration grows by one handshake in this time.
const HANDSHAKE_INTERVAL: Duration = Duration::from_millis(5);
const BURST: u32 = 128;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Reception {
    Accept,
    /// Answer with a token that the source must send back.
    Challenge,
    /// Say nothing. An honest source asks again.
    Ignore,
}

pub(super) struct HandshakeRations {
    sources: RandomState,
    /// When each ration will be whole again.
    whole_at: [Instant; RATIONS],
}

impl HandshakeRations {
    pub(super) fn new(now: Instant) -> Self {
        Self { sources: RandomState::new(), whole_at: [now; RATIONS] }
    }

    pub(super) fn judge(&mut self, now: Instant, source: IpAddr, is_proven: bool) -> Reception {
        let whole_at = &mut self.whole_at[self.sources.hash_one(source) as usize % RATIONS];
        let used = whole_at.saturating_duration_since(now);
        if !is_proven && used >= HANDSHAKE_INTERVAL * (BURST / 2) {
            Reception::Challenge
        } else if used >= HANDSHAKE_INTERVAL * BURST {
            Reception::Ignore
        } else {
            *whole_at = now + used + HANDSHAKE_INTERVAL;
            Reception::Accept
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forged_sources_leave_half_a_ration_to_those_who_prove_theirs() {
        let (now, source) = (Instant::now(), IpAddr::from([127, 0, 0, 1]));
        let mut rations = HandshakeRations::new(now);
        for (is_proven, then) in [(false, Reception::Challenge), (true, Reception::Ignore)] {
            for _ in 0..BURST / 2 {
                assert_eq!(rations.judge(now, source, is_proven), Reception::Accept);
            }
            assert_eq!(rations.judge(now, source, is_proven), then);
        }
        assert_eq!(rations.judge(now + HANDSHAKE_INTERVAL, source, true), Reception::Accept);
        assert_eq!(rations.judge(now + HANDSHAKE_INTERVAL, source, true), Reception::Ignore);
    }
}
