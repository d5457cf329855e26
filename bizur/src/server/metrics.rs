//! What a node tells Prometheus.

use prometheus_client::encoding::text::encode_registry;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::driver::Driver;
use crate::TroubleKind;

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
    let (timings, space) = (&driver.timings, driver.data.space().unwrap_or_default());
    let host = driver.host.lock();
    let (node, health, net) = (host.node.stats(), host.node.health(), host.endpoint.traffic());
    drop(host);
    let scrub = health.scrub;
    let count = |kind| health.troubles.iter().filter(|trouble| trouble.kind == kind).count() as u64;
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
        ("shards_degraded", "Shards led here with a replica down or behind", node.shards_degraded),
        (
            "shards_without_majority",
            "Shards held here that cannot serve",
            node.shards_without_majority,
        ),
        ("peers_down", "Neighbours that this node cannot reach", count(TroubleKind::Unreachable)),
        ("peers_unsteady", "Neighbours that keep falling silent", count(TroubleKind::Unsteady)),
        ("peers_lossy", "Neighbours to which packets are lost", count(TroubleKind::Lossy)),
        ("disk_full", "1 if only the reserve is left", count(TroubleKind::DiskFull)),
        ("disk_stalled", "1 if a write has taken over a second", count(TroubleKind::DiskStalled)),
        ("overloaded", "1 while requests are turned away", count(TroubleKind::Overloaded)),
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
    for (name, help, timing) in [
        ("read_seconds", "Time from a read's arrival to its answer", &timings.reads),
        ("write_seconds", "Time from a write's arrival to its answer", &timings.writes),
        ("sync_seconds", "Time to write and sync a batch of records", &timings.record_syncs),
        ("blob_sync_seconds", "Time to write and sync a batch of blobs", &timings.blob_syncs),
        ("blob_read_seconds", "Time to read and verify a blob", &timings.blob_reads),
    ] {
        registry.register(name, help, timing.histogram());
    }
}
