//! The status report, for people and for programs.

use bizur::{ClusterStatus, NodeState, NodeStatus, ScrubStatus};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::diagnosis;
use super::mount_list::{MountList, hexadecimal};
use super::snapshots::SnapshotSummary;
use crate::terminal::{count, escape, table};

pub fn text(
    status: &ClusterStatus,
    mounts: Option<&MountList>,
    snapshots: Option<&SnapshotSummary>,
) -> String {
    let headline = format!(
        "Cluster {} is {}: {}, {} with {} each, {} moving, protocol {}",
        hexadecimal(status.cluster),
        if is_healthy(status, mounts) { "healthy" } else { "NOT healthy" },
        count(status.nodes.len(), "node"),
        count(status.shards, "shard"),
        count(status.replicas.min(status.nodes.len()), "replica"),
        status.moving_shards,
        status.protocol_level
    );
    let listed = mounts.map_or("The list of mounts cannot be read.".into(), MountList::table);
    let resilience = (status.shards_without_majority == 0).then(|| diagnosis::resilience(status));
    let headline = headline + &resilience.map(|it| format!("\n{it}")).unwrap_or_default();
    let findings = findings(status, mounts, snapshots).join("\n");
    let mut sections = vec![headline, node_table(&status.nodes), listed];
    sections.extend(snapshots.map(SnapshotSummary::text));
    sections.extend((!findings.is_empty()).then_some(findings));
    sections.join("\n\n")
}

pub fn json(
    status: &ClusterStatus,
    mounts: Option<&MountList>,
    snapshots: Option<&SnapshotSummary>,
) -> Value {
    let node = |node: &NodeStatus| {
        json!({
            "id": hexadecimal(node.id),
            "address": node.address,
            "state": state(node),
            "leaving": node.leaving,
            "shards_led": node.shards_led,
            "shards_held": node.shards_held,
            "buckets_behind": node.buckets_behind,
            "total_bytes": node.space.total_bytes,
            "free_bytes": node.space.free_bytes,
            "full": node.full,
            "disk_stalled": node.disk_stalled,
            "version": node.version,
            "protocol": node.protocol,
            "scrub": node.scrub.map(|scrub| json!({
                "age_seconds": scrub.age.map(|age| age.as_secs()),
                "repaired": scrub.repaired,
                "lost_blobs": scrub.lost_blobs,
                "differing_buckets": scrub.differing_buckets,
                "keeps_damaged_files": scrub.keeps_damaged_files,
            })),
        })
    };
    json!({
        "healthy": is_healthy(status, mounts),
        "cluster": hexadecimal(status.cluster),
        "replicas": status.replicas,
        "shards": status.shards,
        "leaderless_shards": status.leaderless_shards,
        "shards_without_majority": status.shards_without_majority,
        "degraded_shards": status.degraded_shards,
        "moving_shards": status.moving_shards,
        "protocol_level": status.protocol_level,
        "nodes": status.nodes.iter().map(node).collect::<Value>(),
        "mounts": mounts.map(MountList::json),
        "snapshots": snapshots.map(SnapshotSummary::json),
        "losses_survived": status.losses_survived,
        "problems": problems(status, mounts),
        "warnings": warnings(status, mounts, snapshots),
    })
}

fn node_table(nodes: &[NodeStatus]) -> String {
    let heading = ["NODE", "STATE", "VERSION", "LEADS", "HOLDS", "BEHIND", "FREE", "SCRUBBED"];
    let mut rows = vec![heading.map(String::from)];
    rows.extend(nodes.iter().map(|node| {
        let notes =
            [(node.leaving, ", leaving"), (node.full, ", full"), (node.disk_stalled, ", stalled")];
        let notes: String = notes.into_iter().filter_map(|(is, note)| is.then_some(note)).collect();
        let if_up = |text: String| if node.state == NodeState::Up { text } else { "-".into() };
        let (free, total) = (HumanBytes(node.space.free_bytes), HumanBytes(node.space.total_bytes));
        [
            node.address.to_string(),
            format!("{}{notes}", state(node)),
            node.version.as_ref().map_or("-".into(), |version| escape(version.as_bytes())),
            node.shards_led.to_string(),
            node.shards_held.to_string(),
            if_up(node.buckets_behind.to_string()),
            if_up(format!("{free} of {total}")),
            node.scrub.as_ref().map_or("-".into(), scrubbed),
        ]
    }));
    table(&rows)
}

pub fn is_healthy(status: &ClusterStatus, mounts: Option<&MountList>) -> bool {
    status.is_healthy() && mounts.is_none_or(|mounts| mounts.problems().is_empty())
}

fn problems(status: &ClusterStatus, mounts: Option<&MountList>) -> Vec<String> {
    [diagnosis::problems(status), mounts.map(MountList::problems).unwrap_or_default()].concat()
}

fn warnings(
    status: &ClusterStatus,
    mounts: Option<&MountList>,
    snapshots: Option<&SnapshotSummary>,
) -> Vec<String> {
    [
        diagnosis::warnings(status),
        mounts.map(MountList::warnings).unwrap_or_default(),
        snapshots.map(SnapshotSummary::warnings).unwrap_or_default(),
    ]
    .concat()
}

/// The problems, and then the warnings.
pub fn findings(
    status: &ClusterStatus,
    mounts: Option<&MountList>,
    snapshots: Option<&SnapshotSummary>,
) -> Vec<String> {
    let warnings =
        warnings(status, mounts, snapshots).into_iter().map(|line| format!("Warning: {line}"));
    problems(status, mounts).into_iter().chain(warnings).collect()
}

fn scrubbed(scrub: &ScrubStatus) -> String {
    let mut text = match scrub.age.map(|age| age.as_secs()) {
        None => "not yet".into(),
        Some(seconds @ ..120) => format!("{seconds} s ago"),
        Some(seconds @ ..7200) => format!("{} min ago", seconds / 60),
        Some(seconds) => format!("{} h ago", seconds / 3600),
    };
    let unrepaired = scrub.lost_blobs.saturating_add(scrub.differing_buckets);
    for (number, what) in [(scrub.repaired, "repaired"), (unrepaired, "damaged")] {
        text.extend((number > 0).then(|| format!(", {number} {what}")));
    }
    text + if scrub.keeps_damaged_files { ", old files kept" } else { "" }
}

pub fn state(node: &NodeStatus) -> &'static str {
    match node.state {
        NodeState::Up => "up",
        NodeState::Down => "down",
        NodeState::Wiped => "wiped",
    }
}
