//! A clock that stands still while the process does, so that whoever was paused does not blame
//! others for the silence.

use std::time::Duration;

pub struct AwakeClock {
    /// The longest that the owner leaves the clock unread while it runs.
    longest_step: Duration,
    real: Duration,
    awake: Duration,
    longest_pause: Duration,
}

impl AwakeClock {
    pub fn new(now: Duration, longest_step: Duration) -> Self {
        // The head start leaves room for "long ago".
        Self {
            longest_step,
            real: now,
            awake: Duration::from_secs(3600),
            longest_pause: Duration::ZERO,
        }
    }

    /// The time awake, given the real time.
    pub fn advance(&mut self, now: Duration) -> Duration {
        let step = now.saturating_sub(self.real);
        self.awake += step.min(self.longest_step);
        self.longest_pause = self.longest_pause.max(step.saturating_sub(self.longest_step));
        self.real = self.real.max(now);
        self.awake
    }

    /// The longest that it has stood still since this was last asked.
    pub fn take_pause(&mut self) -> Duration {
        std::mem::take(&mut self.longest_pause)
    }
}
