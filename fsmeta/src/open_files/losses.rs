//! Buffered writes that never reached the cluster, and who has yet to hear of them.
//!
//! The rules are those of Linux. Every handle that was open at a loss hears of it until it has been
//! flushed once. Closing uses nothing up, since every child process closes its parent's files. And a
//! loss that no flush has reported waits for the next one, even if the file is closed meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Error, Ino, Result};

const UNREPORTED_FILES: usize = 1 << 16;

/// The files whose latest loss no flush has reported.
#[derive(Clone, Default)]
pub struct Unreported(Arc<Mutex<BTreeMap<Ino, Error>>>);

/// The losses of one open file.
pub struct Losses {
    ino: Ino,
    count: u64,
    latest: Option<Error>,
    unreported: Unreported,
}

impl Losses {
    pub fn new(ino: Ino, unreported: Unreported) -> Self {
        Self { ino, count: 0, latest: None, unreported }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn record(&mut self, error: Error) {
        self.count += 1;
        self.latest = Some(error.clone());
        self.leave_for_next_flush(error);
    }

    /// For a loss of which the open handles hear in another way.
    pub fn leave_for_next_flush(&self, error: Error) {
        let mut unreported = self.unreported.0.lock();
        if unreported.len() == UNREPORTED_FILES {
            unreported.pop_first();
        }
        unreported.insert(self.ino, error);
    }

    /// Fails if there were more than `known`.
    pub fn require_none_since(&self, known: u64) -> Result<()> {
        self.latest.as_ref().filter(|_| self.count > known).cloned().map_or(Ok(()), Err)
    }

    pub fn take_unreported(&self) -> Option<Error> {
        self.unreported.0.lock().remove(&self.ino)
    }
}
