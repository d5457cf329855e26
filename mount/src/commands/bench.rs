//! `bizurfs bench kv`: the benchmark's key-value load, against a live cluster.

use anyhow::{Context, Result, ensure};
use bizur::{Client, Key};
use bizurfs_load::key_value::{self, KeyValueLoad, SystemUnderTest};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::connection::Connection;

/// Measure the rate and latency of key-value calls. Uses keys that start with "bizurfs-bench-"
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    load: KeyValueLoad,
    /// Leave the keys in the cluster, so that the next run need not write them first
    #[arg(long)]
    keep_keys: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(connection: &Connection, args: Args) -> Result<()> {
    let client = connection.connect(connection.options()).await?;
    let report = key_value::run(&[LoadedCluster(client.clone())], &args.load).await?;
    if args.json {
        println!("{}", serde_json::to_string(&report)?);
    } else {
        println!("{report}");
    }
    if !args.keep_keys {
        stream::iter(0..args.load.keys)
            .map(Ok)
            .try_for_each_concurrent(key_value::FILL_DEPTH, |index| {
                client.delete(Key::hashed(key_value::key(index)))
            })
            .await
            .context("could not delete the benchmark's keys; run it again to remove them")?;
    }
    client.close().await;
    ensure!(report.errors == 0, "{} calls failed; see `bizurfs status`", report.errors);
    Ok(())
}

#[derive(Clone)]
struct LoadedCluster(Client);

impl SystemUnderTest for LoadedCluster {
    async fn write(&self, key: String, value: Bytes) -> Result<()> {
        self.0.set(Key::hashed(key), value).await?;
        Ok(())
    }

    async fn read(&self, key: String) -> Result<Option<usize>> {
        Ok(self.0.get(&Key::hashed(key)).await?.map(|record| record.value.len()))
    }
}
