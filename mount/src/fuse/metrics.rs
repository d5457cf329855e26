//! Rates, latencies and failures of the kernel's requests, by operation.

use std::time::Instant;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::workload::WorkloadMeter;

type Labels = [(&'static str, &'static str); 1];

/// The default records nothing for Prometheus.
#[derive(Default)]
pub struct Metrics {
    families: Option<Families>,
    pub(super) workload: WorkloadMeter,
}

struct Families {
    seconds: Family<Labels, Histogram>,
    failures: Family<Labels, Counter>,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Metrics {
        let families = Families {
            // From 10 microseconds, a cache hit, to 42 seconds, past the default timeout.
            seconds: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(1e-5, 4.0, 12))
            }),
            failures: Family::default(),
        };
        registry.register(
            "fuse_request_seconds",
            "Time from a request of the kernel to its reply",
            families.seconds.clone(),
        );
        registry.register(
            "fuse_request_errors",
            "Requests that failed with EIO or ENOSPC",
            families.failures.clone(),
        );
        Metrics { families: Some(families), workload: WorkloadMeter::default() }
    }

    pub(super) fn observe(&self, operation: &'static str, thread: u32, started: Instant) {
        let took = started.elapsed();
        self.workload.count(operation, thread, took);
        if let Some(families) = &self.families {
            let labels = [("operation", operation)];
            families.seconds.get_or_create(&labels).observe(took.as_secs_f64());
            // Prometheus sees no increase in a counter whose first value is 1.
            drop(families.failures.get_or_create(&labels));
        }
    }

    pub(super) fn count_failure(&self, operation: &'static str) {
        if let Some(families) = &self.families {
            families.failures.get_or_create(&[("operation", operation)]).inc();
        }
    }
}
