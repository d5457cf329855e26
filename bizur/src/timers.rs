//! The durations that depend on each other, and how. One that depends on nothing stands beside its
//! use. Most are lengthened by the round trip where they are used.
//!
//! Only the relation of the two lease terms bears on safety. Breaking another costs time.

use std::time::Duration;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Constants cannot use `Duration`'s operators.
const fn ms(duration: Duration) -> u128 {
    duration.as_millis()
}

// Noticing a failure.

/// The period of a node's ticks, and so of heartbeats.
pub const TICK: Duration = millis(25);
/// After this much silence a near and steady node counts as dead. A false alarm costs an election,
/// nothing more.
pub const DETECTION: Duration = millis(100);
/// The most that distance and unsteadiness make of that.
pub const SLOWEST_DETECTION: Duration = millis(2000);
/// A longer round trip was a pause of either end, and would slow every timer that follows it.
pub const LONGEST_ROUND_TRIP: Duration = millis(1000);
/// After this much silence nothing more is queued for a near and steady node.
pub const GONE: Duration = millis(500);
/// Each member gives those ahead of it in the succession this long to win.
pub const STAGGER: Duration = millis(50);
/// A leader that is still heard this long after its election has ended a series of them.
pub const LASTING_LEAD: Duration = millis(500);
/// A disk whose quickest sync takes this long is reported as slow.
pub const SLOW_SYNC: Duration = millis(100);
/// A disk that takes longer than this over one batch loses its node's shards.
pub const DISK_STALL: Duration = millis(1000);

const _: () = {
    assert!(3 * ms(TICK) < ms(DETECTION), "two lost heartbeats must not depose a leader");
    assert!(ms(TICK) < ms(STAGGER), "members look at the time once a tick, and must keep order");
    assert!(ms(DETECTION) + 2 * ms(STAGGER) < ms(GONE), "a failover ends before queues are cut");
    assert!(ms(DETECTION) + 2 * ms(STAGGER) < ms(LASTING_LEAD), "a failover alone is no calm");
    assert!(
        ms(TICK) + ms(LONGEST_ROUND_TRIP) * 3 / 2 <= ms(SLOWEST_DETECTION),
        "detection must be able to follow the longest round trip"
    );
    assert!(ms(SLOW_SYNC) < ms(DISK_STALL), "a disk is called slow before it loses its shards");
};

// A write that is not acknowledged.

/// Decides how soon a packet is resent if nothing follows it. Within it, acknowledgements ride on
/// other packets. At 1 ms, lone writes often miss that, and pay for more packets and wake-ups.
pub const ACK_DELAY: Duration = millis(5);
/// How long copies that no majority needs wait for each other. Also what a write loses when a
/// replica that it counted on is slow or gone.
pub const SPARE_DELAY: Duration = millis(5);
/// How long a leader's sync of many writes waits for the copies of other leaders' writes.
pub const JOINT_SYNC_DELAY: Duration = Duration::from_micros(500);
/// A follower is reminded after this of a write that is not yet committed.
pub const REMIND_AWAITED: Duration = millis(40);
/// And after this of one that is.
pub const REMIND_LAGGING: Duration = millis(200);
/// A follower that has acknowledged nothing of a bucket for this long is behind, not just slower.
pub const BEHIND: Duration = millis(500);
/// How long a client's requests wait for a deep wave of earlier ones that does not come back.
/// tokio's timers add up to as much again.
pub const WAVE_DELAY: Duration = millis(1);
/// A call this old makes the client ask who leads its shard.
pub const CALL_STALL: Duration = millis(40);
/// The period of a client's ticks while it has calls under way.
pub const CLIENT_BUSY_TICK: Duration = millis(10);
/// And while it has none.
pub const CLIENT_IDLE_TICK: Duration = millis(100);

const _: () = {
    assert!(
        ms(SPARE_DELAY) + 2 * ms(ACK_DELAY) < ms(REMIND_AWAITED),
        "a spare copy, and QUIC's own second try, come before a reminder"
    );
    assert!(ms(REMIND_AWAITED) < ms(REMIND_LAGGING), "who is waited for is reminded first");
    assert!(2 * ms(REMIND_LAGGING) < ms(BEHIND), "one lost reminder does not degrade a shard");
    assert!(
        ms(CALL_STALL) + ms(CLIENT_BUSY_TICK) < ms(DETECTION),
        "a client is asking for the new leader by the time that there is one"
    );
};

// Leases.

/// How long a client may trust a lease, from when it asked for it. Part of the protocol.
pub const LEASE_TERM: Duration = millis(500);
/// How long its leader, and the next, respect it.
pub const LEADERS_LEASE_TERM: Duration = millis(525);
/// A client renews its leases when they are this old.
pub const RENEW_AFTER: Duration = millis(150);
/// After a recall the bucket is not leased for this long, as it seems to be fought over. So its
/// clients do not prefetch for as long.
pub const EMBARGO: Duration = millis(200);
/// A client pings every node this often. That keeps its map fresh, and leaves every node a way to
/// recall its leases.
pub const ROLL_CALL: Duration = millis(1000);
/// After this a node forgets the way to a caching client.
pub const CLIENT_SILENCE: Duration = millis(4000);
/// And after this the way to one that it relays for.
pub const RELAYED_SILENCE: Duration = millis(5000);

const _: () = {
    assert!(
        100 * ms(LEADERS_LEASE_TERM) >= 105 * ms(LEASE_TERM),
        "clocks may run at rates that are 5% apart"
    );
    assert!(
        ms(RENEW_AFTER) + ms(CLIENT_IDLE_TICK) + ms(DETECTION) < ms(LEASE_TERM),
        "a pause that is too short to depose a leader must not cost its leases"
    );
    assert!(3 * ms(ROLL_CALL) < ms(CLIENT_SILENCE), "two lost pings must not lose a client");
    assert!(ms(LEADERS_LEASE_TERM) < ms(CLIENT_SILENCE), "who holds a lease can be recalled");
    assert!(ms(CLIENT_SILENCE) <= ms(RELAYED_SILENCE), "a recall finds its way through a relay");
};

// Transactions across buckets.

/// A client's clearings of intents wait this long for each other, to share packets and syncs.
pub const CLEARING_DELAY: Duration = millis(4);
/// An intent or a decision that holds nobody up is left to its client for at least this long.
pub const JANITOR_GRACE: Duration = millis(1000);

const _: () = assert!(
    ms(CLEARING_DELAY) + ms(DETECTION) + ms(LEADERS_LEASE_TERM) < ms(JANITOR_GRACE),
    "a live client finishes its own transaction, even across a failover"
);

// Snapshots.

/// How long shards hold still for a taker's first attempt, if it does not release them sooner. It
/// doubles with each attempt.
pub const FIRST_HOLD: Duration = millis(250);
/// The most that a taker can ask for, and so the longest pause that a dead one causes.
pub const LONGEST_HOLD: Duration = millis(4000);

const _: () = {
    assert!(ms(CLEARING_DELAY) + ms(DETECTION) < ms(FIRST_HOLD), "intents drain within a hold");
    assert!(ms(JANITOR_GRACE) < ms(LONGEST_HOLD), "even those of a client that has died");
};

// Credentials.

/// A node serves grants only this long after it asked for the roster that it has. So a revocation
/// takes no longer, even on a node that is cut off.
pub const ROSTER_TERM: Duration = millis(900);
/// The most that distance makes of that, and so what a revoker waits.
pub const LONGEST_ROSTER_TERM: Duration = millis(2400);
/// How often it asks while it has such clients.
pub const ROSTER_INTERVAL: Duration = millis(150);
/// And how often while one of them waits for the answer.
pub const URGENT_ROSTER_INTERVAL: Duration = millis(25);

const _: () = {
    assert!(
        2 * ms(ROSTER_INTERVAL) + ms(DETECTION) + 2 * ms(STAGGER) < ms(ROSTER_TERM),
        "a failover of the roster's shard must not stop the guests of the others"
    );
    assert!(
        ms(ROSTER_INTERVAL) + 2 * ms(LONGEST_ROUND_TRIP) < ms(LONGEST_ROSTER_TERM),
        "the furthest node must be able to keep its roster"
    );
};

// Connections.

/// An idle connection carries a packet this often.
pub const KEEP_ALIVE: Duration = millis(2000);
/// A connection that is silent for this long is closed.
pub const IDLE_TIMEOUT: Duration = millis(10_000);
/// A stalled peer may be merely overloaded, and handshakes would add to its load.
pub const SLOWEST_REDIAL_INTERVAL: Duration = millis(2000);
/// How long one or two founders listen for a cluster that has outgrown them.
pub const FOUNDERS_LISTENING: Duration = millis(2500);
/// No cluster is founded this soon after another has taken our address for a member's.
pub const STRANGER_PATIENCE: Duration = millis(2000);

const _: () = {
    assert!(3 * ms(KEEP_ALIVE) < ms(IDLE_TIMEOUT), "two lost packets must not end a connection");
    assert!(ms(SLOWEST_DETECTION) < ms(IDLE_TIMEOUT), "a failover never waits for QUIC to give up");
    assert!(
        ms(SLOWEST_REDIAL_INTERVAL) < ms(FOUNDERS_LISTENING)
            && ms(SLOWEST_REDIAL_INTERVAL) <= ms(STRANGER_PATIENCE),
        "the members of an existing cluster get to dial before a second one is founded"
    );
};
