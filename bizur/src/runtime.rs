//! The client's only source of time, randomness and tasks.

use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;

/// What a client runs on. Code built on a client can use it too, and so run in a simulator.
pub trait Runtime: Send + Sync + 'static {
    /// A monotonic clock that keeps running while the host is suspended.
    fn now(&self) -> Duration;
    /// The time of day. No promise depends on it.
    fn wall_clock(&self) -> SystemTime;
    /// Random bits, not fit for cryptography.
    fn random(&self) -> u64;
    /// Completes after `duration`.
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;
    /// Runs `task` in the background.
    fn spawn(&self, task: BoxFuture<'static, ()>);
}
