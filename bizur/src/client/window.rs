//! How many blobs a client has under way: enough to fill a link, but not to queue for long on it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::Runtime;

const FEWEST: usize = 4;
const AT_FIRST: usize = 8;
const MOST: usize = 16;
/// A blob that takes longer has mostly queued. So overload slows callers, long before their timeout.
const SLOW: Duration = Duration::from_secs(4);

pub struct Window {
    slots: Semaphore,
    size: Mutex<usize>,
}

impl Default for Window {
    fn default() -> Self {
        Self { slots: Semaphore::new(AT_FIRST), size: Mutex::new(AT_FIRST) }
    }
}

impl Window {
    pub async fn run<T>(&self, runtime: &dyn Runtime, transfer: impl Future<Output = T>) -> T {
        let slot = self.slots.acquire().await;
        let began_at = runtime.now();
        let outcome = transfer.await;
        let (took, mut size) = (runtime.now().saturating_sub(began_at), self.size.lock());
        match slot {
            Ok(slot) if took > SLOW && *size > FEWEST => {
                *size -= 1;
                slot.forget();
            }
            _ if took < SLOW / 2 && *size < MOST => {
                *size += 1;
                self.slots.add_permits(1);
            }
            _ => {}
        }
        outcome
    }
}
