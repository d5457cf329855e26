//! One kind of request to one store: how many run at once, and for how long they are tried.
//!
//! The store is given up only when it has finished nothing for the whole timeout. So a queue may
//! be as slow as the link is, but each request must be quick: the *window* of those that run at
//! once grows while they are, and closes when they are not.

#[cfg(test)]
mod tests;

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
#[cfg(not(test))]
use tokio::time::{Instant, sleep};

#[cfg(test)]
use self::tests::{Instant, sleep};
use super::failure::S3Failure;

const FIRST_WINDOW: usize = 4;
const WIDEST_WINDOW: usize = 64;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A busy store refuses a request now and then. That is no news unless it goes on for this long.
const HICCUP: Duration = Duration::from_secs(1);
/// Silence is counted in steps, so that a pause of this process counts as only one.
const SILENCE_STEPS: u32 = 32;

pub struct RequestQueue {
    /// Such as "write to s3://bucket".
    purpose: String,
    timeout: Duration,
    permits: Semaphore,
    state: Mutex<QueueState>,
}

#[derive(Default)]
struct QueueState {
    window: usize,
    /// The permits that exist. Those beyond the window go when their requests end.
    permits: usize,
    successes: u64,
    /// When the failures since the last success began, and the latest.
    failing: Option<(Instant, S3Failure)>,
    is_reported: bool,
}

struct WindowPermit<'a>(&'a RequestQueue, Option<SemaphorePermit<'a>>);

impl Drop for WindowPermit<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        if let Some(permit) = self.1.take_if(|_| state.permits > state.window) {
            permit.forget();
            state.permits -= 1;
        }
    }
}

impl RequestQueue {
    pub fn new(purpose: String, timeout: Duration) -> Self {
        let state =
            QueueState { window: FIRST_WINDOW, permits: FIRST_WINDOW, ..QueueState::default() };
        Self { purpose, timeout, permits: Semaphore::new(FIRST_WINDOW), state: Mutex::new(state) }
    }

    /// What is wrong, from when that is clear until a request succeeds.
    pub fn trouble(&self) -> Option<String> {
        let state = self.state.lock();
        let (_, failure) = state.failing.as_ref().filter(|_| state.is_reported)?;
        Some(self.describe(failure))
    }

    /// Runs a request until it succeeds or is given up. Unless `insists`, it is tried only once
    /// while the queue is in trouble.
    pub async fn run<T, F>(&self, insists: bool, request: impl Fn() -> F) -> Result<T, String>
    where
        F: Future<Output = Result<T, S3Failure>>,
    {
        let patience =
            if insists || !self.state.lock().is_reported { self.timeout } else { Duration::ZERO };
        let failure = tokio::select! {
            biased;
            outcome = self.retry(patience, request) => match outcome {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            },
            failure = self.silence() => failure,
        };
        self.note_failure(&failure, true);
        Err(self.describe(&failure))
    }

    /// Time in the queue does not use up `patience`.
    async fn retry<T, F>(&self, patience: Duration, request: impl Fn() -> F) -> Result<T, S3Failure>
    where
        F: Future<Output = Result<T, S3Failure>>,
    {
        let (mut spent, mut pause) = (Duration::ZERO, FIRST_PAUSE);
        loop {
            let (outcome, took) = self.attempt(request()).await;
            spent += took;
            match outcome {
                Err(failure) if failure.may_pass && spent < patience => {
                    self.note_failure(&failure, false);
                }
                outcome => return outcome,
            }
            let jittered = pause.mul_f64(0.5 + fastrand::f64() / 2.0);
            sleep(jittered).await;
            spent += jittered;
            pause = (pause * 2).min(LONGEST_PAUSE).min(self.timeout / 8);
        }
    }

    async fn attempt<T>(
        &self,
        request: impl Future<Output = Result<T, S3Failure>>,
    ) -> (Result<T, S3Failure>, Duration) {
        let _permit = WindowPermit(self, self.permits.acquire().await.ok());
        // There must be time left to try again: alone on the link, and on a new connection.
        let limit = self.timeout / if self.state.lock().window == 1 { 2 } else { 4 };
        let began_at = Instant::now();
        let outcome = tokio::select! {
            biased;
            outcome = request => Some(outcome),
            () = sleep(limit) => None,
        };
        let took = began_at.elapsed().min(limit);

        let mut state = self.state.lock();
        let is_full = self.permits.available_permits() == 0;
        let window = match &outcome {
            Some(Ok(_)) if took < self.timeout / 16 => state.window + usize::from(is_full),
            Some(Ok(_)) => state.window - usize::from(took > self.timeout / 8),
            Some(Err(failure)) if failure.may_pass => state.window * 3 / 4,
            Some(Err(_)) => state.window,
            None => 1,
        };
        state.window = window.clamp(1, WIDEST_WINDOW);
        if state.window > state.permits {
            self.permits.add_permits(state.window - state.permits);
            state.permits = state.window;
        } else {
            state.permits -= self.permits.forget_permits(state.permits - state.window);
        }
        if let Some(Ok(_)) = outcome {
            (state.successes, state.failing) = (state.successes + 1, None);
            if std::mem::take(&mut state.is_reported) {
                tracing::info!("can {} again", self.purpose);
            }
        }
        (outcome.unwrap_or_else(|| Err(S3Failure::silence())), took)
    }

    /// Returns when no request has succeeded for the whole timeout.
    async fn silence(&self) -> S3Failure {
        let (mut successes, mut steps) = (self.state.lock().successes, 0);
        while steps < SILENCE_STEPS {
            sleep(self.timeout / SILENCE_STEPS).await;
            let earlier = std::mem::replace(&mut successes, self.state.lock().successes);
            steps = if earlier == successes { steps + 1 } else { 0 };
        }
        let latest = self.state.lock().failing.clone();
        latest.map_or_else(S3Failure::silence, |(_, failure)| failure)
    }

    fn note_failure(&self, failure: &S3Failure, is_final: bool) {
        let mut state = self.state.lock();
        let since = state.failing.as_ref().map_or_else(Instant::now, |(since, _)| *since);
        state.failing = Some((since, failure.clone()));
        let is_news = is_final || since.elapsed() >= HICCUP || *failure == S3Failure::silence();
        if is_news && !std::mem::replace(&mut state.is_reported, true) {
            let waiting = format!("; waiting for it for up to {:?}", self.timeout);
            tracing::warn!("{}{}", self.describe(failure), if is_final { "" } else { &waiting });
        }
    }

    fn describe(&self, failure: &S3Failure) -> String {
        format!("cannot {}: {}", self.purpose, failure.cause)
    }
}
