//! Opens a mount's filesystem, and closes it without losing writes.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bizur::{Client, ClientOptions, Server};
use fsmeta::{Filesystem, NewInode};
use nix::unistd::{getegid, geteuid, gethostname};
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::registry::Registry;
use tokio::time::{Instant, sleep, timeout};

use super::salvage;
use super::source::MountSource;
use crate::connection::{Connection, Peers, Visitor, is_outage};
use crate::fuse::{self, MountOptions};
use crate::local::LocalNode;
use crate::metrics::{ClientMetrics, MetricsListener};
use crate::mounting::mount_point::{MountPoint, MountPointClaim};
use crate::object_store;
use crate::signals::StopSignals;
use crate::timers::{CLAIM_KEPT, SHUTDOWN_PATIENCE, SIGN_OFF_PATIENCE};

/// How long a mount waits for a node on this machine to create the secret.
const SECRET_PATIENCE: Duration = Duration::from_secs(5);
const SECRET_POLL: Duration = Duration::from_millis(50);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const CACHE_BYTES: usize = 64 << 20;

/// An open filesystem, with its node if it is local.
pub struct Backend {
    filesystem: Filesystem,
    server: Option<Server>,
}

impl Backend {
    pub async fn open_patiently(
        connection: &Connection,
        source: &MountSource,
        mount_point: &MountPoint,
        options: &MountOptions,
    ) -> Result<Self> {
        let (began, mut has_told) = (Instant::now(), false);
        loop {
            match Self::open(connection, source, mount_point, options).await {
                Err(error) if is_outage(&error) && began.elapsed() < options.wait() => {
                    if !std::mem::replace(&mut has_told, true) {
                        tracing::warn!("waiting for the cluster to come up: {error:#}");
                    }
                    sleep(RETRY_PAUSE).await;
                }
                opened => return opened,
            }
        }
    }

    async fn open(
        connection: &Connection,
        source: &MountSource,
        mount_point: &MountPoint,
        mount_options: &MountOptions,
    ) -> Result<Self> {
        let mut stores = object_store::provider(connection, mount_options.env_file())?;
        let mut options = connection.filesystem_options();
        options.cache_bytes = if mount_options.uses_leases() { CACHE_BYTES } else { 0 };
        options.logs_troubles = matches!(source, MountSource::Cluster(_));
        let (server, client) = match source {
            MountSource::Cluster(peers) => (None, connect(connection, peers, options).await?),
            MountSource::Local(data) => {
                let is_new = !data.read_dir().is_ok_and(|entries| {
                    entries.flatten().any(|entry| entry.file_name() != "lost+found")
                });
                let node = LocalNode::start(data)?;
                let client = node.enter(connection, options).await?;
                if is_new {
                    tracing::info!("made a new, empty filesystem, since {data:?} held none");
                }
                tracing::info!("no peers: this filesystem is local, and its data is in {data:?}");
                (Some(node.server), client)
            }
            MountSource::Salvage(data) => {
                stores = object_store::read_only(stores);
                let node = salvage::start(data).await?;
                let client = node.enter(connection, options).await?;
                (Some(node.server), client)
            }
        };
        let options = fsmeta::Options {
            host: gethostname()?.to_string_lossy().into_owned(),
            mount_point: mount_point.path().to_string_lossy().into_owned(),
            root: NewInode { mode: 0o755, uid: geteuid().as_raw(), gid: getegid().as_raw() },
            stores: Some(stores),
            ..fsmeta::Options::default()
        };
        let filesystem = Filesystem::mount(client, options).await;
        let filesystem = filesystem.context("cannot open the filesystem")?;
        if let MountSource::Salvage(_) = source {
            salvage::mend(&filesystem).await?;
        }
        Ok(Self { filesystem, server })
    }

    pub fn filesystem(&self) -> &Filesystem {
        &self.filesystem
    }

    pub fn register_metrics(
        &self,
        listener: &MetricsListener,
        registry: &mut Registry,
    ) -> fuse::Metrics {
        if !listener.is_on() {
            return fuse::Metrics::default();
        }
        registry.register_collector(Box::new(ClientMetrics(self.filesystem.client().clone())));
        fuse::Metrics::register(registry)
    }

    pub fn render_metrics(&self, registry: &Registry) -> String {
        let mut text = self.server.as_ref().map(Server::metrics).unwrap_or_default();
        let _ = encode_registry(&mut text, registry); // Writing to a string cannot fail.
        text
    }

    pub async fn local_failure(&self) -> Result<()> {
        match &self.server {
            Some(server) => Err(server.failed().await.into()),
            None => std::future::pending().await,
        }
    }

    /// Fails only if writes may be lost. Another signal cuts a wait short.
    pub async fn close(self, claim: MountPointClaim, signals: &mut StopSignals) -> Result<()> {
        // `umount` waits for the claim: for as long as local data is locked, but not for a cluster
        // that is away.
        let patience = if self.server.is_some() { Duration::MAX } else { CLAIM_KEPT };
        tokio::spawn(async move {
            sleep(patience).await;
            drop(claim);
        });
        let saving = timeout(SHUTDOWN_PATIENCE, self.filesystem.close_files());
        let Some(Ok(saved)) = signals.interrupt(saving).await else {
            bail!(
                "unmounted without an answer from the cluster\n\
                 Closed files are safe. Recent writes to files that were still open may be lost."
            );
        };
        if let Err(error) = self.sign_off(signals).await {
            tracing::warn!("could not sign off, so the other mounts will evict this one: {error}");
        }
        saved.context("unmounted, but could not save recent writes to files that were still open")
    }

    async fn sign_off(&self, signals: &mut StopSignals) -> Result<()> {
        let leaving = async {
            let left = self.filesystem.shutdown().await;
            self.filesystem.client().close().await;
            left
        };
        // A local node is slow at worst, never away.
        let patience = if self.server.is_some() { SHUTDOWN_PATIENCE } else { SIGN_OFF_PATIENCE };
        match signals.interrupt(timeout(patience, leaving)).await {
            Some(Ok(left)) => Ok(left?),
            _ => bail!("the cluster has not answered"),
        }
    }
}

/// Nodes and mounts may start in any order, so this waits for both the secret and the nodes.
async fn connect(connection: &Connection, peers: &Peers, options: ClientOptions) -> Result<Client> {
    if peers.are_on_loopback() {
        let secret_file = connection.secret_file()?;
        let deadline = Instant::now() + SECRET_PATIENCE.min(options.timeout);
        while matches!(secret_file.try_exists(), Ok(false)) && Instant::now() < deadline {
            sleep(SECRET_POLL).await;
        }
    }
    connection.enter(Visitor::Anybody, options).await
}
