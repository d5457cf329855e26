//! Slow chores, each on a thread of its own so that none holds up the node or another.

use std::io;
use std::time::{Duration, Instant};

use super::driver::Driver;
use crate::reserve::reserve_bytes;

const SPACE_INTERVAL: Duration = Duration::from_millis(250);
const RECLAIM_INTERVAL: Duration = Duration::from_secs(2);
/// A node that commits less often than this per interval is quiet enough to reclaim.
const QUIET_COMMITS: u64 = 100;
const MEASURE_INTERVAL: Duration = Duration::from_millis(500);
/// Listing the blobs takes at most this share of the time.
const REST_PER_LISTING: u32 = 100;
const PAYLOADS_PER_PAGE: usize = 256;
const PAGE_INTERVAL: Duration = Duration::from_millis(5);

pub(super) fn report_space(driver: &Driver) -> io::Result<()> {
    let space = driver.data.space()?;
    driver.tell(|host, _| host.node.handle_space(space, reserve_bytes(&space)));
    Ok(())
}

pub(super) fn watch_space(driver: &Driver) -> io::Result<()> {
    while driver.pause(SPACE_INTERVAL) {
        report_space(driver)?;
        driver.data.sync_progress()?;
    }
    Ok(())
}

/// Tells the node how much it stores.
pub(super) fn measure(driver: &Driver) -> io::Result<()> {
    let (mut blob_bytes, mut listed_at, mut next_listing) = (0, None, Instant::now());
    while let Some(record_bytes) = driver.data.record_bytes() {
        let (commits, started) = (driver.timings.blob_commits(), Instant::now());
        if started >= next_listing && listed_at.replace(commits) != Some(commits) {
            let groups = (0..=u8::MAX).flat_map(|group| driver.data.payloads.list(group));
            blob_bytes = groups.flatten().map(|id| id.size() as u64).sum();
            next_listing = started + started.elapsed() * REST_PER_LISTING;
        }
        driver.tell(|host, _| host.node.note_stored_bytes(record_bytes + blob_bytes));
        if !driver.pause(MEASURE_INTERVAL) {
            break;
        }
    }
    Ok(())
}

/// Clears up after the last crash, and from then on after deletes.
pub(super) fn tidy(driver: &Driver) -> io::Result<()> {
    for group in 0..=u8::MAX {
        for page in driver.data.payloads.list(group)?.chunks(PAYLOADS_PER_PAGE) {
            driver.tell(|host, _| host.node.handle_stored_payloads(page.to_vec()));
            if !driver.pause(PAGE_INTERVAL) {
                return Ok(());
            }
        }
    }
    let mut commits = 0;
    while driver.pause(RECLAIM_INTERVAL) {
        let before = std::mem::replace(&mut commits, driver.timings.commits());
        let space = driver.data.space()?;
        if commits - before < QUIET_COMMITS || space.free_bytes < 2 * reserve_bytes(&space) {
            driver.data.reclaim()?;
        }
    }
    Ok(())
}
