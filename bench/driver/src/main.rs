//! Loads that the benchmark puts on other key-value stores and on any mounted filesystem.
//! Each load prints one report as JSON.

mod bare;
mod files;
mod interception;
mod peers;
mod slow_sync;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
enum Command {
    /// The load of `bizurfs bench kv`, on etcd
    Etcd(peers::Args),
    /// The load of `bizurfs bench kv`, on ZooKeeper
    Zookeeper(peers::Args),
    /// Namespace calls on a mounted filesystem
    Files(files::Args),
    /// Run a program with 1 ms added to each of its syncs
    SlowSync(interception::Program),
    /// The packets and syncs of three copies, and nothing else
    Bare(bare::Args),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<ExitCode> {
    let report = match Command::parse() {
        Command::Etcd(args) => peers::run::<peers::Etcd>(&args).await?,
        Command::Zookeeper(args) => peers::run::<peers::ZooKeeper>(&args).await?,
        Command::Files(args) => files::run(&args)?,
        Command::SlowSync(args) => return slow_sync::run(&args),
        Command::Bare(args) => return bare::run(args),
    };
    println!("{}", serde_json::to_string(&report)?);
    Ok(ExitCode::SUCCESS)
}
