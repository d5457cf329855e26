//! A running node: the protocol, with a socket, a disk and a clock around it.

mod cluster_file;
mod cold_reads;
mod driver;
mod error;
mod healing;
mod host;
mod joint_sync;
mod keeper;
mod metrics;
mod options;
mod poller;
mod request_timer;
mod run;
mod salvage;
mod scrub;
mod spares;
mod supervisor;
#[cfg(test)]
mod tests;
mod timings;
mod upkeep;

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

pub use self::error::ServerError;
use self::healing::Healing;
pub use self::options::ServerOptions;
use self::run::Run;
use self::supervisor::Supervisor;
use crate::{Address, Secret};

/// A node of a cluster, running on threads of its own until it is stopped or dropped.
///
/// A node that finds its data damaged stops serving at once. If the cluster can spare it, it sets
/// its files aside and is refilled. Otherwise it fails with [`ServerError::Damaged`].
pub struct Server {
    address: Address,
    supervisor: Arc<Supervisor>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// Binds the address, opens the data directory and starts serving. Does not wait for peers.
    pub fn start(options: ServerOptions) -> Result<Self, ServerError> {
        if options.secret.grant().is_some() {
            let why = "a node needs the cluster's secret, and was given a credential";
            return Err(ServerError::Stopped(why.into()));
        }
        // The socket first, so that a bad address leaves no new directory behind.
        let (socket, address) = options.bind()?;
        if let Some(shortfall) = socket.shortfall().filter(|_| !options.is_alone()) {
            tracing::warn!("{shortfall}");
        }
        let first = match Run::start(&options, socket, &address) {
            Err(error) => Err(Healing::after(error, &options)?),
            Ok(run) => Ok(run),
        };
        Self::supervising(first, options, address)
    }

    /// Serves what the data directories of stopped nodes still hold, as a cluster of one on a
    /// loopback port. They are only read: what clients change stays in memory.
    ///
    /// Also returns a sentence on each thing that may be missing. If there is none, the node has
    /// every write that the cluster acknowledged until those nodes stopped.
    pub fn salvage(
        directories: &[PathBuf],
        secret: Secret,
    ) -> Result<(Self, Vec<String>), ServerError> {
        let options = ServerOptions::new(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into(), secret);
        let (socket, address) = options.bind()?;
        let (data, gaps) = salvage::open(directories, &address)?;
        let run = Run::serve(data, &options, socket, &address)?;
        Ok((Self::supervising(Ok(run), options, address)?, gaps))
    }

    fn supervising(
        first: Result<Run, Healing>,
        options: ServerOptions,
        address: Address,
    ) -> Result<Self, ServerError> {
        let supervisor = Arc::new(Supervisor::new(first.as_ref().ok()));
        let (shared, options) = (supervisor.clone(), options.listening_on(address.clone()));
        let thread = thread::Builder::new()
            .name("bizur-supervise".into())
            .spawn(move || shared.supervise(first, options))
            .map_err(ServerError::system)?;
        Ok(Self { address, supervisor, thread: Some(thread) })
    }

    /// The address that the node listens on, with the port that it really got.
    pub fn address(&self) -> Address {
        self.address.clone()
    }

    /// Waits until the node stops by itself, which a healthy one never does.
    pub async fn failed(&self) -> ServerError {
        self.supervisor.failure().await
    }

    /// Stops the node, and waits until its port and data directory are free. So does dropping it.
    pub fn stop(self) {}

    /// The node's metrics in Prometheus's text format, without the closing `# EOF` line.
    pub fn metrics(&self) -> String {
        self.supervisor.with_driver(metrics::render)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.supervisor.stop();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.address).finish_non_exhaustive()
    }
}
