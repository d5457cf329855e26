//! Who asks what of this mount, second by second, for `bizurfs top`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use bizur::Tally;
use fsmeta::{Filesystem, Workload};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::time::{MissedTickBehavior, interval};

use super::procfs;

const COUNTED_THREADS: usize = 4096;
const EXAMINED_THREADS: usize = 64;
const SHOWN_PROCESSES: usize = 5;

#[derive(Default)]
pub struct WorkloadMeter(Mutex<RequestCounts>);

#[derive(Default)]
struct RequestCounts {
    operations: FxHashMap<&'static str, Tally>,
    threads: FxHashMap<u32, u64>,
}

impl WorkloadMeter {
    pub fn count(&self, operation: &'static str, thread: u32, took: Duration) {
        let RequestCounts { operations, threads } = &mut *self.0.lock();
        operations.entry(operation).or_default().add(took);
        if thread != 0 && (threads.len() < COUNTED_THREADS || threads.contains_key(&thread)) {
            *threads.entry(thread).or_default() += 1;
        }
    }

    pub async fn keep_showing(&self, filesystem: &Filesystem) {
        let mut seconds = interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            seconds.tick().await;
            let RequestCounts { operations, threads } = std::mem::take(&mut *self.0.lock());
            let operations = operations.into_iter().map(|(name, it)| (name.into(), it)).collect();
            filesystem.show_workload(Workload { operations, processes: processes(threads) });
        }
    }
}

fn processes(threads: FxHashMap<u32, u64>) -> Vec<(String, u64)> {
    let mut processes = BTreeMap::new();
    for (thread, calls) in busiest(threads, EXAMINED_THREADS) {
        *processes.entry(describe(thread).unwrap_or("(ended)".into())).or_default() += calls;
    }
    busiest(processes, SHOWN_PROCESSES)
}

fn describe(thread: u32) -> Option<String> {
    let process = procfs::field(&procfs::read(thread, "status")?, "Tgid:")?.parse().ok()?;
    Some(format!("{} ({process})", procfs::read(process, "comm")?.trim_end()))
}

fn busiest<T>(counts: impl IntoIterator<Item = (T, u64)>, most: usize) -> Vec<(T, u64)> {
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|(_, calls)| Reverse(*calls));
    counts.truncate(most);
    counts
}
