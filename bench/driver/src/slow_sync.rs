//! Runs a program with a millisecond added to each of its sync calls.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;

use crate::interception::Program;

const DELAY: Duration = Duration::from_millis(1);
const SYNC_CALLS: [&str; 3] = ["fsync", "fdatasync", "syncfs"];
/// This many syncs wait side by side, as they would on a disk with a queue.
const QUEUE_DEPTH: usize = 32;

pub fn run(program: &Program) -> Result<ExitCode> {
    let delay = |_: &_| std::thread::sleep(DELAY);
    program.run_intercepting(SYNC_CALLS.map(|name| (name, None)), [delay; QUEUE_DEPTH])
}
