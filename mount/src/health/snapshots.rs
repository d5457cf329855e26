//! Snapshots and their schedule, as the commands for operators show them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bizur::{Catalogue, Client, ClusterStatus, Period, Schedule, SnapshotInfo, limits};
use serde_json::{Value, json};

use crate::terminal::{count, escape};

/// The end of the year 9999, after which no date can be written.
const LAST_SECOND: u64 = 253_402_300_799;

pub struct SnapshotSummary {
    catalogue: Catalogue,
    now: SystemTime,
}

impl SnapshotSummary {
    /// `None` if it cannot be read.
    pub async fn read(client: &Client, status: &ClusterStatus) -> Option<Self> {
        // Without a majority the answer may be a timeout, just when the report is most urgent.
        (status.shards_without_majority == 0).then_some(())?;
        Some(Self { catalogue: client.snapshots().await.ok()?, now: SystemTime::now() })
    }

    pub fn text(&self) -> String {
        let all = self.catalogue.snapshots();
        let latest = all.last().map_or("No snapshots.".into(), |latest| {
            let (name, time) = (escape(latest.name.as_bytes()), time_of(latest));
            format!("{}; the latest is {name}, of {time}.", count(all.len(), "snapshot"))
        });
        format!("{latest} {}", describe_schedule(self.catalogue.schedule()))
    }

    pub fn json(&self) -> Value {
        let (all, schedule) = (self.catalogue.snapshots(), self.catalogue.schedule());
        let kept = Period::ALL.map(|period| (period.to_string(), schedule.kept(period)));
        let overdue = self.catalogue.overdue(self.now);
        json!({
            "count": all.len(),
            "latest": all.last().map(snapshot_json),
            "schedule": Value::from_iter(kept),
            "overdue": Value::from_iter(overdue.iter().map(ToString::to_string)),
        })
    }

    pub fn warnings(&self) -> Vec<String> {
        let cure = if self.catalogue.snapshots().len() >= limits::SNAPSHOTS {
            "There are too many: delete some."
        } else {
            "It needs every shard in service. Check the clocks too, and the nodes' logs."
        };
        let overdue = self.catalogue.overdue(self.now).into_iter();
        overdue.map(|period| format!("The {period} snapshot is overdue. {cure}")).collect()
    }
}

pub fn describe_schedule(schedule: Schedule) -> String {
    let periods = Period::ALL.into_iter().filter(|&period| schedule.kept(period) > 0);
    match &Vec::from_iter(periods.map(|period| format!("{} {period}", schedule.kept(period))))[..] {
        [] => "No schedule.".into(),
        kept => format!("The schedule keeps {}.", kept.join(", ")),
    }
}

pub fn snapshot_json(snapshot: &SnapshotInfo) -> Value {
    json!({
        "name": snapshot.name,
        "created": seconds_of(snapshot),
        "period": snapshot.period.map(|period| period.to_string()),
    })
}

/// In UTC, as RFC 3339.
pub fn time_of(snapshot: &SnapshotInfo) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(seconds_of(snapshot).min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}

fn seconds_of(snapshot: &SnapshotInfo) -> u64 {
    snapshot.created.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use bizur::{ClientOptions, Secret, Server, ServerOptions};

    use super::*;

    #[tokio::test]
    async fn a_period_that_has_passed_without_its_snapshot_gets_a_warning() {
        let secret = Secret::generate();
        let options = ServerOptions::new("127.0.0.1:0".parse().unwrap(), secret.clone());
        let server = Server::start(options).unwrap();
        let peers = [server.address()];
        let client = Client::connect(&peers, &secret, ClientOptions::default()).await.unwrap();
        let schedule = Schedule::default().keeping(Period::Hourly, 2).keeping(Period::Weekly, 1);
        client.schedule_snapshots(schedule).await.unwrap();
        let both_taken = async {
            loop {
                match client.snapshots().await.unwrap() {
                    catalogue if catalogue.snapshots().len() >= 2 => break catalogue,
                    _ => tokio::time::sleep(Duration::from_millis(20)).await,
                }
            }
        };
        let catalogue = tokio::time::timeout(Duration::from_secs(120), both_taken).await.unwrap();
        let mut summary = SnapshotSummary { now: catalogue.snapshots()[0].created, catalogue };
        assert_eq!(summary.warnings(), [""; 0]);

        summary.now += Duration::from_hours(3);

        assert!(summary.warnings()[0].starts_with("The hourly snapshot is overdue."));
        assert_eq!(summary.json()["overdue"][0], "hourly");
    }
}
