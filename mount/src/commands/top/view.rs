//! What `bizurfs top` shows, as tables of text.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Instant;

use bizur::{Activity, ClusterStatus, NodeStatus, Tally};
use fsmeta::MountReport;
use indicatif::HumanBytes;

use crate::health::mount_list::{MountList, hexadecimal, name_of};
use crate::health::report;
use crate::health::snapshots::SnapshotSummary;
use crate::terminal::{escape, table};

pub struct StatusSample {
    pub status: ClusterStatus,
    pub taken_at: Instant,
}

#[derive(Default)]
pub struct TopView {
    pub headline: String,
    pub findings: Vec<String>,
    /// Each has a heading in its first line.
    pub tables: Vec<String>,
}

impl TopView {
    pub fn new(
        earlier: &StatusSample,
        sample: &StatusSample,
        mounts: Option<&MountList>,
        snapshots: Option<&SnapshotSummary>,
    ) -> Self {
        let status = &sample.status;
        let health = if report::is_healthy(status, mounts) { "healthy" } else { "NOT healthy" };
        let running = Vec::from_iter(mounts.into_iter().flat_map(MountList::running));
        let tables =
            [nodes(earlier, sample), totals(&running), operations(&running), processes(&running)];
        Self {
            headline: format!("Cluster {} is {health}", hexadecimal(status.cluster)),
            findings: report::findings(status, mounts, snapshots),
            tables: tables.into_iter().filter(|table| table.contains('\n')).collect(),
        }
    }

    pub fn text(&self) -> String {
        let lines = [&self.headline].into_iter().chain(&self.findings).cloned();
        format!("{}\n\n{}\n", Vec::from_iter(lines).join("\n"), self.tables.join("\n\n"))
    }
}

fn titled<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    table(&Vec::from_iter([heading.map(String::from)].into_iter().chain(rows)))
}

fn nodes(earlier: &StatusSample, sample: &StatusSample) -> String {
    let seconds = (sample.taken_at - earlier.taken_at).as_secs_f64();
    let rate = |count: u64| (count as f64 / seconds).round() as u64;
    let figures = |before: Activity, now: Activity| {
        // A node that has restarted counts from zero again.
        let since = |of: fn(&Activity) -> Tally| {
            let count = of(&now).count.checked_sub(of(&before).count)?;
            Some(Tally { count, micros: of(&now).micros.checked_sub(of(&before).micros)? })
        };
        let bytes = |of: fn(&Activity) -> u64| {
            Some(HumanBytes(rate(of(&now).checked_sub(of(&before))?)).to_string())
        };
        let (reads, writes) = (since(|it| it.reads)?, since(|it| it.writes)?);
        Some([
            rate(reads.count).to_string(),
            mean(reads),
            rate(writes.count).to_string(),
            mean(writes),
            mean(since(|it| it.syncs)?),
            bytes(|it| it.received_bytes)?,
            bytes(|it| it.sent_bytes)?,
        ])
    };
    let row = |node: &NodeStatus| {
        let before =
            earlier.status.nodes.iter().find(|it| it.id == node.id).and_then(|it| it.activity);
        let known = before.zip(node.activity).and_then(|(before, now)| figures(before, now));
        let [a, b, c, d, e, f, g] = known.unwrap_or(["-"; 7].map(String::from));
        [
            node.address.to_string(),
            report::state(node).into(),
            node.shards_led.to_string(),
            a,
            b,
            c,
            d,
            e,
            f,
            g,
        ]
    };
    let heading =
        ["NODE", "STATE", "LEADS", "READS/s", "READ", "WRITES/s", "WRITE", "SYNC", "IN/s", "OUT/s"];
    titled(heading, sample.status.nodes.iter().map(row))
}

fn totals(mounts: &[&MountReport]) -> String {
    let total = |report: &&MountReport| {
        let calls = report.workload.operations.iter().map(|(_, calls)| *calls);
        (name_of(&report.mount), calls.fold(Tally::default(), sum))
    };
    busiest_first("MOUNT", mounts.iter().map(total))
}

fn operations(mounts: &[&MountReport]) -> String {
    let mut totals = BTreeMap::new();
    for (operation, calls) in mounts.iter().flat_map(|it| &it.workload.operations) {
        let total = totals.entry(escape(operation.as_bytes())).or_default();
        *total = sum(*total, *calls);
    }
    busiest_first("OPERATION", totals)
}

fn busiest_first(title: &str, rows: impl IntoIterator<Item = (String, Tally)>) -> String {
    let mut rows = Vec::from_iter(rows);
    rows.sort_by_key(|(_, calls)| Reverse(calls.count));
    let row = |(name, calls): (String, Tally)| [name, calls.count.to_string(), mean(calls)];
    titled([title, "CALLS/s", "MEAN"], rows.into_iter().map(row))
}

fn processes(mounts: &[&MountReport]) -> String {
    let each = mounts
        .iter()
        .flat_map(|it| it.workload.processes.iter().map(|process| (&it.mount, process)));
    let mut rows = Vec::from_iter(each);
    rows.sort_by_key(|(_, (_, calls))| Reverse(calls));
    let rows = rows
        .into_iter()
        .map(|(mount, (name, calls))| [escape(name.as_bytes()), calls.to_string(), name_of(mount)]);
    titled(["PROCESS", "CALLS/s", "MOUNT"], rows)
}

fn sum(one: Tally, other: Tally) -> Tally {
    Tally {
        count: one.count.saturating_add(other.count),
        micros: one.micros.saturating_add(other.micros),
    }
}

fn mean(Tally { count, micros }: Tally) -> String {
    micros.checked_div(count).map_or("-".into(), |mean| format!("{:.2} ms", mean as f64 / 1000.0))
}
