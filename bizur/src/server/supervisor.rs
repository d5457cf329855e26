//! Watches over a node's runs, and starts a new one when damaged data has been set aside.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::cluster_file::ClusterFile;
use super::driver::{Driver, RunFailure};
use super::healing::Healing;
use super::run::Run;
use super::{ServerError, ServerOptions};

const NOTE_INTERVAL: Duration = Duration::from_millis(500);
/// A disk that spoils this many refills in a row is not given another.
const REFILLS_IN_A_ROW: u32 = 3;

pub(super) struct Supervisor {
    /// `None` between runs.
    driver: Mutex<Option<Arc<Driver>>>,
    is_stopping: AtomicBool,
    failure: SetOnce<ServerError>,
}

impl Supervisor {
    pub(super) fn new(run: Option<&Run>) -> Self {
        let driver = Mutex::new(run.map(|run| run.driver.clone()));
        Self { driver, is_stopping: AtomicBool::new(false), failure: SetOnce::new() }
    }

    pub(super) fn with_driver<T>(&self, look: impl FnOnce(Option<&Driver>) -> T) -> T {
        look(self.driver.lock().as_deref())
    }

    #[cfg(test)]
    pub(super) fn driver(&self) -> Option<Arc<Driver>> {
        self.driver.lock().clone()
    }

    pub(super) fn stop(&self) {
        self.is_stopping.store(true, Ordering::SeqCst);
        self.with_driver(|driver| driver.map(Driver::stop));
    }

    fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::SeqCst)
    }

    pub(super) async fn failure(&self) -> ServerError {
        self.failure.wait().await.clone()
    }

    /// The life of the supervising thread.
    pub(super) fn supervise(&self, first: Result<Run, Healing>, options: ServerOptions) {
        if let Err(error) = self.keep_running(first, options) {
            let _ = self.failure.set(error);
        }
    }

    fn keep_running(
        &self,
        mut next: Result<Run, Healing>,
        mut options: ServerOptions,
    ) -> Result<(), ServerError> {
        let mut refills = 0;
        loop {
            let healing = match next {
                Err(healing) => healing,
                Ok(run) => {
                    let failure = self.attend(&run, &options);
                    if !run.driver.data.has_set_aside() {
                        refills = 0;
                    }
                    match failure {
                        None => return Ok(()),
                        Some(RunFailure::Error(error)) => Healing::after(error, &options)?,
                        Some(RunFailure::Supplanted(peers)) => Healing::Rejoin(peers),
                    }
                }
            };
            refills += 1;
            let may_refill = refills <= REFILLS_IN_A_ROW;
            match healing.carry_out(&options, may_refill, &|| self.is_stopping())? {
                Some(peers) => options = options.join(peers),
                None => return Ok(()),
            }
            let (socket, address) = options.bind()?;
            next = Ok(Run::start(&options, socket, &address)?);
        }
    }

    /// Waits until the run ends, and says why unless it was asked to.
    fn attend(&self, run: &Run, options: &ServerOptions) -> Option<RunFailure> {
        let driver = &run.driver;
        *self.driver.lock() = Some(driver.clone());
        let mut noted = options.directory().and_then(ClusterFile::read);
        while !self.is_stopping() && !driver.is_stopped() {
            let current = ClusterFile::of(driver.host.lock().node.map());
            if let Some((directory, file)) = options.directory().zip(current)
                && noted.as_ref() != Some(&file)
            {
                // Healing can mostly do without it, so a full disk only puts it off.
                noted = file.write(directory).is_ok().then_some(file);
            }
            driver.pause(NOTE_INTERVAL);
        }
        *self.driver.lock() = None;
        let failure = driver.take_failure();
        if let Some(RunFailure::Error(ServerError::Damaged { reason, .. })) = &failure
            && let Err(error) = driver.data.mark_damaged(reason)
        {
            tracing::warn!(%error, "cannot mark the data directory as damaged");
        }
        failure
    }
}
