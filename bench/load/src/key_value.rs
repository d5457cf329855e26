//! A closed-loop load: a fixed number of callers, each with one call in flight on a random key.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::value_parser;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::report::{LatencyRecorder, LoadReport, parse_seconds};

/// Calls in flight while keys are written before a run, or deleted after it.
pub const FILL_DEPTH: usize = 256;
/// A failed call is repeated, so that its latency shows the whole outage, but not for ever.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// One connection to a system under test.
pub trait SystemUnderTest: Clone + Send + Sync + 'static {
    /// Returns once the value is durable.
    fn write(&self, key: String, value: Bytes) -> impl Future<Output = Result<()>> + Send;
    /// A linearizable read, which gives the length of the value.
    fn read(&self, key: String) -> impl Future<Output = Result<Option<usize>>> + Send;
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum KeyValueCall {
    Set,
    Get,
}

#[derive(Clone, Debug, clap::Args)]
pub struct KeyValueLoad {
    /// The call to make
    #[arg(long, value_enum, default_value = "set")]
    operation: KeyValueCall,
    /// Calls in flight
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u32).range(1..=4096))]
    depth: u32,
    /// Number of keys, from which each call draws one
    #[arg(long, default_value_t = 16_000, value_parser = value_parser!(u32).range(1..))]
    pub keys: u32,
    /// Bytes in a value
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u32).range(..=256 << 10))]
    value_size: u32,
    /// How long to measure
    #[arg(long, default_value = "10", value_parser = parse_seconds)]
    seconds: Duration,
    /// How long to run before measuring
    #[arg(long, value_name = "SECONDS", default_value = "0.2", value_parser = parse_seconds)]
    warm_up: Duration,
}

pub fn key(index: u32) -> String {
    format!("bizurfs-bench-{index:010}")
}

/// Writes the keys unless they are there, then measures. Callers share `connections` evenly.
pub async fn run<S: SystemUnderTest>(connections: &[S], load: &KeyValueLoad) -> Result<LoadReport> {
    let value: Bytes = (0..load.value_size).map(|_| fastrand::u8(..)).collect();
    let first = connections.first().context("there is no connection to load")?;
    fill(first, load.keys, &value).await.context("could not write the benchmark's keys")?;

    let start = Instant::now() + load.warm_up;
    let end = start + load.seconds;
    let recorder = Arc::new(LatencyRecorder::starting_at(start));
    let mut callers = tokio::task::JoinSet::new();
    for system in connections.iter().cycle().take(load.depth as usize) {
        let caller = CallLoop {
            system: system.clone(),
            load: load.clone(),
            value: value.clone(),
            recorder: recorder.clone(),
        };
        callers.spawn(caller.call_until(end));
    }
    while let Some(outcome) = callers.join_next().await {
        outcome??;
    }
    Ok(recorder.report(end))
}

/// The last key is written last, so it vouches for the others.
async fn fill(system: &impl SystemUnderTest, keys: u32, value: &Bytes) -> Result<()> {
    let last = keys - 1;
    if system.read(key(last)).await? == Some(value.len()) {
        return Ok(());
    }
    stream::iter(0..last)
        .map(Ok)
        .try_for_each_concurrent(FILL_DEPTH, |index| system.write(key(index), value.clone()))
        .await?;
    system.write(key(last), value.clone()).await
}

struct CallLoop<S> {
    system: S,
    load: KeyValueLoad,
    value: Bytes,
    recorder: Arc<LatencyRecorder>,
}

impl<S: SystemUnderTest> CallLoop<S> {
    async fn call_until(self, end: Instant) -> Result<()> {
        let mut began = Instant::now();
        while began < end {
            let index = fastrand::u32(..self.load.keys);
            while let Err(error) = self.call(index).await {
                self.recorder.failed();
                if began.elapsed() > PATIENCE {
                    return Err(error.context(format!("a call kept failing for {PATIENCE:?}")));
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            let ended = Instant::now();
            self.recorder.completed(began, ended, end);
            began = ended;
        }
        Ok(())
    }

    async fn call(&self, index: u32) -> Result<()> {
        match self.load.operation {
            KeyValueCall::Set => self.system.write(key(index), self.value.clone()).await,
            KeyValueCall::Get => {
                let found = self.system.read(key(index)).await?;
                ensure!(found.is_some(), "{} is gone; is another run deleting it?", key(index));
                Ok(())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use parking_lot::Mutex;

    use super::*;

    /// Takes a millisecond per write, and refuses the writes with the chosen numbers.
    #[derive(Clone, Default)]
    struct Flaky {
        state: Arc<Mutex<FlakyState>>,
        refused: std::ops::Range<u64>,
    }

    #[derive(Default)]
    struct FlakyState {
        keys: HashSet<String>,
        writes: u64,
    }

    impl SystemUnderTest for Flaky {
        async fn write(&self, key: String, _: Bytes) -> Result<()> {
            tokio::time::sleep(Duration::from_millis(1)).await;
            let mut state = self.state.lock();
            state.writes += 1;
            ensure!(!self.refused.contains(&state.writes), "refused");
            state.keys.insert(key);
            Ok(())
        }

        async fn read(&self, _: String) -> Result<Option<usize>> {
            Ok(None)
        }
    }

    #[tokio::test]
    async fn a_repeated_call_counts_its_errors_and_its_whole_wait() {
        let system = Flaky { refused: 6..11, ..Flaky::default() };
        let load = KeyValueLoad {
            operation: KeyValueCall::Set,
            depth: 1,
            keys: 5,
            value_size: 50,
            seconds: Duration::from_secs(1),
            warm_up: Duration::ZERO,
        };
        let report = run(std::slice::from_ref(&system), &load).await.unwrap();
        assert_eq!(report.errors, 5);
        assert!(report.max_ms >= 50.0, "{report}");
        assert_eq!(system.state.lock().keys, (0..5).map(key).collect());
    }
}
