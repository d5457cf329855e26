//! A pause in the changes of one key space, during which all shards can cut at one instant. It
//! lives only in memory, and lapses by itself.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::office::Charge;
use crate::ids::Slot;
use crate::reserved::space_of;
use crate::wire::{Commit, HoldToken, Request, Route};

/// A copy of a request that comes later than this many others costs a pause, and nothing more.
const ATTEMPTS_REMEMBERED: usize = 256;

pub struct Hold {
    pub space: u8,
    pub attempt: u64,
    pub token: HoldToken,
    pub lapses_at: Duration,
    pub stage: HoldStage,
    /// Buckets whose write in flight may change the key space.
    pub writing: BTreeSet<Slot>,
}

pub enum HoldStage {
    /// The request is answered when intents and writes in flight have ended.
    Draining { route: Route, request: Request, _charge: Charge },
    /// Nothing in the key space has a version above `highest`.
    Still { highest: u64 },
    /// The cut is on its way to the disks. Its commit ends the hold.
    Cutting,
}

impl Hold {
    /// A part of a larger transaction is stopped even if it has only conditions.
    pub fn stops(&self, commit: &Commit, alone: bool) -> bool {
        commit.edits.iter().any(|(key, _)| self.covers(key))
            || (!alone && commit.conditions.iter().any(|(key, _)| self.covers(key)))
    }

    pub fn covers(&self, key: &[u8]) -> bool {
        space_of(key) == Some(self.space)
    }

    pub fn await_write(&mut self, slot: Slot) {
        if !slot.holds_blobs() {
            self.writing.insert(slot);
        }
    }

    pub fn is_cutting(&self) -> bool {
        matches!(self.stage, HoldStage::Cutting)
    }
}

/// What a leader remembers of earlier holds, for requests that come late or twice.
#[derive(Default)]
pub struct HoldLog {
    count: u64,
    /// Those that were held, refused or released. Their takers would not end another hold.
    attempts: VecDeque<u64>,
    /// With the cut's id.
    pub last_cut: Option<(HoldToken, u64)>,
}

impl HoldLog {
    pub fn next_number(&mut self) -> u64 {
        self.count += 1;
        self.count
    }

    /// True the first time.
    pub fn note_attempt(&mut self, attempt: u64) -> bool {
        let is_new = !self.attempts.contains(&attempt);
        if is_new {
            self.attempts.truncate(ATTEMPTS_REMEMBERED - 1);
            self.attempts.push_front(attempt);
        }
        is_new
    }
}
