//! Latencies go in; rates and percentiles come out.

use std::fmt;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use parking_lot::Mutex;
use serde::Serialize;

const SLICE: Duration = Duration::from_millis(50);
/// The timeline covers the first minute.
const SLICES: usize = 1200;
const LONGEST_RUN_SECONDS: f64 = 86_400.0;

#[derive(Debug, Serialize)]
pub struct LoadReport {
    ops_per_second: f64,
    mean_ms: f64,
    p50_ms: f64,
    p99_ms: f64,
    pub max_ms: f64,
    pub errors: u64,
    operations: u64,
    seconds: f64,
    completed_per_50_ms: Vec<u64>,
}

impl fmt::Display for LoadReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { ops_per_second, mean_ms, p99_ms, max_ms, errors, .. } = self;
        write!(
            f,
            "{ops_per_second:.0} ops/s, mean {mean_ms:.3} ms, p99 {p99_ms:.3} ms, \
             slowest {max_ms:.3} ms, {errors} errors"
        )
    }
}

/// Collects the calls of all callers of one run.
pub struct LatencyRecorder {
    start: Instant,
    latencies: Mutex<Latencies>,
}

struct Latencies {
    nanoseconds: Histogram<u64>,
    in_time: u64,
    errors: u64,
    timeline: Vec<u64>,
}

impl LatencyRecorder {
    /// Calls that end before `start` are warm-up. Their errors still count.
    pub fn starting_at(start: Instant) -> Self {
        let nanoseconds = Histogram::new(3).expect("three digits is a supported precision");
        let latencies = Latencies { nanoseconds, in_time: 0, errors: 0, timeline: Vec::new() };
        Self { start, latencies: Mutex::new(latencies) }
    }

    /// A call that outlasts the `deadline` adds to the latencies, or a stall at the end of a run
    /// would hide, but not to the rate.
    pub fn completed(&self, began: Instant, ended: Instant, deadline: Instant) {
        let Some(offset) = ended.checked_duration_since(self.start) else { return };
        let mut latencies = self.latencies.lock();
        let latency = (ended - began).as_nanos() as u64;
        latencies.nanoseconds.record(latency).expect("the histogram grows to fit");
        if ended > deadline {
            return;
        }
        latencies.in_time += 1;
        let slice = (offset.as_nanos() / SLICE.as_nanos()) as usize;
        if slice < SLICES {
            let length = latencies.timeline.len().max(slice + 1);
            latencies.timeline.resize(length, 0);
            latencies.timeline[slice] += 1;
        }
    }

    pub fn failed(&self) {
        self.latencies.lock().errors += 1;
    }

    pub fn report(&self, end: Instant) -> LoadReport {
        let latencies = self.latencies.lock();
        let seconds = (end - self.start).as_secs_f64();
        let quantile_ms = |quantile| latencies.nanoseconds.value_at_quantile(quantile) as f64 / 1e6;
        LoadReport {
            ops_per_second: latencies.in_time as f64 / seconds,
            mean_ms: latencies.nanoseconds.mean() / 1e6,
            p50_ms: quantile_ms(0.5),
            p99_ms: quantile_ms(0.99),
            max_ms: quantile_ms(1.0),
            errors: latencies.errors,
            operations: latencies.in_time,
            seconds,
            completed_per_50_ms: latencies.timeline.clone(),
        }
    }
}

pub fn parse_seconds(text: &str) -> Result<Duration, String> {
    match text.parse::<f64>() {
        Ok(seconds) if (0.001..=LONGEST_RUN_SECONDS).contains(&seconds) => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => Err(format!("give a number of seconds from 0.001 to {LONGEST_RUN_SECONDS}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warm_up_is_left_out_and_a_late_stall_is_not() {
        let origin = Instant::now();
        let at = |milliseconds| origin + Duration::from_millis(milliseconds);
        let (recorder, end) = (LatencyRecorder::starting_at(at(9000)), at(11_000));
        recorder.completed(at(0), at(8000), end);
        recorder.completed(at(9000), at(9010), end);
        recorder.completed(at(9100), at(9110), end);
        recorder.completed(at(10_000), at(13_000), end);

        let report = recorder.report(end);
        assert_eq!(report.ops_per_second, 1.0);
        assert_eq!(report.completed_per_50_ms, [1, 0, 1]);
        assert_eq!(report.p50_ms.round(), 10.0);
        assert!((3000.0..3004.0).contains(&report.max_ms), "{report}");
    }

    #[test]
    fn impossible_durations_are_refused() {
        for text in ["0", "-1", "NaN", "inf", "1e30", "", "10s"] {
            assert!(parse_seconds(text).is_err(), "{text}");
        }
        assert_eq!(parse_seconds("0.25"), Ok(Duration::from_millis(250)));
    }
}
