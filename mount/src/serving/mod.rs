//! The life of a mount: it opens its filesystem, serves the kernel, and closes what it opened.

mod backend;
mod salvage;
mod secret_watch;
mod source;

use anyhow::{Context, Result, ensure};
use bizur::Volume;
use fsmeta::{Filesystem, Ino};
use prometheus_client::registry::Registry;

use self::backend::Backend;
pub use self::source::MountSource;
use crate::connection::Connection;
use crate::fuse::{self, MountOptions, MountOrigin};
use crate::metrics::MetricsListener;
use crate::mounting::background::WaitingParent;
use crate::mounting::mount_point::MountPoint;
use crate::signals::StopSignals;

/// Mounts, and returns when the mount has ended.
pub async fn serve(
    connection: &Connection,
    source: &MountSource,
    mount_point: &MountPoint,
    options: &MountOptions,
    metrics_address: Option<&str>,
    parent: Option<WaitingParent>,
) -> Result<()> {
    fuse::require_device()?;
    let connection = &connection.with_volume(options.volume())?;
    let secret_file =
        connection.secret_file().ok().filter(|_| matches!(source, MountSource::Cluster(_)));
    let secret_file = secret_file.and_then(|path| std::path::absolute(path).ok());
    let claim = mount_point.claim()?;
    let listener = MetricsListener::bind(metrics_address).await?;

    let mut signals = StopSignals::catch()?;
    let opening = Backend::open_patiently(connection, source, mount_point, options);
    let Some(backend) = signals.interrupt(opening).await.transpose()? else {
        return Ok(());
    };
    let served = async {
        let mut registry = Registry::with_prefix("bizurfs");
        let metrics = backend.register_metrics(&listener, &mut registry);
        let (filesystem, path) = (backend.filesystem().clone(), mount_point.path());
        let origin = origin_of(&filesystem, source, options).await?;
        let mut session = fuse::mount(filesystem, path, origin, options, metrics)?;
        match parent {
            Some(parent) => parent.release()?,
            None => tracing::info!("mounted on {path:?}"),
        }
        let ending = tokio::select! {
            ended = session.ended() => ended.context("the kernel's connection failed"),
            failed = backend.local_failure() => failed,
            () = listener.serve(|| backend.render_metrics(&registry)) => Ok(()),
            never = secret_watch::follow(secret_file, backend.filesystem().client()) => match never {},
            () = signals.received() => Ok(()),
        };
        ending.and(session.unmount().await.context("cannot unmount"))
    }
    .await;
    let closed = backend.close(claim, &mut signals).await;
    served.and(closed)
}

async fn origin_of(
    filesystem: &Filesystem,
    source: &MountSource,
    options: &MountOptions,
) -> Result<MountOrigin> {
    let (client, mut ino) = (filesystem.client(), Ino::ROOT);
    if let Some(path) = options.subdirectory() {
        ensure!(!path.split('/').any(|it| it == ".."), "subdir={path:?} must not have `..`");
        // Kept open, so that its removal leaves an empty directory as under a bind mount.
        let opened =
            async { filesystem.open(fsmeta::find_directory(client, path.as_bytes()).await?).await };
        ino =
            opened.await.with_context(|| format!("cannot mount the subdirectory {path:?}"))?.0.ino;
    }
    Ok(MountOrigin {
        source: source.name().into(),
        is_in_cluster: matches!(source, MountSource::Cluster(_)),
        cluster: client.cluster().await?,
        volume: client.grant().map_or(Volume::DEFAULT, |grant| grant.volume().name()).into(),
        ino,
    })
}
