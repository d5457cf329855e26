//! Tells whether a file may be closed although the kernel has not released it yet.
//!
//! `close` waits for its flush, but does not say whether it was the last. The release that ends the
//! file's locks follows by itself, once the file's read-ahead has ended, and on any FUSE thread.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long a release, or a read that precedes it, may take to reach us.
const DELIVERY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Closing(Mutex<SignsOfClosing>);

#[derive(Default)]
struct SignsOfClosing {
    reads: u32,
    /// The latest close, unless the file has proved to be open since.
    closed: Option<Instant>,
    last_read_ended: Option<Instant>,
    is_released: bool,
}

impl Closing {
    pub fn note_close(&self, now: Instant) {
        self.0.lock().closed = Some(now);
    }

    pub fn note_release(&self) {
        self.0.lock().is_released = true;
    }

    pub fn begin_read(&self, now: Instant) {
        let mut state = self.0.lock();
        state.reads += 1;
        state.closed.take_if(|closed| *closed + DELIVERY < now);
    }

    pub fn end_read(&self, now: Instant) {
        let mut state = self.0.lock();
        state.reads -= 1;
        state.last_read_ended = Some(now);
    }

    /// Whether its last descriptor may have been closed before `asked`. This turns false by itself
    /// for a file that is still open.
    pub fn may_have_ended_before(&self, asked: Instant, now: Instant) -> bool {
        let state = self.0.lock();
        let is_recent = |time: Instant| now < time + DELIVERY;
        let is_on_its_way = |closed| {
            state.reads > 0 || is_recent(closed) || state.last_read_ended.is_some_and(is_recent)
        };
        state.is_released
            || state.closed.filter(|closed| *closed <= asked).is_some_and(is_on_its_way)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_is_expected_for_a_while_after_the_close_and_its_reads() {
        let (file, start) = (Closing::default(), Instant::now());
        let at = |deliveries| start + DELIVERY * deliveries;
        file.begin_read(at(0));
        assert!(!file.may_have_ended_before(at(0), at(0)));
        file.note_close(at(0));
        assert!(file.may_have_ended_before(at(0), at(9)));
        file.end_read(at(9));
        assert!(file.may_have_ended_before(at(0), at(9)));
        assert!(!file.may_have_ended_before(at(0), at(10)));
    }

    #[test]
    fn a_file_that_stays_in_use_holds_nobody_up_for_good() {
        let (file, start) = (Closing::default(), Instant::now());
        let later = start + DELIVERY * 2;
        file.note_close(later);
        assert!(!file.may_have_ended_before(start, later));
        file.begin_read(later + DELIVERY * 2);
        assert!(!file.may_have_ended_before(later, later + DELIVERY * 2));
    }
}
