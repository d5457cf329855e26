//! Keeps the lead away from a node that is far, slow or cut off from some of its shard.
//!
//! This only orders those who could lead. If they disagree about it for a moment, one leads anyway.

use std::time::Duration;

use super::context::Context;
use super::timing::Least;
use crate::ids::{NodeId, ShardId};
use crate::map::is_majority;
use crate::wire::Condition;
use crate::{Trouble, TroubleKind};

const NAMED_UNREACHABLE: usize = 8;
/// A node is busy while its clients bring it this much work in such a time. Mounts' heartbeats do not.
const BUSY_WORK: usize = 12;
const BUSY_WINDOW: Duration = Duration::from_secs(1);
const BYTES_PER_WORK: usize = 16 << 10;
const SLOW_SYNC: Duration = Duration::from_millis(100);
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

    fn is_exceeded(self, lag_micros: u32, other_micros: u32) -> bool {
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
}

impl Context {
    pub fn review_merit(&mut self) {
        let (gone, near): (Vec<_>, Vec<_>) =
            self.liveness.neighbours().partition(|&node| self.is_gone(node));
        let mut distances = Vec::from_iter(near.iter().map(|&node| self.liveness.distance(node)));
        distances.sort_unstable();
        let to_majority = distances.get(distances.len().saturating_sub(1) / 2);
        let Merit { condition, sync_time, work, window_ends, cuts, cuts_settle_at } =
            &mut self.merit;
        let lag = to_majority.copied().unwrap_or_default() + sync_time.get();
        condition.lag_micros = lag.as_micros().try_into().unwrap_or(u32::MAX);
        condition.unreachable = gone.into_iter().take(NAMED_UNREACHABLE).collect();
        let conditions = near.iter().filter_map(|&node| self.liveness.condition(node));
        let count = conditions.chain([&*condition]).map(|it| it.unreachable.len()).sum();
        if std::mem::replace(cuts, count) != count {
            let farthest = distances.last().copied().unwrap_or_default();
            *cuts_settle_at = self.awake + SETTLING + 6 * farthest;
        }
        condition.is_busy |= *work >= BUSY_WORK;
        if self.awake >= *window_ends {
            condition.is_busy = std::mem::take(work) >= BUSY_WORK;
            *window_ends = self.awake + BUSY_WINDOW;
        }
    }

    fn condition_of(&self, node: NodeId) -> Option<&Condition> {
        if node == self.id { Some(&self.merit.condition) } else { self.liveness.condition(node) }
    }

    /// Whether another member would lead the shard clearly better.
    pub fn is_outdone(&self, shard: ShardId, node: NodeId, margin: Margin) -> bool {
        let members = &self.map.config(shard).members;
        // A member of version 1 knows no merit, and would hand the shard straight back.
        if members.iter().any(|&it| self.condition_of(it).is_none() && self.is_alive(it)) {
            return false;
        }
        let heeds_cuts = margin.heeds_unsettled_cuts || self.awake >= self.merit.cuts_settle_at;
        let standing = |node| {
            let Condition { lag_micros, unreachable, .. } = self.condition_of(node)?;
            let missed = unreachable.iter().filter(|it| heeds_cuts && members.contains(it));
            Some((missed.count(), *lag_micros))
        };
        let Some((missed, lag)) = standing(node) else { return false };
        let is_better = |(its_missed, its_lag)| {
            its_missed < missed || (its_missed == missed && margin.is_exceeded(lag, its_lag))
        };
        members.iter().any(|&it| standing(it).is_some_and(is_better) && self.is_fit(shard, it))
    }

    /// While a shard moves, its leader can serve nothing without a majority of the old members too.
    pub fn reaches_previous_members(&self, shard: ShardId, node: NodeId) -> bool {
        let previous = &self.map.config(shard).previous;
        let reaches = |it: &Condition| is_majority(previous, |old| !it.unreachable.contains(&old));
        previous.is_empty() || self.condition_of(node).is_none_or(reaches)
    }

    /// Whether clients are at work here or on a neighbour.
    pub fn are_clients_busy(&self) -> bool {
        let is_busy =
            |node| self.condition_of(node).is_some_and(|it| it.is_busy) && self.is_alive(node);
        self.liveness.neighbours().chain([self.id]).any(is_busy)
    }

    /// Why this node is slow, if it is.
    pub fn slowness(&self) -> Option<Trouble> {
        let (sync, own_micros) = (self.merit.sync_time.get(), self.merit.condition.lag_micros);
        let alive = self.liveness.neighbours().filter(|&node| self.is_alive(node));
        let mut lags = alive.filter_map(|node| Some(self.condition_of(node)?.lag_micros));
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
