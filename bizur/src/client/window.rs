//! How many blobs a client has under way: enough to fill a link, but not to queue for long on it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::Runtime;

const FEWEST: usize = 4;
const MOST: usize = 16;
/// A blob that takes longer has mostly queued. So overload slows callers long before their timeout,
/// and a change of leader finds few blobs that must cross a slow link again.
const SLOW: Duration = Duration::from_secs(1);
/// What a blob may need besides on a long link: to be replicated, and to open QUIC's window.
const ROUND_TRIPS: u32 = 12;

pub struct Window {
    slots: Semaphore,
    size: Mutex<usize>,
}

impl Default for Window {
    fn default() -> Self {
        Self { slots: Semaphore::new(FEWEST), size: Mutex::new(FEWEST) }
    }
}

impl Window {
    pub async fn run<T>(
        &self,
        runtime: &dyn Runtime,
        round_trip: Duration,
        transfer: impl Future<Output = T>,
    ) -> T {
        let slow = SLOW + ROUND_TRIPS * round_trip;
        let slot = self.slots.acquire().await;
        let began_at = runtime.now();
        let outcome = transfer.await;
        let (took, mut size) = (runtime.now().saturating_sub(began_at), self.size.lock());
        match slot {
            Ok(slot) if took > slow && *size > FEWEST => {
                *size -= 1;
                slot.forget();
            }
            _ if took < slow / 2 && *size < MOST => {
                *size += 1;
                self.slots.add_permits(1);
            }
            _ => {}
        }
        outcome
    }
}
