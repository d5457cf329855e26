//! Timers that follow what is measured, so that no network needs an option.

use std::time::Duration;

use crate::path::PathState;
use crate::timers::{DETECTION, GONE, SLOWEST_DETECTION, TICK};

/// The longest gap shrinks by this share at each tick, and so halves in nine seconds.
const GAP_DECAY: u32 = 512;
/// How long a node must have been steady before it is given shards, by its recent lapses.
const PROBATION_SECONDS: [u64; 5] = [1, 1, 4, 8, 16];
const LAPSES_REMEMBERED: Duration = Duration::from_secs(20);
const UNSTEADY_LAPSES: usize = 3;

/// How quickly and evenly one neighbour is heard.
#[derive(Default)]
pub struct Rhythm {
    pub round_trip: Duration,
    /// Without the time in queues.
    pub nearest: Least,
    longest_gap: Duration,
    /// Whether not even packets have come for a while since the last heartbeat. If they have, that
    /// was only held up on a full link.
    was_silent: bool,
    lapses: usize,
    steady_since: Duration,
}

impl Rhythm {
    /// Call once for each tick.
    pub fn tick(&mut self, now: Duration, path: Option<PathState>) {
        self.longest_gap -= self.longest_gap / GAP_DECAY;
        self.was_silent |=
            path.is_none_or(|path| path.silence >= self.steady_detection() - 2 * TICK);
        if let Some(round_trip) = path.map(|path| path.round_trip()) {
            self.round_trip = round_trip;
            self.nearest.note(now, round_trip);
        }
        if now >= self.steady_since + LAPSES_REMEMBERED {
            self.lapses = 0;
        }
    }

    /// The first heartbeat has come.
    pub fn begin(&mut self, now: Duration) {
        self.steady_since = now;
    }

    /// A heartbeat has ended a silence of `gap`.
    pub fn note_gap(&mut self, now: Duration, gap: Duration) {
        // So one outage lengthens the detection by half, and only repeated ones by more.
        self.longest_gap = self.longest_gap.max(gap.min(self.detection()));
        if std::mem::take(&mut self.was_silent) && gap >= self.steady_detection() {
            (self.lapses, self.steady_since) = (self.lapses.saturating_add(1), now);
        }
    }

    /// A lost packet holds up the heartbeats behind it for a little over a round trip.
    fn steady_detection(&self) -> Duration {
        DETECTION.max(TICK + self.round_trip * 3 / 2)
    }

    pub fn detection(&self) -> Duration {
        self.steady_detection().max(self.longest_gap * 3 / 2).min(SLOWEST_DETECTION)
    }

    pub fn gone(&self) -> Duration {
        GONE.max(2 * (self.detection() + self.round_trip))
    }

    pub fn has_served_probation(&self, now: Duration) -> bool {
        let seconds = PROBATION_SECONDS[self.lapses.min(PROBATION_SECONDS.len() - 1)];
        now >= self.steady_since + Duration::from_secs(seconds)
    }

    pub fn is_unsteady(&self) -> bool {
        self.lapses >= UNSTEADY_LAPSES
    }
}

/// The least of the last few seconds' samples, or of the latest ones if there were none since.
#[derive(Default)]
pub struct Least {
    windows: [Option<Duration>; 2],
    window_ends: Duration,
}

impl Least {
    const WINDOW: Duration = Duration::from_secs(2);

    pub fn note(&mut self, now: Duration, sample: Duration) {
        if now >= self.window_ends {
            (self.windows, self.window_ends) = ([None, self.windows[0]], now + Self::WINDOW);
        }
        self.windows[0] = Some(self.windows[0].map_or(sample, |least| least.min(sample)));
    }

    pub fn get(&self) -> Duration {
        self.windows.iter().flatten().copied().min().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn millis(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn detection_follows_the_round_trip_and_repeated_gaps_and_then_returns() {
        let mut rhythm = Rhythm::default();
        let detection_at = |rhythm: &mut Rhythm, round_trip| {
            let path = PathState::new(millis(round_trip), Duration::ZERO, false);
            rhythm.tick(Duration::ZERO, Some(path));
            rhythm.detection().as_millis()
        };
        assert_eq!([300, 120, 30, 0].map(|it| detection_at(&mut rhythm, it)), [475, 205, 100, 100]);

        let after_a_pause = |_| {
            rhythm.was_silent = true;
            rhythm.note_gap(millis(1000), millis(300));
            rhythm.detection().as_millis()
        };
        assert_eq!([(); 5].map(after_a_pause), [150, 225, 337, 450, 450]);
        assert!(rhythm.is_unsteady() && !rhythm.has_served_probation(millis(16_000)));
        (0..1000).for_each(|tick| rhythm.tick(TICK * tick, None));
        assert!(rhythm.detection() == DETECTION && !rhythm.is_unsteady());
    }
}
