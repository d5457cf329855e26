//! The life of a mount: it opens its filesystem, serves the kernel, and closes what it opened.

mod backend;
mod salvage;
mod source;

use anyhow::{Context, Result};
use prometheus_client::registry::Registry;

use self::backend::Backend;
pub use self::source::MountSource;
use crate::connection::Connection;
use crate::fuse::{self, MountOptions};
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
        let mut session = fuse::mount(filesystem, path, source.name(), options, metrics)?;
        match parent {
            Some(parent) => parent.release()?,
            None => tracing::info!("mounted on {path:?}"),
        }
        let ending = tokio::select! {
            ended = session.ended() => ended.context("the kernel's connection failed"),
            failed = backend.local_failure() => failed,
            () = listener.serve(|| backend.render_metrics(&registry)) => Ok(()),
            () = signals.received() => Ok(()),
        };
        ending.and(session.unmount().await.context("cannot unmount"))
    }
    .await;
    let closed = backend.close(claim, &mut signals).await;
    served.and(closed)
}
