//! Everything that a seed decides before its run begins.

use std::ops::RangeInclusive;
use std::time::Duration;

use bizur::ClientOptions;
use fastrand::Rng;

use super::faults::Fault;
use crate::chance::{pick, some_of};
use crate::load::SnapshotHabits;
use crate::world::{Shape, Topic, Weather};

/// Clocks run up to this much fast or slow.
const CLOCK_ERROR_PPM: u32 = 10_000;

#[derive(Clone, Debug)]
pub struct Plan {
    pub filesystem: bool,
    pub shape: Shape,
    pub weather: Weather,
    pub clients: usize,
    /// How many clients in a hundred hold leases.
    pub leasing_percent: u8,
    /// Whether the timeouts outlast every fault, so that no call may fail.
    pub patient: bool,
    /// Whether the faults begin before the founders have met.
    pub rough_founding: bool,
    /// Each run has only some kinds of fault, so that it has many of those.
    pub faults: Vec<Fault>,
    pub fault_gap: Duration,
    pub longest_fault_ms: u64,
    /// Faults strike those who have just exchanged a message on one of these.
    pub aims: Vec<Topic>,
    /// How many faults in a hundred announce themselves by stalling some of their node's streams.
    pub falter_percent: u8,
    /// How many are at once followed by another on the same processes.
    pub follow_up_percent: u8,
    pub storm: Duration,
    /// The mean pause between the calls of one caller.
    pub think: Duration,
    /// Some runs have none, as many clusters have.
    pub snapshots: Option<SnapshotHabits>,
    /// Whether the load has a volume, and neighbours whose credentials get revoked.
    pub is_shared: bool,
}

fn micros(rng: &mut Rng, longest: &[u64]) -> RangeInclusive<Duration> {
    let longest = Duration::from_micros(pick(rng, longest));
    longest / 10..=longest
}

impl Plan {
    /// Odd seeds run the filesystem, even ones the key-value store.
    pub fn draw(seed: u64, rng: &mut Rng) -> Plan {
        let founders = pick(rng, &[1, 2, 3, 3, 3, 3, 3, 3, 4, 5, 5]);
        let fault_percent = pick(rng, &[15, 40]);
        let mut faults = some_of(rng, Fault::ALL, fault_percent);
        let mut replicas = if founders == 5 { pick(rng, &[3, 5]) } else { 3 };
        // Some runs are mostly about moving shards. With few replicas, one move replaces a majority.
        if rng.u8(..4) == 0 {
            faults.extend([Fault::AddNode, Fault::RemoveNode].repeat(2));
            replicas = pick(rng, &[1, 1, 2, replicas, replicas]);
        }
        let rough_founding = rng.u8(..8) == 0;
        // A node that is in no cluster yet must take the names on trust.
        let has_newcomers =
            [Fault::Wipe, Fault::AddNode, Fault::RemoveNode].iter().any(|it| faults.contains(it));
        faults.retain(|&fault| {
            fault != Fault::SwappedAddresses || !(has_newcomers || rough_founding)
        });
        let is_long = rng.u8(..16) == 0;
        let shape = Shape {
            founders,
            replicas,
            shards: pick(rng, &[1, 2, 2, 3, 4, 8]),
            batch_limit: pick(rng, &[4, 256, 4096]),
        };
        let weather = Weather {
            network_delay: micros(rng, &[200, 1_000, 4_000, 10_000]),
            sync_time: micros(rng, &[100, 2_000, 8_000, 20_000]),
            burst_length: micros(rng, &[0, 100, 1_000]),
            loss_per_mille: pick(rng, &[0, 0, 5, 20, 100]),
            duplicate_per_mille: pick(rng, &[0, 10, 100, 300]),
            straggler_per_mille: pick(rng, &[0, 5, 50]),
            clock_error_ppm: CLOCK_ERROR_PPM,
        };
        let snapshots = (rng.u8(..4) > 0).then(|| SnapshotHabits::draw(rng));
        let mut aims = some_of(rng, Topic::ALL, 40);
        if snapshots.is_some() {
            aims.extend(some_of(rng, Topic::OF_SNAPSHOTS, 50));
        }
        Plan {
            snapshots,
            is_shared: !rough_founding && rng.u8(..3) == 0,
            filesystem: seed % 2 == 1,
            shape,
            weather,
            clients: rng.usize(2..=4),
            leasing_percent: pick(rng, &[0, 50, 50, 100]),
            patient: rng.u8(..3) > 0,
            rough_founding,
            faults,
            aims,
            falter_percent: pick(rng, &[0, 50, 100]),
            follow_up_percent: pick(rng, &[0, 30, 60]),
            fault_gap: Duration::from_millis(if is_long {
                2_000
            } else {
                pick(rng, &[60, 200, 500])
            }),
            longest_fault_ms: if is_long { 12_000 } else { 2_000 },
            storm: Duration::from_millis(if is_long { 12_000 } else { rng.u64(2_000..5_000) }),
            think: Duration::from_millis(pick(rng, &[8, 20, 40])),
        }
    }

    pub fn plain_options(&self) -> ClientOptions {
        let mut options = ClientOptions::default();
        if self.filesystem {
            options.keyspace = fsmeta::KEYSPACE;
        }
        options
    }

    pub fn client_options(&self, rng: &mut Rng) -> ClientOptions {
        let mut options = self.plain_options();
        if rng.u8(..100) < self.leasing_percent {
            // The small cache evicts all the time.
            options.cache_bytes = pick(rng, &[2 << 10, 1 << 20, 1 << 20]);
        }
        if !self.patient {
            options.timeout = Duration::from_millis(pick(rng, &[400, 1_500]));
        }
        options
    }
}
