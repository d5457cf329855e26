//! `bizurfs mount`.

use std::path::PathBuf;

use anyhow::Result;

use crate::connection::Connection;
use crate::fuse::MountOptions;
use crate::mounting::background::WaitingParent;
use crate::mounting::mount_point::MountPoint;
use crate::serving::{MountSource, serve};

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
    /// [a]sync, remount, volume=NAME, subdir=PATH, fsname=NAME,
    /// cache=names|lease|none, append=sync|buffered, [no]poll,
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
    let source = MountSource::choose(connection, args.data, &mount_point)?;
    if args.check {
        return release(parent);
    }
    serve(connection, &source, &mount_point, &options, args.metrics.as_deref(), parent).await
}
