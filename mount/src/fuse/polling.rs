//! Stays awake for a moment after a reply. A program's next request usually follows at once, and
//! waking a thread for it costs more than answering it.

use std::fs::File;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_micros(50);
const MOST_SKIPS: u32 = 256;

/// The lock lets one thread poll at a time.
pub struct Polling(Option<Mutex<VainWaits>>);

/// When nothing comes, the caller may be waiting for this very core. So each vain wait in a row
/// doubles the number of replies after which there is none.
#[derive(Default)]
struct VainWaits {
    penalty: u32,
    skips: u32,
}

impl Polling {
    pub fn new(is_wanted: bool) -> Polling {
        let has_spare_core = std::thread::available_parallelism().is_ok_and(|it| it.get() > 1);
        Polling((is_wanted && has_spare_core).then(Mutex::default))
    }

    pub fn await_request(&self, device: &File) {
        let Some(mut vain_waits) = self.0.as_ref().and_then(Mutex::try_lock) else { return };
        vain_waits.attempt(|| {
            let (started, mut device) =
                (Instant::now(), [PollFd::new(device.as_fd(), PollFlags::POLLIN)]);
            let mut looks = std::iter::repeat_with(|| poll(&mut device, PollTimeout::ZERO))
                .take_while(|_| started.elapsed() < WINDOW);
            looks.any(|ready| ready != Ok(0))
        });
    }
}

impl VainWaits {
    fn attempt(&mut self, wait: impl FnOnce() -> bool) {
        if self.skips > 0 {
            self.skips -= 1;
        } else if wait() {
            self.penalty = 0;
        } else {
            self.skips = self.penalty;
            self.penalty = (2 * self.penalty).clamp(1, MOST_SKIPS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vain_waits_become_rare_and_one_success_ends_that() {
        let mut vain_waits = VainWaits::default();
        let mut waits_in = |replies, request_comes| {
            let mut waits = 0;
            for _ in 0..replies {
                vain_waits.attempt(|| {
                    waits += 1;
                    request_comes
                });
            }
            waits
        };
        assert!(waits_in(100 * MOST_SKIPS, false) < 110);
        assert!(waits_in(MOST_SKIPS + 1, true) > 0);
        assert_eq!(waits_in(100, true), 100);
    }
}
