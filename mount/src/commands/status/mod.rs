//! `bizurfs status`.

pub mod diagnosis;
mod report;

use std::time::Duration;

use anyhow::{Result, ensure};
use bizur::ClusterStatus;
use serde_json::json;

use super::mount_list::MountList;
use crate::connection::{Connection, explain};
use crate::terminal::{say, say_json};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let (status, mounts) = match survey(connection).await {
        Ok(found) => found,
        Err(error) => {
            if args.json {
                say_json(&json!({ "healthy": false, "problems": [explain(&error)] }))?;
            }
            return Err(error);
        }
    };
    if args.json {
        say_json(&report::json(&status, mounts.as_ref()))?;
    } else {
        say(report::text(&status, mounts.as_ref()))?;
    }
    let is_healthy = report::is_healthy(&status, mounts.as_ref());
    ensure!(is_healthy, "the cluster is not healthy; the report says what to do");
    Ok(())
}

/// The cluster's state, and its mounts if their list can be read.
async fn survey(connection: &Connection) -> Result<(ClusterStatus, Option<MountList>)> {
    let mut options = connection.filesystem_options();
    options.timeout = connection.timeout.unwrap_or(DEFAULT_TIMEOUT);
    let client = connection.connect(options).await?;
    let status = client.status().await?;
    // Without a majority the answer would be a timeout, just when the report is most urgent.
    let readable = status.shards_without_majority == 0;
    let mounts = if readable { MountList::read(&client).await.ok() } else { None };
    Ok((status, mounts))
}
