//! The durations of a mount that depend on each other, or on the lease of its client.
//!
//! One that stands alone is beside its use.

use std::time::Duration;

/// Fails the build unless the first duration is shorter than the second.
macro_rules! shorter {
    ($one:expr, $other:expr) => {
        const _: () = assert!($one.as_nanos() < $other.as_nanos());
    };
}

// Requests

/// No failover takes this long, so programs meet no `EINTR` unless the cluster is away.
pub const OUTAGE: Duration = Duration::from_secs(1);
/// How often the caller of a waiting request is checked for signals.
pub const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

// An outage is noticed only at such a check.
shorter!(SIGNAL_INTERVAL, OUTAGE);

// Attributes in the kernel's cache

/// A loan ends this long before its lease: room for a sweep, and for the kernel's coarse clock.
pub const ATTRIBUTE_MARGIN: Duration = Duration::from_millis(75);
pub const ATTRIBUTE_SWEEP: Duration = Duration::from_millis(25);
/// A tick of the clock by which the kernel times a loan, at its slowest rate of 100 Hz.
const KERNEL_TICK: Duration = Duration::from_millis(10);
/// Nothing is lent from a bucket for this long after its recall. An invalidation makes the kernel
/// discard a reply in flight and carry on with older attributes; the pause makes sure that the
/// next reply of the same system call gets through.
pub const PAUSE_AFTER_RECALL: Duration = Duration::from_millis(20);

// A loan that has ended is taken back while its lease still holds.
shorter!(ATTRIBUTE_SWEEP.saturating_add(KERNEL_TICK), ATTRIBUTE_MARGIN);

// Names in the kernel's cache

/// Safety rests on none of these three. Short loans in a busy directory keep its gate cheap.
pub const LONGEST_LOAN: Duration = Duration::from_millis(400);
pub const SHORTEST_LOAN: Duration = Duration::from_millis(20);
pub const QUIET_PER_LOAN: u32 = 4;
/// How much later than we reckon a loan may run out, since it starts when its thread runs.
pub const LOAN_SLACK: Duration = Duration::from_millis(50);
/// By then every loan has run out, unless its thread was starved.
pub const LOANS_RUN_OUT: Duration = LONGEST_LOAN.saturating_add(LOAN_SLACK);
/// How long a loan is remembered past its end. A timeout starts only when the calling thread gets
/// round to installing the reply.
pub const RETENTION: Duration = Duration::from_secs(10);
/// For a thread that has the reply to its change, to take it in.
pub const WAKING: Duration = Duration::from_millis(5);
pub const GATE_POLL: Duration = Duration::from_millis(1);

// Or no name would be lent.
shorter!(SHORTEST_LOAN, LONGEST_LOAN);
// Or a name would be recorded as lent, and then withheld for want of its directory's attributes.
shorter!(PAUSE_AFTER_RECALL, SHORTEST_LOAN.saturating_mul(QUIET_PER_LOAN));
// An asker that can wait for a starved thread waits longer than one that may hold the lock.
shorter!(LOANS_RUN_OUT, RETENTION);
// The wait of the latter is not taken for an outage.
shorter!(LOANS_RUN_OUT, OUTAGE);
// The shortest wait at a gate is not drawn out by the steps in which it is measured.
shorter!(GATE_POLL, WAKING);

// The end of a mount

/// How long a mount that is ending waits for its buffered writes to be committed. A local one then
/// takes as long again to leave the registry.
pub const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(10);
/// How long any other tries to leave it, which only spares the other mounts an eviction.
pub const SIGN_OFF_PATIENCE: Duration = Duration::from_secs(3);
/// For how much of all that a cluster's mount keeps its claim, and so `umount` waiting.
pub const CLAIM_KEPT: Duration = Duration::from_secs(2);
/// How long `umount` waits for the claim, which a local mount keeps to its end.
pub const EXIT_PATIENCE: Duration = SHUTDOWN_PATIENCE.saturating_mul(2);

// A cluster that is away holds `umount` up for less than the mount, and earns it no warning.
shorter!(CLAIM_KEPT, SHUTDOWN_PATIENCE);

/// The lease's term is no part of the client's API, so only a build of the tests can see it.
#[cfg(test)]
mod against_the_lease {
    use bizur::internals::LEASE_TERM;

    use super::*;

    // Or nothing would be lent.
    shorter!(ATTRIBUTE_MARGIN, LEASE_TERM);
    // Waiting out the lease of a dead mount is no outage.
    shorter!(LEASE_TERM, OUTAGE);
}
