//! How long requests and the disk take.

use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use crate::net::Traffic;
use crate::protocol::Lane;
use crate::{Activity, Tally};

pub(super) struct Timing {
    histogram: Histogram,
    tally: Mutex<Tally>,
}

impl Default for Timing {
    fn default() -> Self {
        // From 25 µs to 13 s.
        let histogram = Histogram::new(exponential_buckets(25e-6, 2.0, 20));
        Self { histogram, tally: Mutex::default() }
    }
}

impl Timing {
    pub(super) fn observe(&self, took: Duration) {
        self.histogram.observe(took.as_secs_f64());
        self.tally.lock().add(took);
    }

    /// A handle that sees later observations too.
    pub(super) fn histogram(&self) -> Histogram {
        self.histogram.clone()
    }

    fn tally(&self) -> Tally {
        *self.tally.lock()
    }
}

#[derive(Default)]
pub(super) struct Timings {
    pub(super) reads: Timing,
    pub(super) writes: Timing,
    pub(super) blob_reads: Timing,
    pub(super) record_syncs: Timing,
    pub(super) blob_syncs: Timing,
}

impl Timings {
    pub(super) fn observe_commit(&self, lane: Lane, duration: Duration) {
        match lane {
            Lane::Records => self.record_syncs.observe(duration),
            Lane::Blobs => self.blob_syncs.observe(duration),
        }
    }

    pub(super) fn commits(&self) -> u64 {
        self.record_syncs.tally().count + self.blob_commits()
    }

    pub(super) fn blob_commits(&self) -> u64 {
        self.blob_syncs.tally().count
    }

    pub(super) fn activity(&self, Traffic { received_bytes, sent_bytes, .. }: Traffic) -> Activity {
        let [reads, writes, syncs] =
            [&self.reads, &self.writes, &self.record_syncs].map(Timing::tally);
        Activity { reads, writes, syncs, received_bytes, sent_bytes }
    }
}
