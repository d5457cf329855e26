//! `bizurfs salvage`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use bizur::{Client, ClientOptions, Secret, Server};
use fsmeta::Filesystem;

use super::mount::{self, Source};
use crate::connection::Connection;
use crate::local;
use crate::mounting::background::WaitingParent;
use crate::mounting::mount_point::MountPoint;
use crate::terminal::{Progress, say};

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
    let source = Source::Salvage(data.collect::<Result<_>>()?);
    mount::serve(connection, &source, &mount_point, &options, None, parent).await
}

/// Starts a node on the directories, and says what they may lack.
pub async fn start(data: &[PathBuf], options: ClientOptions) -> Result<(Server, Client)> {
    let secret = Secret::generate();
    let progress = Progress::new();
    progress.announce("reading the directories");
    let (data, its_secret) = (data.to_vec(), secret.clone());
    // On another thread, so that Ctrl-C is heard meanwhile.
    let opening = tokio::task::spawn_blocking(move || Server::salvage(&data, its_secret));
    let (server, gaps) = opening.await??;
    drop(progress);
    if gaps.is_empty() {
        say("Nothing is missing that was acknowledged before these nodes stopped.")?;
    }
    gaps.iter().try_for_each(|gap| say(format!("Incomplete: {gap}.")))?;
    let client = local::connect(&server, &secret, options).await?;
    Ok((server, client))
}

/// Gives a name to whatever has lost its own, in memory, and lists what is plainly missing.
pub async fn mend(filesystem: &Filesystem) -> Result<()> {
    let progress = Progress::new();
    let show = |step: fsmeta::Progress| progress.show(step.phase, step.done, step.total);
    let report = fsmeta::mend_tree(filesystem.client(), &show).await?;
    drop(progress);
    report.problems.iter().try_for_each(|problem| say(&problem.description))?;
    if !report.problems.is_empty() {
        say("What has no name is in lost+found. Missing contents read as zeros, or give EIO.")?;
    }
    Ok(say(format!("Found: files {}, directories {}.", report.files, report.directories))?)
}
