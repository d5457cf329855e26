//! A clock that stands still while the process does, so that whoever was paused does not blame
//! others for the silence.

use std::time::Duration;

pub struct AwakeClock {
    /// The longest that the owner leaves the clock unread while it runs.
    longest_step: Duration,
    real: Duration,
    awake: Duration,
}

impl AwakeClock {
    pub fn new(now: Duration, longest_step: Duration) -> Self {
        // The head start leaves room for "long ago".
        Self { longest_step, real: now, awake: Duration::from_secs(3600) }
    }

    /// The time awake, given the real time.
    pub fn advance(&mut self, now: Duration) -> Duration {
        self.awake += now.saturating_sub(self.real).min(self.longest_step);
        self.real = self.real.max(now);
        self.awake
    }
}
