//! What a node's leaders may start in the background on one tick, between them.

use crate::ids::ShardId;

const MOVES_AT_ONCE: usize = 8;
/// Visiting every leader on every tick would add to an idle node's work for nothing.
const TICKS_AT_REST: u16 = 8;

pub struct Allowance {
    pub recoveries: usize,
    pub reminders: usize,
    pub handovers: usize,
    pub moves: usize,
    pub prunings: usize,
    tick: u16,
}

impl Allowance {
    pub fn for_tick(tick: u16, moving: usize) -> Self {
        Self {
            recoveries: 128,
            reminders: 128,
            handovers: 8,
            moves: MOVES_AT_ONCE.saturating_sub(moving),
            prunings: 32,
            tick,
        }
    }

    /// Whether it is this shard's turn even if its leader is at rest.
    pub fn covers_resting(&self, shard: ShardId) -> bool {
        shard % TICKS_AT_REST == self.tick % TICKS_AT_REST
    }
}

/// Takes one, if one is left.
pub fn spend(count: &mut usize) -> bool {
    count.checked_sub(1).map(|left| *count = left).is_some()
}
