//! `bizurfs umount`.

use std::path::PathBuf;

use anyhow::Result;

use crate::connection::Connection;
use crate::mounting::mount_point::MountPoint;
use crate::timers::EXIT_PATIENCE;

#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Detach it even if it is busy; the process ends when the last open file is closed
    #[arg(short, long)]
    lazy: bool,
}

pub fn run(connection: &Connection, args: &Args) -> Result<()> {
    let mount_point = MountPoint::resolve(&args.directory)?;
    mount_point.unmount(args.lazy)?;
    let patience = connection.timeout.unwrap_or(EXIT_PATIENCE);
    if !args.lazy && !mount_point.wait_until_unclaimed(patience) {
        tracing::warn!("unmounted, but the mount's process is still running");
    }
    Ok(())
}
