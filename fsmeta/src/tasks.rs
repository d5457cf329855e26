//! Background tasks that end with their mount.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bizur::Runtime;
use futures_util::FutureExt;
use futures_util::future::{self, Either, Shared};
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// Starts tasks, and tells the time by which they wait.
#[derive(Clone)]
pub struct Tasks {
    runtime: Arc<dyn Runtime>,
    stopped: Shared<oneshot::Receiver<()>>,
}

/// The tasks end when this is dropped, so none of them may hold it.
pub struct TaskOwner(Mutex<Option<oneshot::Sender<()>>>);

impl Tasks {
    pub fn new(runtime: Arc<dyn Runtime>) -> (Self, TaskOwner) {
        let (running, stopped) = oneshot::channel();
        (Self { runtime, stopped: stopped.shared() }, TaskOwner(Mutex::new(Some(running))))
    }

    /// The time for measuring intervals.
    pub fn now(&self) -> Duration {
        self.runtime.now()
    }

    pub async fn sleep(&self, duration: Duration) {
        self.runtime.sleep(duration).await;
    }

    /// Runs a task until it ends or the mount does.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let stopped = self.stopped.clone();
        self.runtime.spawn(Box::pin(async move {
            unless(stopped, task).await;
        }));
    }
}

impl TaskOwner {
    pub fn stop_all(&self) {
        self.0.lock().take();
    }
}

/// The output of `work`, or `None` if `interruption` comes first.
pub async fn unless<T>(interruption: impl Future, work: impl Future<Output = T>) -> Option<T> {
    match future::select(pin!(interruption), pin!(work)).await {
        Either::Left(_) => None,
        Either::Right((output, _)) => Some(output),
    }
}
