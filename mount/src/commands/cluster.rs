//! `bizurfs cluster`.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bizur::{Address, Client, ClusterStatus, NodeState};
use tokio::time::{Instant, sleep};

use crate::connection::Connection;
use crate::health::diagnosis::{problems, resilience};
use crate::terminal::{ProgressLine, count, say};

const POLL: Duration = Duration::from_millis(250);

#[derive(clap::Subcommand)]
pub enum ClusterCommand {
    /// Add a node that was started with --join, and wait until it has its shards
    Add {
        #[arg(value_name = "ADDR")]
        node: Address,
    },
    /// Move all shards off a node, dead or alive, and drop it from the cluster
    Remove {
        #[arg(value_name = "ADDR")]
        node: Address,
    },
}

pub async fn run(connection: &Connection, change: ClusterCommand) -> Result<()> {
    let options = connection.options();
    let patience = options.timeout;
    let client = connection.connect(options).await?;
    match &change {
        ClusterCommand::Add { node } => {
            client.add_node(node).await.context(format!("cannot add {node}"))?
        }
        ClusterCommand::Remove { node } => {
            let before = client.status().await?;
            client.remove_node(node).await.context(format!("cannot remove {node}"))?;
            warn_of_fewer_copies(&before, node);
        }
    }
    let status = follow(&client, &change, patience).await?;
    let size = count(status.nodes.len(), "node");
    say(match change {
        ClusterCommand::Add { node } => format!("Added {node}. The cluster has {size}."),
        ClusterCommand::Remove { node } => {
            format!("Removed {node}; it may be stopped. The cluster has {size}.")
        }
    })?;
    Ok(say(resilience(&status))?)
}

fn warn_of_fewer_copies(status: &ClusterStatus, removed: &Address) {
    let left = status.nodes.iter().filter(|it| !it.leaving && it.address != *removed).count();
    if left < status.replicas {
        tracing::warn!(
            "this leaves {} for {} replicas, so the cluster will survive {}; `bizurfs cluster add` makes up for it",
            count(left, "node"),
            status.replicas,
            if left < 3 { "the loss of no node" } else { "fewer losses" }
        );
    }
}

/// Watches the shards move. The nodes do the work, so nothing depends on this process.
async fn follow(
    client: &Client,
    change: &ClusterCommand,
    patience: Duration,
) -> Result<ClusterStatus> {
    let progress = ProgressLine::new();
    let mut most_moving = 0;
    let mut last_moving = 0;
    let mut last_change = Instant::now();
    loop {
        let status = client.status().await?;
        if change.is_complete(&status) {
            return Ok(status);
        }
        let moving = status.moving_shards as u64;
        most_moving = most_moving.max(moving);
        progress.show("moving shards", most_moving - moving, Some(most_moving));
        if moving != last_moving {
            (last_moving, last_change) = (moving, Instant::now());
        } else if last_change.elapsed() > patience {
            let problems = problems(&status).join(" ");
            if status.shards_without_majority > 0 {
                bail!(
                    "the change is recorded, and will finish when the nodes are back\n{problems}"
                );
            }
            let why =
                if problems.is_empty() { "the nodes have yet to hear of it" } else { &problems };
            progress.suspend(|| tracing::warn!("still waiting: {why}"));
            last_change = Instant::now();
        }
        sleep(POLL).await;
    }
}

impl ClusterCommand {
    fn is_complete(&self, status: &ClusterStatus) -> bool {
        let is_member =
            |address: &Address| status.nodes.iter().any(|node| node.address == *address);
        let took_effect = match self {
            Self::Add { node } => is_member(node),
            Self::Remove { node } => !is_member(node),
        };
        // A node that is down keeps its shards degraded, which is no reason to wait.
        let some_are_down = status.nodes.iter().any(|node| node.state != NodeState::Up);
        let caught_up = status.degraded_shards == 0 || some_are_down;
        took_effect && caught_up && status.moving_shards == 0 && status.leaderless_shards == 0
    }
}
