//! One run of a node: from opening its data until it stops, with all its threads.

use std::io;
use std::os::fd::AsFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::Mutex;

use super::cold_reads::{ColdReads, QUEUED_REQUESTS};
use super::driver::{Driver, WORKERS};
use super::host::Host;
use super::poller::Poller;
use super::{ServerError, ServerOptions, keeper, scrub, upkeep};
use crate::Address;
use crate::net::{Endpoint, Socket};
use crate::storage::NodeData;

const PAYLOAD_READERS: usize = 4;
const RECORD_READERS: usize = 8;
const QUEUED_PAYLOAD_REQUESTS: usize = 1024;

/// Dropping it stops the node, and frees its port and data directory.
pub(super) struct Run {
    pub(super) driver: Arc<Driver>,
    threads: Vec<JoinHandle<()>>,
}

impl Run {
    pub(super) fn start(
        options: &ServerOptions,
        socket: Socket,
        address: &Address,
    ) -> Result<Self, ServerError> {
        let mut run = Self::serve(options.open_data()?, options, socket, address)?;
        run.spawn("bizur-space", upkeep::watch_space)?;
        run.spawn("bizur-measure", upkeep::measure)?;
        run.spawn("bizur-tidy", upkeep::tidy)?;
        let interval = options.scrub_interval;
        run.spawn("bizur-scrub", move |driver| scrub::keep_scrubbing(driver, interval))?;
        let secret = options.secret.clone();
        run.spawn("bizur-keeper", move |driver| keeper::keep_snapshots(driver, &secret))?;
        Ok(run)
    }

    /// Without the chores that look after a disk.
    pub(super) fn serve(
        data: NodeData,
        options: &ServerOptions,
        socket: Socket,
        address: &Address,
    ) -> Result<Self, ServerError> {
        let mut node = options.open_node(address, &data)?;
        node.note_damaged_files(data.has_set_aside());
        if data.is_volatile() {
            node.note_volatile();
        }
        let poller = Poller::new(socket.as_fd()).map_err(ServerError::system)?;
        let endpoint = Endpoint::server(socket, &options.secret);
        let (payload_requests, requested_payloads) = mpsc::sync_channel(QUEUED_PAYLOAD_REQUESTS);
        let (deferring, deferred) = mpsc::sync_channel(QUEUED_REQUESTS);
        let cold_reads = ColdReads::new(deferring);
        let host = Host::new(Instant::now(), node, endpoint, payload_requests, cold_reads);
        let driver = Arc::new(Driver::new(host, poller, data));
        // This first turn also sets the timer going.
        upkeep::report_space(&driver).map_err(|cause| driver.data.failure(&cause))?;

        let mut run = Self { driver, threads: Vec::new() };
        for _ in 0..WORKERS {
            run.spawn("bizur-worker", |driver| {
                driver.work();
                Ok(())
            })?;
        }
        let requested_payloads = Arc::new(Mutex::new(requested_payloads));
        for requests in std::iter::repeat_n(requested_payloads, PAYLOAD_READERS) {
            run.spawn("bizur-reader", move |driver| {
                driver.serve_payloads(&requests);
                Ok(())
            })?;
        }
        for deferred in std::iter::repeat_n(Arc::new(Mutex::new(deferred)), RECORD_READERS) {
            run.spawn("bizur-rehearse", move |driver| {
                driver.rehearse(&deferred);
                Ok(())
            })?;
        }
        Ok(run)
    }

    /// Starts a thread whose failure stops the whole node.
    fn spawn(
        &mut self,
        name: &str,
        job: impl FnOnce(&Driver) -> io::Result<()> + Send + 'static,
    ) -> Result<(), ServerError> {
        let driver = self.driver.clone();
        let run = move || match catch_unwind(AssertUnwindSafe(|| job(&driver))) {
            Ok(Ok(())) => {}
            Ok(Err(cause)) => driver.fail(driver.data.failure(&cause)),
            Err(_) => {
                driver.fail(ServerError::Stopped("a bug stopped the node; restart it".into()))
            }
        };
        let thread = thread::Builder::new().name(name.into()).spawn(run);
        self.threads.push(thread.map_err(ServerError::system)?);
        Ok(())
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.driver.stop();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
