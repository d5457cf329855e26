//! Trying again after a conflict, and noticing an attempt that was cut short.

use std::time::Duration;

use bizur::Client;

/// Waits between attempts, for a random and growing time, so that one of two rivals wins.
pub struct ConflictBackoff<'a> {
    client: &'a Client,
    bound: Duration,
}

impl<'a> ConflictBackoff<'a> {
    const FIRST: Duration = Duration::from_micros(500);
    const LONGEST: Duration = Duration::from_millis(32);

    pub fn new(client: &'a Client) -> Self {
        Self { client, bound: Duration::ZERO }
    }

    /// The first wait is free: most conflicts are over by the time they are seen.
    pub async fn wait(&mut self) {
        if !self.bound.is_zero() {
            let runtime = self.client.runtime();
            let nanos = runtime.random() % self.bound.as_nanos() as u64;
            runtime.sleep(Duration::from_nanos(nanos)).await;
        }
        self.bound = (self.bound * 2).clamp(Self::FIRST, Self::LONGEST);
    }
}

/// Runs its action when dropped, unless it was dismissed. It covers a commit whose outcome stays
/// unknown, whether through an error or because the caller's future was dropped.
pub struct InDoubt<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> InDoubt<F> {
    pub fn new(action: F) -> Self {
        Self(Some(action))
    }

    pub fn dismiss(mut self) {
        self.0 = None;
    }
}

impl<F: FnOnce()> Drop for InDoubt<F> {
    fn drop(&mut self) {
        if let Some(action) = self.0.take() {
            action();
        }
    }
}
