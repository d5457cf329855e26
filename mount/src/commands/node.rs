//! `bizurfs node`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use bizur::{Address, Engine, Secret, Server, ServerOptions};
use clap::{ArgGroup, ValueEnum};

use crate::connection::{Connection, Peers};
use crate::metrics::MetricsListener;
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
    /// The rest between two passes of the scrub, such as 90s, 30m, 12h or 7d [default: 1d]
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    scrub_interval: Option<Duration>,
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
    let metrics = MetricsListener::bind(args.metrics.as_deref()).await?;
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
            if founders.are_on_loopback() {
                Secret::read_or_create(&connection.secret_file()?)?;
            }
            ServerOptions::new(args.listen, connection.secret()?).found(founders.addresses.clone())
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
        if replicas < 3 {
            tracing::warn!(
                "with --replicas {replicas} the cluster survives the loss of no node; 3 survive one"
            );
        }
        options = options.replicas(replicas.into());
    }
    if let Some(interval) = args.scrub_interval {
        options = options.scrub_interval(interval);
    }
    Ok(options)
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let in_unit = |(unit, seconds): (char, f64)| {
        let count: f64 = text.trim().strip_suffix(unit)?.trim_end().parse().ok()?;
        Duration::try_from_secs_f64(count * seconds).ok()
    };
    let interval =
        [('s', 1.0), ('m', 60.0), ('h', 3600.0), ('d', 86400.0)].into_iter().find_map(in_unit);
    interval
        .filter(|interval| {
            (Duration::from_secs(1)..=Duration::from_hours(365 * 24)).contains(interval)
        })
        .ok_or("expected a number and s, m, h or d, from a second to a year")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_has_a_unit() {
        for (text, seconds) in [("90s", 90), ("1.5 h", 5400), ("30m", 1800), ("7d", 604_800)] {
            assert_eq!(parse_interval(text), Ok(Duration::from_secs(seconds)));
        }
        for bad in ["", "24", "0s", "-1h", "NaNs", "infd", "400d", "1w", "h"] {
            assert!(parse_interval(bad).is_err(), "{bad}");
        }
    }
}
