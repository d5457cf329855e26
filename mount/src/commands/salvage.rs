//! `bizurfs salvage`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::connection::Connection;
use crate::mounting::background::WaitingParent;
use crate::mounting::mount_point::MountPoint;
use crate::serving::{MountSource, serve};

#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// The data directories of stopped nodes of one cluster; the more, the less is missing
    #[arg(long, value_name = "NODE_DIR", required = true, num_args = 1..)]
    data: Vec<PathBuf>,
    /// Mount options, as for `bizurfs mount`. The mount is always read-only
    #[arg(short, long, value_name = "OPTION,...")]
    options: Vec<String>,
    /// Return once the mount works, and serve it from a process that logs to syslog
    #[arg(long)]
    pub background: bool,
}

pub async fn run(connection: &Connection, args: Args, parent: Option<WaitingParent>) -> Result<()> {
    ensure!(
        connection.peers.is_none(),
        "salvage reads the directories of stopped nodes, and asks no --peers\n\
         If a majority of the nodes still runs, use `bizurfs mount`."
    );
    let options = format!("{},ro", args.options.join(",")).parse()?;
    let mount_point = MountPoint::resolve(&args.directory)?;
    let data = args.data.into_iter().map(|data| mount_point.require_outside(data));
    let source = MountSource::Salvage(data.collect::<Result<_>>()?);
    serve(connection, &source, &mount_point, &options, None, parent).await
}
