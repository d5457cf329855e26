//! Work that runs side by side, in bounded memory.

use futures_util::future::{self, BoxFuture};
use futures_util::{TryStreamExt, stream};
use tokio::sync::mpsc;

use crate::Result;

/// Each holds about a MiB.
const AT_ONCE: usize = 32;

pub struct Jobs<'a>(mpsc::Sender<BoxFuture<'a, Result<()>>>);

impl<'a> Jobs<'a> {
    /// Runs `give` and the jobs that it adds, until all are done or one has failed.
    pub async fn run<T, F>(give: impl FnOnce(Self) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (sender, mut receiver) = mpsc::channel(1);
        let given = give(Self(sender));
        let queued =
            stream::poll_fn(move |context| receiver.poll_recv(context).map(|it| it.map(Ok)));
        let worked = queued.try_for_each_concurrent(AT_ONCE, |job| job);
        Ok(future::try_join(worked, given).await?.1)
    }

    /// Waits while too many are under way.
    pub async fn add(&self, job: impl Future<Output = Result<()>> + Send + 'a) {
        // The queue closes only after a failure, which ends the caller too.
        self.0.send(Box::pin(job)).await.ok();
    }
}
