//! A process's own clock: it starts anywhere, and runs a little fast or slow.

use std::time::Duration;

use fastrand::Rng;

const MILLION: u128 = 1_000_000;

#[derive(Clone, Copy)]
pub(super) struct Clock {
    offset: Duration,
    /// Its microseconds per true second.
    rate: u128,
    /// Whole hours, so that [`crate::check::time_of`] still reads true time.
    pub(super) wall_error: Duration,
}

impl Clock {
    /// The extremes of the rate are drawn as often as the rest, for that is where leases break.
    pub(super) fn draw(rng: &mut Rng, error_ppm: u32) -> Clock {
        let error = u128::from(error_ppm);
        let above_slowest = [0, rng.u128(0..=2 * error), 2 * error][rng.usize(..3)];
        let offset = Duration::from_millis([0, rng.u64(..1_000_000_000)][rng.usize(..2)]);
        let wall_error = Duration::from_hours(if error > 0 { rng.u64(..3) } else { 0 });
        Clock { offset, rate: MILLION - error + above_slowest, wall_error }
    }

    pub(super) fn read(self, true_time: Duration) -> Duration {
        self.offset + Duration::from_nanos((true_time.as_nanos() * self.rate / MILLION) as u64)
    }

    /// How long it takes this clock to advance by at least `length`.
    pub(super) fn true_length(self, length: Duration) -> Duration {
        let nanos = (length.as_nanos() * MILLION).div_ceil(self.rate);
        Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }
}
