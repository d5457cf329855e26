//! `bizurfs bench kv`: the benchmark's key-value load, against a live cluster.
//!
//! `bench/` compiles `load.rs` and `report.rs` as well, so that one generator drives every system
//! that we compare. Those two files must not name bizur.

mod load;
mod report;

use anyhow::{Context, Result, ensure};
use bizur::{Client, Key};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use load::{Load, Store};

/// Measure the rate and latency of key-value calls. Uses keys that start with "bizurfs-bench-"
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    load: Load,
    /// Leave the keys in the cluster, so that the next run need not write them first
    #[arg(long)]
    keep_keys: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(client: &Client, args: Args) -> Result<()> {
    let report = load::run(std::slice::from_ref(client), &args.load).await?;
    if args.json {
        println!("{}", serde_json::to_string(&report)?);
    } else {
        println!("{report}");
    }
    if !args.keep_keys {
        stream::iter(0..args.load.keys)
            .map(Ok)
            .try_for_each_concurrent(load::FILL_DEPTH, |index| {
                client.delete(Key::hashed(load::key(index)))
            })
            .await
            .context("could not delete the benchmark's keys; run it again to remove them")?;
    }
    client.close().await;
    ensure!(report.errors == 0, "{} calls failed; see `bizurfs status`", report.errors);
    Ok(())
}

impl Store for Client {
    async fn write(&self, key: String, value: Bytes) -> Result<()> {
        self.set(Key::hashed(key), value).await?;
        Ok(())
    }

    async fn read(&self, key: String) -> Result<Option<usize>> {
        Ok(self.get(&Key::hashed(key)).await?.map(|record| record.value.len()))
    }
}
