//! Sending small packets twice on a lossy path.
//!
//! A request that is lost with nothing behind it is noticed only by a timer, after many round
//! trips' worth of waiting. A second copy, which the receiver's QUIC discards, makes 5% loss into
//! 0.25%. Large transfers are never doubled, since their losses are most likely congestion.

use std::ops::Range;
use std::time::{Duration, Instant};

use quinn_proto::PathStats;

const REVIEW_INTERVAL: Duration = Duration::from_millis(20);
/// How long doubling goes on after the last loss.
const HOLD_TIME: Duration = Duration::from_secs(2);
/// quinn does not resend the frame that asks for quick acknowledgements, so a connection's first
/// packets are doubled too.
const OPENING_TIME: Duration = Duration::from_millis(20);
/// Doubling starts when more than one packet in this many is lost.
const TOLERATED_LOSS: u64 = 100;
/// A path counts as lossy after this many losses, each between these times after the last.
const LOSSES_IN_A_ROW: u32 = 3;
const LOSS_SPACING: Range<Duration> = Duration::from_millis(250)..Duration::from_secs(6);
const SMALL_BYTES: usize = 16 << 10;

pub(super) struct Redundancy {
    doubles_until: Instant,
    carries_bulk_until: Instant,
    next_review: Instant,
    sent_packets: u64,
    lost_packets: u64,
    last_loss: Instant,
    losses_in_a_row: u32,
}

impl Redundancy {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            doubles_until: now + OPENING_TIME,
            carries_bulk_until: now,
            next_review: now,
            sent_packets: 0,
            lost_packets: 0,
            last_loss: now,
            losses_in_a_row: 0,
        }
    }

    pub(super) fn note_message(&mut self, now: Instant, bytes: usize) {
        if bytes > 4 * SMALL_BYTES {
            self.carries_bulk_until = now + HOLD_TIME;
        }
    }

    pub(super) fn review(&mut self, now: Instant, stats: impl FnOnce() -> PathStats) {
        if now < self.next_review {
            return;
        }
        self.next_review = now + REVIEW_INTERVAL;
        let stats = stats();
        let sent = stats.sent_packets - self.sent_packets;
        let lost = stats.lost_packets - self.lost_packets;
        (self.sent_packets, self.lost_packets) = (stats.sent_packets, stats.lost_packets);
        // Doubling hides most losses, so any that still shows is reason to go on.
        let tolerated = if now < self.doubles_until { 0 } else { sent / TOLERATED_LOSS };
        if lost > tolerated {
            self.doubles_until = now + HOLD_TIME;
        }
        let spacing = now - self.last_loss;
        if lost > 0 && now >= self.carries_bulk_until && spacing >= LOSS_SPACING.start {
            let earlier = if spacing < LOSS_SPACING.end { self.losses_in_a_row } else { 0 };
            (self.last_loss, self.losses_in_a_row) = (now, earlier.saturating_add(1));
        }
    }

    pub(super) fn is_lossy(&self, now: Instant) -> bool {
        self.losses_in_a_row >= LOSSES_IN_A_ROW && now < self.last_loss + LOSS_SPACING.end
    }

    pub(super) fn doubles(&self, now: Instant, bytes: usize) -> bool {
        (self.carries_bulk_until..self.doubles_until).contains(&now) && bytes <= SMALL_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(sent_packets: u64, lost_packets: u64) -> (Redundancy, Instant) {
        let mut redundancy = Redundancy::new(Instant::now());
        let now = Instant::now() + OPENING_TIME;
        let mut stats = PathStats::default();
        (stats.sent_packets, stats.lost_packets) = (sent_packets, lost_packets);
        redundancy.review(now, || stats);
        (redundancy, now)
    }

    #[test]
    fn only_small_packets_on_a_lossy_path_are_doubled() {
        let (sound, now) = after(1000, 5);
        assert!(!sound.doubles(now, 100));

        let (mut lossy, now) = after(1000, 50);
        assert!(lossy.doubles(now, 100));
        assert!(!lossy.doubles(now, SMALL_BYTES + 1));
        assert!(!lossy.doubles(now + HOLD_TIME, 100));
        lossy.note_message(now, 1 << 20);
        assert!(!lossy.doubles(now, 100));
    }
}
