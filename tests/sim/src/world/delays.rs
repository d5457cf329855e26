//! How long a message takes: steady delays, and the queues before links of limited rate.

use std::collections::BTreeMap;
use std::time::Duration;

use bizur::internals::Channel;

use super::{Peer, World};

/// As in the real outbox.
const QUEUE_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct Delays {
    /// One way, between any two.
    everywhere: Duration,
    /// One way, on top of that.
    distances: BTreeMap<Peer, Duration>,
    lines: BTreeMap<Peer, Line>,
}

/// A host's link. As in QUIC, control messages pass small ones, and those pass bulk.
struct Line {
    bytes_per_second: u64,
    /// Outwards and inwards: when the small and the bulk messages so far will have passed.
    free_at: [[Duration; 2]; 2],
    carried_bytes: u64,
}

impl Line {
    /// When the message will have passed, unless the queue is full.
    fn enqueue(
        &mut self,
        now: Duration,
        inwards: bool,
        channel: Channel,
        bytes: usize,
    ) -> Option<Duration> {
        let time_for = |bytes| Duration::from_nanos(bytes * 1_000_000_000 / self.bytes_per_second);
        let (time, [small, bulk]) =
            (time_for(bytes as u64), &mut self.free_at[usize::from(inwards)]);
        if matches!(channel, Channel::Bulk(_)) && *bulk > now + time_for(QUEUE_BYTES) {
            return None;
        }
        self.carried_bytes += bytes as u64;
        *bulk = now.max(*bulk) + time;
        if !matches!(channel, Channel::Bulk(_)) {
            *small = now.max(*small) + time;
        }
        Some(match channel {
            Channel::Control => now + time,
            Channel::Small(_) => *small,
            Channel::Bulk(_) => *bulk,
        })
    }
}

impl Delays {
    fn one_way(&self, from: Peer, to: Peer) -> Duration {
        let distance = |peer| self.distances.get(&peer).copied().unwrap_or_default();
        if from == to { Duration::ZERO } else { self.everywhere + distance(from) + distance(to) }
    }

    pub(super) fn round_trip(&self, one: Peer, other: Peer) -> Duration {
        2 * self.one_way(one, other)
    }

    /// `None` if a queue is full.
    pub(super) fn delay(
        &mut self,
        now: Duration,
        [from, to]: [Peer; 2],
        channel: Channel,
        bytes: usize,
    ) -> Option<Duration> {
        let mut passed_at = now;
        for (peer, inwards) in [(from, false), (to, true)] {
            if let Some(line) = self.lines.get_mut(&peer) {
                passed_at = passed_at.max(line.enqueue(now, inwards, channel, bytes)?);
            }
        }
        Some(passed_at - now + self.one_way(from, to))
    }
}

impl World {
    /// Adds this to every round trip.
    pub fn set_delay(&mut self, round_trip: Duration) {
        self.note(format!("all round trips take {round_trip:?} more"));
        self.delays.everywhere = round_trip / 2;
    }

    /// Adds this to the round trips of one process.
    pub fn set_distance(&mut self, peer: Peer, round_trip: Duration) {
        self.note(format!("{peer} is {round_trip:?} away"));
        self.delays.distances.insert(peer, round_trip / 2);
    }

    /// Limits what one process sends, and what it receives.
    pub fn set_rate(&mut self, peer: Peer, bytes_per_second: u64) {
        self.note(format!("the link of {peer} carries {bytes_per_second} bytes a second"));
        let line = Line { bytes_per_second, free_at: Default::default(), carried_bytes: 0 };
        self.delays.lines.insert(peer, line);
    }

    /// In both directions, since its rate was set.
    pub fn carried_bytes(&self, peer: Peer) -> u64 {
        self.delays.lines[&peer].carried_bytes
    }

    /// Ends all steady delays and limits.
    pub fn clear_delays(&mut self) {
        self.note("all links are short and fast");
        self.delays = Delays::default();
    }
}
