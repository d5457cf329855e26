//! `bizurfs secret`.

use anyhow::{Context, Result, bail};
use bizur::{Client, NodeState, RotationStep, Secret};

use crate::connection::Connection;
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// Take the existing file one of three steps towards a new secret, and say what to do with it
    #[arg(long)]
    rotate: bool,
}

pub async fn run(connection: &Connection, args: &Args) -> Result<()> {
    const SPREAD: &str = "Copy this file to every node, and restart the nodes one at a time.";
    let path = connection.secret_file()?;
    if !args.rotate {
        Secret::create(&path)?;
        return Ok(say(format!(
            "Created {path:?}. Copy it to every machine that runs a node or mounts."
        ))?);
    }
    require_new_secret_accepted(connection)
        .await
        .context("the secret file was kept, since the nodes may not have it yet")?;
    Ok(say(match Secret::rotate(&path)? {
        RotationStep::Announced => format!(
            "Step 1 of 3: {path:?} now also accepts a new secret.\n{SPREAD}\n\
             Then run this again, here."
        ),
        RotationStep::Switched => format!(
            "Step 2 of 3: {path:?} now uses the new secret, and still accepts the old.\n{SPREAD}\n\
             Copy it to all others who have the secret, and replace each credential with one from \
             `bizurfs access renew`. Mounts notice that by themselves.\n\
             Then run this again, here."
        ),
        RotationStep::Finished => format!(
            "Step 3 of 3: {path:?} now has only the new secret.\n{SPREAD}\n\
             The old secret, and the credentials that were not renewed, then open nothing."
        ),
    })?)
}

/// Or the steps would end with a secret that no node knows. Without peers, nobody can tell.
async fn require_new_secret_accepted(connection: &Connection) -> Result<()> {
    let (secret, peers) = (connection.secret()?, connection.optional_peers()?);
    let (next, step) = secret.rotated();
    let Some(peers) = peers.filter(|_| step != RotationStep::Announced) else { return Ok(()) };
    let status =
        Client::connect(&peers.addresses, &next, connection.options()).await?.status().await?;
    match status.nodes.iter().find(|node| node.state != NodeState::Up) {
        Some(node) => bail!("{} does not answer to the new secret", node.address),
        None => Ok(()),
    }
}
