//! The mounts, as the commands for operators show them.

use bizur::{Client, ClusterStatus, Trouble, TroubleKind};
use fsmeta::{MountInfo, MountReport};
use serde_json::{Value, json};

use super::diagnosis::advise;
use crate::terminal::{escape, table};

pub struct MountList {
    mounts: Vec<MountReport>,
    heard_clients: Option<Vec<u64>>,
    is_being_restored: bool,
}

/// As `bizurfs evict` takes it.
pub fn name_of(mount: &MountInfo) -> String {
    escape(format!("{}:{}", mount.host, mount.mount_point).as_bytes())
}

/// Ids are text, since many readers of JSON round large numbers.
pub fn hexadecimal(id: u64) -> String {
    format!("{id:016x}")
}

impl MountList {
    /// `None` if it cannot be read.
    pub async fn read(client: &Client, status: &ClusterStatus) -> Option<Self> {
        // Without a majority the answer would be a timeout, just when the report is most urgent.
        (status.shards_without_majority == 0).then_some(())?;
        let reports = fsmeta::mount_reports(client).await;
        let is_being_restored = matches!(reports, Err(fsmeta::Error::BeingRestored));
        let mut mounts = if is_being_restored { Vec::new() } else { reports.ok()? };
        mounts.sort_by_cached_key(|report| name_of(&report.mount));
        Some(Self { mounts, heard_clients: status.heard_clients.clone(), is_being_restored })
    }

    /// Those whose reports are current.
    pub fn running(&self) -> impl Iterator<Item = &MountReport> {
        self.mounts.iter().filter(|report| !self.is_silent(report))
    }

    fn is_silent(&self, report: &MountReport) -> bool {
        let known = report.client.zip(self.heard_clients.as_ref());
        known.is_some_and(|(client, heard)| !heard.contains(&client))
    }

    pub fn table(&self) -> String {
        if self.mounts.is_empty() {
            return "No mounts.".into();
        }
        let row = |MountReport { mount, version, .. }: &MountReport| {
            [&mount.host, &mount.mount_point, version].map(|text| escape(text.as_bytes()))
        };
        let heading = ["HOST", "MOUNTED ON", "VERSION"].map(String::from);
        table(&Vec::from_iter([heading].into_iter().chain(self.mounts.iter().map(row))))
    }

    pub fn json(&self) -> Value {
        let object = |report: &MountReport| {
            let MountReport { mount, version, troubles, .. } = report;
            let relayed = paths(report, TroubleKind::Relayed).map(ToString::to_string);
            json!({
                "id": hexadecimal(mount.id),
                "host": mount.host,
                "mount_point": mount.mount_point,
                "since": mount.since.seconds,
                "version": version,
                "silent": self.is_silent(report),
                "problems": Vec::from_iter(troubles.iter().cloned().chain(relayed)),
            })
        };
        self.mounts.iter().map(object).collect()
    }

    /// One line for each object store that a mount cannot use, and each broken path.
    pub fn problems(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for report in self.running() {
            lines.extend(report.troubles.iter().map(|trouble| {
                let trouble = trouble.replace(char::is_control, " ");
                format!("{} cannot use an object store: {trouble}", subject(report))
            }));
            lines.extend(paths(report, TroubleKind::Relayed).map(|it| advise(subject(report), it)));
        }
        lines
    }

    pub fn warnings(&self) -> Vec<String> {
        const RESTORING: &str = "A restore has begun, and mounts are refused until it ends. \
                                 If it has stopped, run it again.";
        let mut lines = Vec::from_iter(self.is_being_restored.then(|| RESTORING.into()));
        for report in &self.mounts {
            if self.is_silent(report) {
                lines.push(format!(
                    "{} is silent: dead, frozen or cut off. Another mount will evict it, or: bizurfs evict {}",
                    subject(report),
                    hexadecimal(report.mount.id)
                ));
            } else {
                lines.extend(
                    paths(report, TroubleKind::Lossy).map(|it| advise(subject(report), it)),
                );
            }
        }
        lines
    }
}

fn paths(report: &MountReport, kind: TroubleKind) -> impl Iterator<Item = &Trouble> {
    report.paths.iter().filter(move |trouble| trouble.kind == kind)
}

fn subject(MountReport { mount, .. }: &MountReport) -> String {
    let [host, path] = [&mount.host, &mount.mount_point].map(|it| escape(it.as_bytes()));
    format!("The mount on {path} of {host}")
}
