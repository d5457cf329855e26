//! Writes one caller's system calls into the filesystem history.

use std::time::Instant;

use bizurfs_sim::check::History;
use bizurfs_sim::check::fs::{Op, Outcome, Tree};
use nix::errno::Errno;

pub struct Recorder {
    pub history: History<Tree>,
    pub began: Instant,
    pub caller: u32,
}

impl Recorder {
    /// Any error but those that these calls can earn leaves the outcome open, and ends the caller.
    pub fn record(
        &self,
        op: Op,
        call: impl FnOnce() -> nix::Result<Outcome>,
    ) -> Result<(), String> {
        let Self { history, began, caller } = self;
        let id = history.begin(*caller, began.elapsed(), op.clone());
        let outcome = match call() {
            Ok(outcome) => outcome,
            Err(errno @ (Errno::ENOENT | Errno::EEXIST | Errno::EAGAIN)) => {
                Outcome::Failed(errno as i32)
            }
            Err(errno) => return Err(format!("caller {caller}: {op}: {errno}")),
        };
        history.end(id, began.elapsed(), outcome);
        Ok(())
    }
}
