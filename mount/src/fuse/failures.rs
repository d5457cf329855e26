//! Tells the operator of failures: what failed, on which file, and why. It never floods.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use bizur::Client;
use fsmeta::{Error, Ino};
use parking_lot::Mutex;

use super::paths::{KnownPaths, Subject};

const BURST_LINES: u32 = 20;
const LINE_INTERVAL: Duration = Duration::from_secs(30);

pub struct FailureLog {
    pub paths: KnownPaths,
    client: Client,
    ration: Mutex<Ration>,
}

impl FailureLog {
    pub fn new(mount_point: PathBuf, client: Client) -> Self {
        let ration = Mutex::new(Ration::new(Instant::now()));
        Self { paths: KnownPaths::new(mount_point), client, ration }
    }

    pub fn note_failure(&self, operation: &str, subject: &Subject, error: &Error) {
        self.warn(subject, |path| format!("{operation} failed on {path}: {}", self.cause(error)));
    }

    pub fn note_loss(&self, ino: Ino, error: &Error) {
        let line = |path| format!("buffered writes to {path} were lost: {}", self.cause(error));
        self.warn(&Subject::node(ino.0), line);
    }

    /// `line` is given the subject's path.
    pub fn warn(&self, subject: &Subject, line: impl FnOnce(String) -> String) {
        let line = line(self.paths.describe(subject));
        let Some(left_out) = self.ration.lock().take(Instant::now(), &line) else { return };
        let left_out = (left_out > 0).then(|| format!(" ({left_out} more lines were left out)"));
        tracing::warn!("{line}{}", left_out.unwrap_or_default());
    }

    fn cause(&self, error: &Error) -> String {
        let troubles = Vec::from_iter(self.client.troubles().iter().map(ToString::to_string));
        match error {
            Error::Cluster(_) | Error::NoSpace if !troubles.is_empty() => {
                format!("{error}; this mount {}", troubles.join(", and "))
            }
            _ => error.to_string(),
        }
    }
}

struct Ration {
    used_until: Instant,
    left_out: u64,
    /// A program that retries must not use up the lines of other faults.
    last_line: (Instant, String),
}

impl Ration {
    fn new(now: Instant) -> Self {
        Self { used_until: now, left_out: 0, last_line: (now, String::new()) }
    }

    /// If the line may be written: how many were left out before it.
    fn take(&mut self, now: Instant, line: &str) -> Option<u64> {
        let used_until = self.used_until.max(now) + LINE_INTERVAL;
        let is_repeated = line == self.last_line.1 && now < self.last_line.0 + LINE_INTERVAL;
        if is_repeated || used_until > now + LINE_INTERVAL * BURST_LINES {
            self.left_out += 1;
            return None;
        }
        (self.used_until, self.last_line) = (used_until, (now, line.into()));
        Some(std::mem::take(&mut self.left_out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_written_and_the_rest_counted() {
        let start = Instant::now();
        let mut ration = Ration::new(start);
        assert_eq!((0..1000).filter_map(|n| ration.take(start, &n.to_string())).count(), 20);
        let later = ["a", "b"].map(|line| ration.take(start + LINE_INTERVAL, line));
        assert_eq!(later, [Some(980), None]);
    }

    #[test]
    fn a_line_that_repeats_is_written_once_and_hides_no_other() {
        let start = Instant::now();
        let mut ration = Ration::new(start);
        assert_eq!((0..1000).filter_map(|_| ration.take(start, "a")).count(), 1);
        assert_eq!(ration.take(start, "b"), Some(999));
        assert_eq!(ration.take(start + LINE_INTERVAL, "b"), Some(0));
    }
}
