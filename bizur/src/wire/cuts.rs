//! What a shard's leader is asked about snapshots. A *cut* is one shard's part of a snapshot.

use serde::{Deserialize, Serialize};

use crate::ids::Ballot;

/// A key space as of a cut.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct AtCut {
    pub space: u8,
    pub id: u64,
}

/// Names one unbroken hold of one leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HoldToken {
    pub ballot: Ballot,
    pub number: u64,
}

/// Each may arrive twice or late without harm.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CutRequest {
    /// Of the cuts up to `through`, drop all but these. Once true, that stays true.
    Keep { space: u8, through: u64, ids: Vec<u64> },
    /// Let nothing in the key space change, for at most this long.
    Hold { space: u8, attempt: u64, for_ms: u32 },
    /// End the hold with a cut.
    Cut { token: HoldToken, id: u64, bars_version_1: bool },
    /// End it without one.
    Release { attempt: u64 },
    /// Which buckets may have been written from the version `since` up to the cut.
    Changed { at: AtCut, since: u64 },
}
