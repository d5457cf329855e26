//! The versions that a node speaks, and those that its cluster has agreed on.

use serde::{Deserialize, Serialize};

/// The newest version that this release speaks.
pub const PROTOCOL_VERSION: u16 = 2;
/// The oldest.
pub const OLDEST_PROTOCOL: u16 = 1;
/// The level that must be enabled before there is any snapshot, volume or credential.
pub const CATALOGUE_LEVEL: u16 = 2;

/// How far a cluster's upgrade has come. Both numbers only grow, so they need no consensus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Levels {
    /// Nodes that speak only older versions are shut out.
    pub floor: u16,
    /// Every member has stored this floor, so no older node can ever take part again.
    pub enabled: u16,
}

impl Default for Levels {
    fn default() -> Self {
        Self { floor: OLDEST_PROTOCOL, enabled: OLDEST_PROTOCOL }
    }
}

/// One node's part in agreeing on the levels.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Versions {
    pub speaks: u16,
    /// Already on its disk.
    pub levels: Levels,
    /// Which plan it takes the members from.
    pub plan_epoch: u64,
}
