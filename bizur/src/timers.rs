//! The durations that depend on each other.

use std::time::Duration;

/// The period of a node's ticks, and so of heartbeats.
pub const TICK: Duration = Duration::from_millis(25);
/// After this much silence a near and steady node counts as dead. A false alarm costs an election,
/// nothing more.
pub const DETECTION: Duration = Duration::from_millis(100);
