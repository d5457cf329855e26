//! The durations that depend on each other, and how.
//!
//! The relations are asserted for the defaults of [`Tuning`](crate::Tuning). Tests and the simulator
//! break some on purpose: that costs waiting, evictions and false alarms, but no committed data.

use std::time::Duration;

// Heartbeats and eviction.

pub const DEFAULT_HEARTBEAT: Duration = Duration::from_secs(1);
pub const DEFAULT_EVICTION: Duration = Duration::from_secs(10);

/// The most silence that one look at the registry holds against another mount. A longer gap between
/// two looks was an outage or a pause here.
pub const fn silence_per_look(heartbeat: Duration) -> Duration {
    heartbeat.saturating_mul(3).checked_div(2).expect("two is not zero")
}

// A mount must miss several beats to be evicted, however late the observer's own looks are.
const _: () = assert!(ends_before(silence_per_look(DEFAULT_HEARTBEAT), 3, DEFAULT_EVICTION));

/// How many heartbeats a mount may be late before an operator's command takes it for silent.
pub const SPARE_BEATS: u64 = 4;
/// How often such a command looks whether a mount has beaten.
pub const BEAT_POLL: Duration = Duration::from_millis(100);

// The command answers soon after the beat that it waits for.
const _: () = assert!(ends_before(BEAT_POLL, 1, DEFAULT_HEARTBEAT));
// Lateness that the command puts up with must not get a mount evicted.
const _: () = assert!(ends_before(DEFAULT_HEARTBEAT, SPARE_BEATS, DEFAULT_EVICTION));

// Giving space back.

pub const DEFAULT_ORPHAN_GRACE: Duration = Duration::from_secs(3);

/// A beat that a read did not see may have taken its open set before that read. The one after it
/// cannot have: its mount read the first one back before taking the set.
pub const BEATS_TO_BE_SURE: u64 = 2;

// A shorter grace would be over before the other mounts' open sets count, and so add nothing.
const _: () = assert!(ends_before(DEFAULT_HEARTBEAT, BEATS_TO_BE_SURE, DEFAULT_ORPHAN_GRACE));

/// The mount that sweeps looks this often whether a snapshot has gone.
pub const HEARTBEATS_PER_SNAPSHOT_CHECK: u32 = 3;

/// Routine sweeps, this many eviction times apart, find what a mount did between its eviction and
/// its death.
pub const EVICTIONS_PER_ROUTINE_SWEEP: u32 = 60;
/// Leaks are rare, and the search for them takes longer as the filesystem grows.
pub const ROUTINE_SWEEPS_PER_LEAK_SEARCH: u32 = 144;

// The log and the manual call that search daily.
const _: () = assert!(
    DEFAULT_EVICTION.as_secs() as u32
        * EVICTIONS_PER_ROUTINE_SWEEP
        * ROUTINE_SWEEPS_PER_LEAK_SEARCH
        == 24 * 3600
);

// Buffered writes, and fsck's patience with their blobs.

pub const DEFAULT_WRITE_DELAY: Duration = Duration::from_millis(500);

/// A mount that has yet to hear of its eviction writes blobs under an id that the registry has
/// forgotten. It commits or deletes them within this time, which fsck therefore waits.
pub const STRAY_PATIENCE: Duration = Duration::from_secs(5);

// Their commit is due within the write delay, and one that fails leaves them to the chores. Those
// run each heartbeat, and pause for the grace after a failure.
const _: () = assert!(ends_before(
    DEFAULT_WRITE_DELAY.saturating_add(DEFAULT_HEARTBEAT).saturating_add(DEFAULT_ORPHAN_GRACE),
    1,
    STRAY_PATIENCE
));

// Quotas.

/// A mount that is about to refuse a call asks all shards for the usage, at most this often.
pub const EXACT_LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// For so many heartbeats after its last use, a mount keeps up with a quota.
pub const HEARTBEATS_PER_IDLE_ACCOUNT: u32 = 600;
/// By then every mount that works has seen a new limit.
pub const LIMIT_SPREADS: Duration = Duration::from_millis(1250);

const _: () = assert!(ends_before(DEFAULT_HEARTBEAT, 1, LIMIT_SPREADS));

// Object stores.

pub const HEARTBEATS_PER_STORE_CHECK: u32 = 3;
/// Requests cost money, so a store that works is asked only every ten minutes or so.
pub const STORE_CHECKS_PER_ROUTINE_REQUEST: u64 = 200;

// Backups and restores.

/// How often one shows that it lives, and how many beats the next waits for before it takes over.
pub const CLAIM_BEAT: Duration = Duration::from_millis(500);
pub const CLAIM_BEATS_AWAITED: u32 = 8;

// Waiters for locks.

/// How often a waiter looks again. Under a lease, looking costs no request.
pub const FIRST_LOCK_POLL: Duration = Duration::from_millis(1);
pub const SLOWEST_LOCK_POLL: Duration = Duration::from_millis(32);

/// Each waiter that is ahead takes at least this long to be served.
pub const SHORTEST_LOCK_TURN: Duration = Duration::from_millis(2);
pub const MOST_LOCK_TURNS_SLEPT: usize = 128;

/// A mount that leaves its turn unused for this long is frozen or dead, and loses its places.
pub const LOCK_TURN_PATIENCE: Duration = Duration::from_secs(2);

// A waiter's pauses grow from the one to the other.
const _: () = assert!(ends_before(FIRST_LOCK_POLL, 1, SLOWEST_LOCK_POLL));
// A waiter that merely sleeps between two looks must not be taken for frozen.
const _: () = assert!(
    ends_before(SLOWEST_LOCK_POLL, 1, LOCK_TURN_PATIENCE)
        && ends_before(SHORTEST_LOCK_TURN, MOST_LOCK_TURNS_SLEPT as u64, LOCK_TURN_PATIENCE)
);
// A frozen mount must not keep a free lock from the others until it is evicted.
const _: () = assert!(ends_before(LOCK_TURN_PATIENCE, 1, DEFAULT_EVICTION));

/// Whether `each`, this many `times` over, is shorter than `limit`.
const fn ends_before(each: Duration, times: u64, limit: Duration) -> bool {
    each.as_nanos() * (times as u128) < limit.as_nanos()
}
