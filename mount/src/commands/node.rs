//! `bizurfs node`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use bizur::{Address, Engine, Secret, Server, ServerOptions};
use clap::{ArgGroup, ValueEnum};

use crate::connection::{Connection, Peers};
use crate::metrics::Endpoint;
use crate::signals::StopSignals;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("storage").required(true).args(["data", "memory"])))]
pub struct Args {
    /// This node's address: HOST[:PORT], on UDP port 7411 by default
    #[arg(long, value_name = "ADDR")]
    listen: Address,
    /// Instead of founding a cluster with --peers, wait to be added to the cluster of these nodes
    #[arg(long, value_name = "ADDR,...")]
    join: Option<Peers>,
    /// Keep the node's state in this directory, which is created if needed
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The storage engine of a new data directory [default: fjall]
    #[arg(long, conflicts_with = "memory")]
    engine: Option<EngineName>,
    /// Keep the node's state in memory only; it is lost when the process ends
    #[arg(long)]
    memory: bool,
    /// Copies of each shard, fixed when the cluster is founded [default: 3]
    #[arg(long, value_name = "N", conflicts_with = "join")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    replicas: Option<u8>,
    /// Serve Prometheus metrics on this TCP address
    #[arg(long, value_name = "HOST:PORT")]
    metrics: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum EngineName {
    Fjall,
    Sled,
}

/// A mistake on the command line that its parser cannot see, since `--peers` is a global option.
#[derive(Debug, thiserror::Error)]
#[error(
    "a node needs either --peers or --join\n\
     --peers lists all founders of a new cluster; --join lists nodes of a running one."
)]
pub struct NoRole;

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let mut signals = StopSignals::catch()?;
    let metrics = Endpoint::bind(args.metrics.as_deref()).await?;
    let server = Server::start(options(connection, args)?)?;
    tracing::info!("listening on {}", server.address());
    tokio::select! {
        error = server.failed() => Err(error.into()),
        () = metrics.serve(|| server.metrics()) => Ok(()),
        () = signals.received() => Ok(()),
    }
}

fn options(connection: &Connection, args: Args) -> Result<ServerOptions> {
    let mut options = match (&connection.peers, args.join) {
        (Some(founders), None) => {
            let secret = if founders.are_on_loopback() {
                Secret::read_or_create(&connection.secret_file()?)?
            } else {
                connection.secret()?
            };
            ServerOptions::new(args.listen, secret).found(founders.addresses.clone())
        }
        (None, Some(members)) => {
            ServerOptions::new(args.listen, connection.secret()?).join(members.addresses)
        }
        _ => bail!(NoRole),
    };
    if let Some(data) = args.data {
        let engine = args.engine.map(|name| match name {
            EngineName::Fjall => Engine::Fjall,
            EngineName::Sled => Engine::Sled,
        });
        options = options.data(data, engine);
    }
    if let Some(replicas) = args.replicas {
        options = options.replicas(replicas.into());
    }
    Ok(options)
}
