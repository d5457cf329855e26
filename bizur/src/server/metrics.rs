//! What a node tells Prometheus.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use prometheus_client::encoding::text::encode_registry;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::driver::Driver;
use crate::protocol::Lane;

/// How long requests and the disk take.
pub(super) struct Timings {
    pub(super) reads: Histogram,
    pub(super) writes: Histogram,
    record_syncs: Histogram,
    blob_syncs: Histogram,
    blob_reads: Histogram,
    commits: AtomicU64,
}

impl Timings {
    pub(super) fn new() -> Self {
        // From 25 µs to 13 s.
        let histogram = || Histogram::new(exponential_buckets(25e-6, 2.0, 20));
        Self {
            reads: histogram(),
            writes: histogram(),
            record_syncs: histogram(),
            blob_syncs: histogram(),
            blob_reads: histogram(),
            commits: AtomicU64::new(0),
        }
    }

    pub(super) fn observe_commit(&self, lane: Lane, duration: Duration) {
        self.commits.fetch_add(1, Ordering::Relaxed);
        match lane {
            Lane::Records => self.record_syncs.observe(duration.as_secs_f64()),
            Lane::Blobs => self.blob_syncs.observe(duration.as_secs_f64()),
        }
    }

    pub(super) fn observe_payload_read(&self, duration: Duration) {
        self.blob_reads.observe(duration.as_secs_f64());
    }

    pub(super) fn commits(&self) -> u64 {
        self.commits.load(Ordering::Relaxed)
    }
}

/// The text format, without its closing line. A node that has stopped serving has no driver.
pub(super) fn render(driver: Option<&Driver>) -> String {
    let mut registry = Registry::with_prefix("bizur");
    let help = "1, or 0 while a damaged node asks whether it can be refilled";
    registry.register("serving", help, ConstGauge::new(u64::from(driver.is_some())));
    if let Some(driver) = driver {
        register(&mut registry, driver);
    }
    let mut text = String::new();
    encode_registry(&mut text, &registry).expect("a string takes any text");
    text
}

fn register(registry: &mut Registry, driver: &Driver) {
    let (timings, space) = (&driver.timings, driver.store.space().unwrap_or_default());
    let host = driver.host.lock();
    let (node, health, net) = (host.node.stats(), host.node.health(), host.endpoint.traffic());
    drop(host);
    let scrub = health.scrub;
    for (name, help, count) in [
        ("elections", "Elections of this node", node.elections),
        ("writes", "Writes served as leader", node.writes),
        ("reads", "Reads served as leader", node.reads),
        ("recalls", "Cache leases recalled", node.recalls),
        ("repairs", "Repairs of replicas that were behind", node.repairs),
        ("scrub_repairs", "Damaged copies that were replaced", scrub.repaired),
        ("received_messages", "Messages from clients and nodes", net.received_messages),
        ("sent_messages", "Messages to clients and nodes", net.sent_messages),
        ("dropped_messages", "Messages with a full queue or no route", net.dropped_messages),
        ("received_bytes", "UDP payload received", net.received_bytes),
        ("sent_bytes", "UDP payload sent", net.sent_bytes),
        ("failed_handshakes", "Handshakes from others that failed", net.failed_handshakes),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
    for (name, help, level) in [
        ("shards_led", "Shards that this node leads", node.shards_led),
        ("shards_held", "Shards that this node has a replica of", node.shards_held),
        ("connections", "Open connections from clients and nodes", net.connections),
        ("space_total_bytes", "Size of the disk, or of the memory", space.total_bytes),
        ("space_free_bytes", "Free space, the reserve included", space.free_bytes),
        ("protocol_level", "The cluster's enabled version", health.levels.enabled.into()),
        ("scrub_lost_blobs", "Damaged blobs with no good copy in reach", scrub.lost_blobs),
        ("scrub_differing_buckets", "Buckets unlike their other copies", scrub.differing_buckets),
        ("keeps_damaged_files", "1 until a refill is checked", scrub.keeps_damaged_files.into()),
    ] {
        registry.register(name, help, ConstGauge::new(level));
    }
    if let Some(age) = scrub.age {
        let help = "Time since the scrub's last pass ended";
        registry.register("scrub_age_seconds", help, ConstGauge::new(age.as_secs()));
    }
    for (name, help, histogram) in [
        ("read_seconds", "Time from a read's arrival to its answer", &timings.reads),
        ("write_seconds", "Time from a write's arrival to its answer", &timings.writes),
        ("sync_seconds", "Time to write and sync a batch of records", &timings.record_syncs),
        ("blob_sync_seconds", "Time to write and sync a batch of blobs", &timings.blob_syncs),
        ("blob_read_seconds", "Time to read and verify a blob", &timings.blob_reads),
    ] {
        registry.register(name, help, histogram.clone());
    }
}
