//! `bizurfs status`.

use std::time::Duration;

use anyhow::{Result, ensure};
use bizur::ClusterStatus;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::connection::{Connection, Visitor, explain};
use crate::health::mount_list::MountList;
use crate::health::report;
use crate::health::snapshots::SnapshotSummary;
use crate::terminal::{say, say_json};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// What heals within this time, as after a short pause of a node, is not worth an alarm.
const SETTLING: Duration = Duration::from_secs(1);
const SECOND_LOOK: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let (status, mounts, snapshots) = match survey(connection).await {
        Ok(found) => found,
        Err(error) => {
            if args.json {
                say_json(&json!({ "healthy": false, "problems": [explain(&error)] }))?;
            }
            return Err(error);
        }
    };
    if args.json {
        say_json(&report::json(&status, mounts.as_ref(), snapshots.as_ref()))?;
    } else {
        say(report::text(&status, mounts.as_ref(), snapshots.as_ref()))?;
    }
    let is_healthy = report::is_healthy(&status, mounts.as_ref());
    ensure!(is_healthy, "the cluster is not healthy; the report says what to do");
    Ok(())
}

/// The cluster's state, and its mounts and snapshots if their lists can be read.
async fn survey(
    connection: &Connection,
) -> Result<(ClusterStatus, Option<MountList>, Option<SnapshotSummary>)> {
    let mut options = connection.filesystem_options();
    options.timeout = connection.timeout.unwrap_or(DEFAULT_TIMEOUT);
    let client = connection.enter(Visitor::Administrator, options).await?;
    let (settled_at, mut status) = (Instant::now() + SETTLING, client.status().await?);
    while !status.is_healthy() && Instant::now() < settled_at {
        sleep(SECOND_LOOK).await;
        status = client.status().await?;
    }
    let (mounts, snapshots) =
        tokio::join!(MountList::read(&client, &status), SnapshotSummary::read(&client, &status));
    Ok((status, mounts, snapshots))
}
