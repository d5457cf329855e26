//! Real time, randomness and tasks for a client, from tokio and the system.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use nix::time::{ClockId, clock_gettime};
use tokio::runtime::Handle;

use crate::Runtime;
use crate::secret::random_bytes;

pub(super) struct TokioRuntime {
    handle: Handle,
    /// Counts up from a random start. Its hash is the next random number.
    draws: AtomicU64,
}

impl TokioRuntime {
    pub(super) fn new(handle: Handle) -> Self {
        Self { handle, draws: AtomicU64::new(u64::from_ne_bytes(random_bytes())) }
    }
}

impl Runtime for TokioRuntime {
    /// Unlike `Instant`, this clock runs while the machine is suspended, as leases need.
    fn now(&self) -> Duration {
        clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has this clock").into()
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }

    fn random(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&self.draws.fetch_add(1, Ordering::Relaxed).to_ne_bytes())
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let _context = self.handle.enter();
        Box::pin(tokio::time::sleep(duration))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.handle.spawn(task);
    }
}
