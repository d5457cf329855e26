//! The scrub's thread. It reads the engine's files and the blobs, which the node must not wait for.

use std::io;
use std::time::{Duration, Instant};

use super::driver::Driver;
use crate::timers::TICK;

const BYTES_PER_SECOND: f64 = (32 << 20) as f64;
/// It rests this many times as long as it has read, so it takes a fifth of a slow or busy disk.
const REST_PER_WORK: u32 = 4;
const SHORTEST_REST: Duration = Duration::from_millis(10);
/// The first pass leaves the node time to catch up.
const FIRST_PASS_AFTER: Duration = Duration::from_secs(1);
/// What could not be repaired is tried again this soon: a node may have returned.
const RETRY_AFTER: Duration = Duration::from_secs(60);
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// Makes a pass after each start, since anything may have happened to a stopped node's disk, and
/// then one in each `interval`.
pub(super) fn keep_scrubbing(driver: &Driver, interval: Duration) -> io::Result<()> {
    let mut rest = FIRST_PASS_AFTER;
    while driver.pause(rest) {
        if driver.data.has_set_aside() {
            wait_until_refilled(driver);
        }
        let was_refilled = driver.host.lock().node.is_settled();
        let mut throttle = Throttle::new(driver);
        driver.data.verify(&mut |bytes| throttle.after_reading(bytes))?;
        if !check_blobs_and_buckets(driver, &mut throttle) {
            break;
        }
        let found = driver.host.lock().node.health().scrub;
        let is_whole = found.lost_blobs + found.differing_buckets == 0;
        if is_whole && was_refilled && driver.data.has_set_aside() {
            driver.data.discard_set_aside()?;
            driver.tell(|host, _| host.node.note_damaged_files(false));
            tracing::info!(
                "the node is refilled and checked; the files that were set aside are gone"
            );
        }
        let is_finished = is_whole && !driver.data.has_set_aside();
        rest = if is_finished { interval } else { interval.min(RETRY_AFTER) };
    }
    Ok(())
}

fn wait_until_refilled(driver: &Driver) {
    while !driver.host.lock().node.is_settled() && driver.pause(LOOK_INTERVAL) {}
}

/// Returns whether the server still runs.
fn check_blobs_and_buckets(driver: &Driver, throttle: &mut Throttle) -> bool {
    driver.tell(|host, _| host.node.begin_scrub());
    let mut damaged = Vec::new();
    loop {
        let mut batch = None;
        driver.tell(|host, _| batch = host.node.next_blobs_to_scrub(std::mem::take(&mut damaged)));
        let Some(batch) = batch else { return !driver.is_stopped() };
        if batch.is_empty() {
            driver.pause(TICK);
            *throttle = Throttle::new(throttle.driver);
        }
        for id in batch {
            let is_intact = driver.data.payloads.read(&id).is_ok_and(|found| found.is_some());
            if !throttle.after_reading(id.size() as u64) {
                return false;
            }
            damaged.extend((!is_intact).then_some(id));
        }
    }
}

struct Throttle<'a> {
    driver: &'a Driver,
    working_since: Instant,
    bytes: u64,
}

impl<'a> Throttle<'a> {
    fn new(driver: &'a Driver) -> Self {
        Self { driver, working_since: Instant::now(), bytes: 0 }
    }

    /// Rests if that is due. Returns whether the server still runs.
    fn after_reading(&mut self, bytes: u64) -> bool {
        self.bytes += bytes;
        let worked = self.working_since.elapsed();
        let allowed = Duration::from_secs_f64(self.bytes as f64 / BYTES_PER_SECOND);
        let rest = allowed.saturating_sub(worked).max(worked * REST_PER_WORK);
        if rest >= SHORTEST_REST {
            self.driver.pause(rest);
            *self = Self::new(self.driver);
        }
        !self.driver.is_stopped()
    }
}
