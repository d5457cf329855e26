//! A running node: the protocol, with a socket, a disk and a clock around it.

mod driver;
mod error;
mod host;
mod metrics;
mod options;
mod poller;
mod request_timer;
mod spares;
mod upkeep;

use std::os::fd::AsFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;
use std::{fmt, io};

use parking_lot::Mutex;

use self::driver::{Driver, WORKERS};
pub use self::error::ServerError;
use self::host::Host;
pub use self::options::ServerOptions;
use self::poller::Poller;
use crate::Address;
use crate::net::Endpoint;

const PAYLOAD_READERS: usize = 4;
const QUEUED_PAYLOAD_REQUESTS: usize = 1024;

/// A node of a cluster, running on threads of its own until it is stopped or dropped.
pub struct Server {
    address: Address,
    driver: Arc<Driver>,
    threads: Vec<JoinHandle<()>>,
}

impl Server {
    /// Binds the address, opens the data directory and starts serving. Does not wait for peers.
    pub fn start(options: ServerOptions) -> Result<Self, ServerError> {
        // The socket first, so that a bad address leaves no new directory behind.
        let (socket, address) = options.bind()?;
        let store = options.open_store()?;
        let node = options.open_node(&address, &store)?;
        let poller = Poller::new(socket.as_fd()).map_err(ServerError::system)?;
        let endpoint = Endpoint::server(socket, &options.secret);
        let (payload_requests, requested_payloads) = mpsc::sync_channel(QUEUED_PAYLOAD_REQUESTS);
        let host = Host::new(Instant::now(), node, endpoint, payload_requests);
        let driver = Arc::new(Driver::new(host, poller, store));
        // This first turn also sets the timer going.
        upkeep::report_space(&driver).map_err(|cause| driver.store.failure(&cause))?;

        let mut server = Self { address, driver, threads: Vec::new() };
        for _ in 0..WORKERS {
            server.spawn("bizur-worker", |driver| {
                driver.work();
                Ok(())
            })?;
        }
        let requested_payloads = Arc::new(Mutex::new(requested_payloads));
        for requests in std::iter::repeat_n(requested_payloads, PAYLOAD_READERS) {
            server.spawn("bizur-reader", move |driver| {
                driver.serve_payloads(&requests);
                Ok(())
            })?;
        }
        server.spawn("bizur-space", upkeep::watch_space)?;
        server.spawn("bizur-tidy", upkeep::tidy)?;
        Ok(server)
    }

    /// The address that the node listens on, with the port that it really got.
    pub fn address(&self) -> Address {
        self.address.clone()
    }

    /// Waits until the node stops by itself, which a healthy one never does.
    pub async fn failed(&self) -> ServerError {
        self.driver.failure().await
    }

    /// Stops the node, and waits until its port and data directory are free. So does dropping it.
    pub fn stop(self) {}

    /// The node's metrics in Prometheus's text format, without the closing `# EOF` line.
    pub fn metrics(&self) -> String {
        let space = self.driver.store.space().unwrap_or_default();
        let host = self.driver.host.lock();
        let (stats, traffic) = (host.node.stats(), host.endpoint.traffic());
        drop(host);
        metrics::render(&self.driver.timings, &stats, &traffic, &space)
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
            Ok(Err(cause)) => driver.fail(driver.store.failure(&cause)),
            Err(_) => {
                driver.fail(ServerError::Stopped("a bug stopped the node; restart it".into()))
            }
        };
        let thread = thread::Builder::new().name(name.into()).spawn(run);
        self.threads.push(thread.map_err(ServerError::system)?);
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.driver.stop();
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.address).finish_non_exhaustive()
    }
}
