//! Keeps the lead away from a node that is far, slow or cut off from some of its shard.
//!
//! This only orders those who could lead. If they disagree about it for a moment, one leads anyway.

use std::time::Duration;

use super::liveness::Liveness;
use super::rhythm::Least;
use crate::timers::SLOW_SYNC;
use crate::wire::Condition;
use crate::{Trouble, TroubleKind};

const NAMED_UNREACHABLE: usize = 8;
/// A node is busy while its clients bring it this much work in such a time. Mounts' heartbeats do not.
const BUSY_WORK: usize = 12;
const BUSY_WINDOW: Duration = Duration::from_secs(1);
const BYTES_PER_WORK: usize = 16 << 10;
/// Neighbours notice a death or a return at different times. Until then each seems to be cut off.
const SETTLING: Duration = Duration::from_secs(1);

/// By how much a node's lag may exceed another's.
#[derive(Clone, Copy)]
pub struct Margin {
    factor: u64,
    micros: u64,
    heeds_unsettled_cuts: bool,
}

impl Margin {
    /// The two differ, so that a node near the limit does not gain and lose its shards in turns.
    pub const TO_KEEP: Self = Self { factor: 3, micros: 20_000, heeds_unsettled_cuts: false };
    pub const TO_GAIN: Self = Self { factor: 2, micros: 10_000, heeds_unsettled_cuts: true };

    pub fn is_exceeded(self, lag_micros: u32, other_micros: u32) -> bool {
        u64::from(lag_micros) > self.factor * u64::from(other_micros) + self.micros
    }
}

/// This node's own.
#[derive(Default)]
pub struct Merit {
    condition: Condition,
    sync_time: Least,
    work: usize,
    window_ends: Duration,
    /// How many nodes this one and its neighbours cannot reach, all added up.
    cuts: usize,
    cuts_settle_at: Duration,
}

impl Merit {
    pub fn condition(&self) -> &Condition {
        &self.condition
    }

    pub fn note_sync(&mut self, now: Duration, took: Duration) {
        self.sync_time.note(now, took);
    }

    pub fn note_work(&mut self, bytes: usize) {
        self.work += 1 + bytes / BYTES_PER_WORK;
    }

    pub fn review(&mut self, now: Duration, liveness: &Liveness) {
        let (gone, near): (Vec<_>, Vec<_>) =
            liveness.neighbours().partition(|&node| liveness.is_gone(now, node));
        let mut distances = Vec::from_iter(near.iter().map(|&node| liveness.distance(node)));
        distances.sort_unstable();
        let to_majority = distances.get(distances.len().saturating_sub(1) / 2);
        let lag = to_majority.copied().unwrap_or_default() + self.sync_time.get();
        self.condition.lag_micros = lag.as_micros().try_into().unwrap_or(u32::MAX);
        self.condition.unreachable = gone.into_iter().take(NAMED_UNREACHABLE).collect();
        let conditions = near.iter().filter_map(|&node| liveness.condition(node));
        let cuts = conditions.chain([&self.condition]).map(|it| it.unreachable.len()).sum();
        if std::mem::replace(&mut self.cuts, cuts) != cuts {
            let farthest = distances.last().copied().unwrap_or_default();
            self.cuts_settle_at = now + SETTLING + 6 * farthest;
        }
        self.condition.is_busy |= self.work >= BUSY_WORK;
        if now >= self.window_ends {
            self.condition.is_busy = std::mem::take(&mut self.work) >= BUSY_WORK;
            self.window_ends = now + BUSY_WINDOW;
        }
    }

    /// Whether the members that a node cannot reach count against it yet.
    pub fn heeds_cuts(&self, now: Duration, margin: Margin) -> bool {
        margin.heeds_unsettled_cuts || now >= self.cuts_settle_at
    }

    pub fn slowness(&self, now: Duration, liveness: &Liveness) -> Option<Trouble> {
        let (sync, own_micros) = (self.sync_time.get(), self.condition.lag_micros);
        let alive = liveness.neighbours().filter(|&node| liveness.is_alive(now, node));
        let mut lags = alive.filter_map(|node| Some(liveness.condition(node)?.lag_micros));
        let is_outdone = lags.any(|lag| Margin::TO_KEEP.is_exceeded(own_micros, lag));
        let distance = Duration::from_micros(own_micros.into()).saturating_sub(sync);
        let (kind, what, time) = match is_outdone {
            true if distance > sync => (TroubleKind::Distant, "a round trip", distance),
            _ if is_outdone || sync >= SLOW_SYNC => (TroubleKind::DiskSlow, "a sync", sync),
            _ => return None,
        };
        Some(Trouble::new(kind).with(format!("{what} takes {} ms or more", time.as_millis())))
    }
}
