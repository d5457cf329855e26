//! `bizurfs mount`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bizur::{Client, ClientOptions, Server};
use fsmeta::{Filesystem, NewInode};
use nix::unistd::{getegid, geteuid, gethostname};
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::registry::Registry;
use tokio::time::{Instant, sleep, timeout};

use super::salvage;
use crate::connection::{Connection, Peers, is_outage};
use crate::fuse::{self, MountOptions};
use crate::metrics::{ClientMetrics, Endpoint};
use crate::mounting::background::WaitingParent;
use crate::mounting::helper::LOCAL_SOURCE;
use crate::mounting::mount_point::{Claim, MountPoint};
use crate::signals::StopSignals;
use crate::{local, object_store, paths};

/// How long a mount that is ending waits for its buffered writes to be committed.
pub const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(10);
/// How long it then tries to leave the registry, which only spares the others an eviction.
const SIGN_OFF_PATIENCE: Duration = Duration::from_secs(3);
/// How much of all that `umount` waits too.
const UMOUNT_PATIENCE: Duration = Duration::from_secs(2);
/// How long a mount waits for a node on this machine to create the secret.
const SECRET_PATIENCE: Duration = Duration::from_secs(5);
const SECRET_POLL: Duration = Duration::from_millis(50);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const CACHE_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Mount a local filesystem kept in this directory [default without peers:
    /// /var/lib/bizurfs/local for root, $XDG_DATA_HOME/bizurfs/local for others]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Mount options: allow_other, allow_root, auto_unmount, ro|rw, [no]suid, [no]dev, [no]exec,
    /// [a]sync, remount, fsname=NAME, cache=names|lease|none, append=sync|buffered, [no]poll,
    /// entry_timeout=SECONDS, attr_timeout=SECONDS, threads=N, wait=SECONDS|forever (for the
    /// cluster to come up) and env_file=FILE (an object store's AWS_* variables). In fstab, write
    /// allow_suid and allow_dev for suid and dev. Options for access times and for the boot are
    /// accepted, without effect
    #[arg(short, long, value_name = "OPTION,...")]
    options: Vec<String>,
    /// Return once the mount works, and serve it from a process that logs to syslog
    #[arg(long)]
    pub background: bool,
    /// Serve Prometheus metrics on this TCP address
    #[arg(long, value_name = "HOST:PORT")]
    metrics: Option<String>,
    /// Check the arguments and mount nothing, for `mount -f`
    #[arg(long, hide = true)]
    check: bool,
    /// Pass over unknown options, for `mount -s`
    #[arg(long, hide = true)]
    sloppy: bool,
}

/// Where the filesystem is.
pub enum Source {
    Cluster(Peers),
    Local(PathBuf),
    Salvage(Vec<PathBuf>),
}

/// An open filesystem, with its node if it is local.
struct Backend {
    filesystem: Filesystem,
    server: Option<Server>,
}

pub async fn run(connection: &Connection, args: Args, parent: Option<WaitingParent>) -> Result<()> {
    let options = MountOptions::parse(&args.options.join(","), |unknown| {
        args.sloppy.then(|| tracing::warn!("passing over an {unknown}")).ok_or(unknown)
    })?;
    let mount_point = MountPoint::resolve(&args.directory)?;
    let release = |parent: Option<_>| Ok(parent.map_or(Ok(()), WaitingParent::release)?);
    if let Some(wanted) = options.remount() {
        (!args.check).then(|| mount_point.remount(&wanted)).transpose()?;
        return release(parent);
    }
    let source = Source::choose(connection, args.data, &mount_point)?;
    if args.check {
        return release(parent);
    }
    serve(connection, &source, &mount_point, &options, args.metrics.as_deref(), parent).await
}

/// Mounts, and returns when the mount has ended.
pub async fn serve(
    connection: &Connection,
    source: &Source,
    mount_point: &MountPoint,
    options: &MountOptions,
    metrics_address: Option<&str>,
    parent: Option<WaitingParent>,
) -> Result<()> {
    fuse::require_device()?;
    let claim = mount_point.claim()?;
    let endpoint = Endpoint::bind(metrics_address).await?;

    let mut signals = StopSignals::catch()?;
    let opening = Backend::open_patiently(connection, source, mount_point, options);
    let Some(backend) = signals.interrupt(opening).await.transpose()? else {
        return Ok(());
    };
    let served = async {
        let mut registry = Registry::with_prefix("bizurfs");
        let metrics = backend.register_metrics(&endpoint, &mut registry);
        let (filesystem, path) = (backend.filesystem.clone(), mount_point.path());
        let mut session = fuse::mount(filesystem, path, source.name(), options, metrics)?;
        match parent {
            Some(parent) => parent.release()?,
            None => tracing::info!("mounted on {path:?}"),
        }
        let ending = tokio::select! {
            ended = session.ended() => ended.context("the kernel's connection failed"),
            failed = backend.local_failure() => failed,
            () = endpoint.serve(|| backend.render_metrics(&registry)) => Ok(()),
            () = signals.received() => Ok(()),
        };
        ending.and(session.unmount().await.context("cannot unmount"))
    }
    .await;
    let closed = backend.close(claim, &mut signals).await;
    served.and(closed)
}

impl Source {
    fn choose(connection: &Connection, data: Option<PathBuf>, at: &MountPoint) -> Result<Self> {
        let data = match data {
            Some(data) => local::sole_source(connection, data)?,
            None => match connection.optional_peers()? {
                Some(peers) => return Ok(Self::Cluster(peers)),
                None => paths::local_data()?,
            },
        };
        Ok(Self::Local(at.require_outside(data)?))
    }

    fn name(&self) -> &str {
        match self {
            Self::Cluster(peers) => &peers.as_typed,
            Self::Local(_) => LOCAL_SOURCE,
            Self::Salvage(_) => "salvage",
        }
    }
}

impl Backend {
    async fn open_patiently(
        connection: &Connection,
        source: &Source,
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
        source: &Source,
        mount_point: &MountPoint,
        mount_options: &MountOptions,
    ) -> Result<Self> {
        let mut stores = object_store::provider(connection, mount_options.env_file())?;
        let mut options = connection.filesystem_options();
        options.cache_bytes = if mount_options.uses_leases() { CACHE_BYTES } else { 0 };
        options.logs_troubles = matches!(source, Source::Cluster(_));
        let (server, client) = match source {
            Source::Cluster(peers) => (None, connect(connection, peers, options).await?),
            Source::Local(data) => {
                let is_new = !data.read_dir().is_ok_and(|entries| {
                    entries.flatten().any(|entry| entry.file_name() != "lost+found")
                });
                let (server, client) = local::start(data, options).await?;
                if is_new {
                    tracing::info!("made a new, empty filesystem, since {data:?} held none");
                }
                tracing::info!("no peers: this filesystem is local, and its data is in {data:?}");
                (Some(server), client)
            }
            Source::Salvage(data) => {
                stores = object_store::read_only(stores);
                let (server, client) = salvage::start(data, options).await?;
                (Some(server), client)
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
        if let Source::Salvage(_) = source {
            salvage::mend(&filesystem).await?;
        }
        Ok(Self { filesystem, server })
    }

    fn register_metrics(&self, endpoint: &Endpoint, registry: &mut Registry) -> fuse::Metrics {
        if !endpoint.is_on() {
            return fuse::Metrics::default();
        }
        registry.register_collector(Box::new(ClientMetrics(self.filesystem.client().clone())));
        fuse::Metrics::register(registry)
    }

    fn render_metrics(&self, registry: &Registry) -> String {
        let mut text = self.server.as_ref().map(Server::metrics).unwrap_or_default();
        let _ = encode_registry(&mut text, registry); // Writing to a string cannot fail.
        text
    }

    async fn local_failure(&self) -> Result<()> {
        match &self.server {
            Some(server) => Err(server.failed().await.into()),
            None => std::future::pending().await,
        }
    }

    /// Fails only if writes may be lost. Another signal cuts a wait short.
    async fn close(self, claim: Claim, signals: &mut StopSignals) -> Result<()> {
        // `umount` waits for the claim: for as long as local data is locked, but not for a cluster
        // that is away.
        let patience = if self.server.is_some() { Duration::MAX } else { UMOUNT_PATIENCE };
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
    connection.connect(options).await
}
