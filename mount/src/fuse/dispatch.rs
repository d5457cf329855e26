//! Runs one request to its reply, without ever holding up a FUSE thread.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use fsmeta::{Error, Result};
use fuser::{Errno, Request};
use futures_util::future::OptionFuture;
use tokio::runtime::Handle;

use super::Mount;
use super::reply::Reply;
use super::signals::{self, Pending};

/// How often the caller of a waiting request is checked for signals.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Dispatcher {
    pub mount: Arc<Mount>,
    pub runtime: Handle,
}

impl Dispatcher {
    /// Most requests are answered from the cache, and a thread hop would cost more than they do.
    /// So the work starts here, and moves to the runtime only if it has to wait.
    pub fn serve<R, F>(
        &self,
        operation: &'static str,
        request: &Request,
        reply: R,
        work: impl FnOnce(Arc<Mount>) -> F,
    ) where
        R: Reply,
        F: Future<Output = Result<R::Value>> + Send + 'static,
    {
        let _context = self.runtime.enter();
        let call = Call { operation, reply, thread: request.pid(), started: Instant::now() };
        let mut work = Box::pin(work(self.mount.clone()));
        match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(outcome) => call.finish(&self.mount, outcome),
            Poll::Pending => drop(self.runtime.spawn(call.wait(self.mount.clone(), work))),
        }
    }
}

struct Call<R> {
    operation: &'static str,
    reply: R,
    /// The calling thread, or 0 if it is the kernel or outside our PID namespace.
    thread: u32,
    started: Instant,
}

impl<R: Reply> Call<R> {
    async fn wait<F>(mut self, mount: Arc<Mount>, mut work: Pin<Box<F>>)
    where
        F: Future<Output = Result<R::Value>>,
    {
        loop {
            if let Ok(outcome) = tokio::time::timeout(SIGNAL_INTERVAL, &mut work).await {
                return self.finish(&mount, outcome);
            }
            match signals::pending(self.thread) {
                Pending::Nothing => {}
                Pending::Interruption => self.reply.interrupt(),
                Pending::Death => break,
            }
        }
        // The caller cannot die until we answer.
        let work = R::OUTLIVES_CALLER.then_some(work);
        mount.attributes.recall_all(Instant::now());
        self.reply.fail(Errno::EINTR);
        match OptionFuture::from(work).await {
            Some(Ok(value)) => R::undo(value, &mount).await,
            Some(Err(error)) => note_failure(&mount, self.operation, &error),
            None => {}
        }
        mount.metrics.observe(self.operation, self.started);
    }

    fn finish(self, mount: &Mount, outcome: Result<R::Value>) {
        match outcome {
            Ok(value) => self.reply.send(value),
            Err(error) => {
                note_failure(mount, self.operation, &error);
                self.reply.fail(Errno::from_i32(error.errno()));
            }
        }
        mount.metrics.observe(self.operation, self.started);
    }
}

/// Most errors are answers, such as "no such file". An operator needs to hear of the others.
fn note_failure(mount: &Mount, operation: &'static str, error: &Error) {
    if error.errno() == libc::EIO || matches!(error, Error::NoSpace) {
        mount.attributes.recall_all(Instant::now());
        mount.metrics.count_failure(operation);
        if mount.failure_log.admit(Instant::now()) {
            tracing::warn!(operation, "{error}");
        }
    }
}

/// Keeps an outage from filling the log with one line per request.
#[derive(Default)]
pub struct FailureLog(parking_lot::Mutex<Option<Instant>>);

impl FailureLog {
    pub fn admit(&self, now: Instant) -> bool {
        let mut last = self.0.lock();
        let is_due = last.is_none_or(|last| now - last >= Duration::from_secs(1));
        if is_due {
            *last = Some(now);
        }
        is_due
    }
}
