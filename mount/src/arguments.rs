//! The command line, and the command that each form of it runs.

use std::ffi::OsString;

use anyhow::Result;
use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::{
    access, backup, bench, cluster, contents, demo, evict, fsck, kv, locks, manual, mount, node,
    quota, restore, salvage, secret, snapshot, status, top, umount, volume,
};
use crate::connection::Connection;
use crate::mounting::{background, helper};
use crate::{fuse, terminal};

/// A strongly consistent shared filesystem
#[derive(Parser)]
#[command(name = "bizurfs", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run three nodes and two mounts on this machine, until Ctrl-C
    Demo(demo::Args),
    /// Mount the filesystem of a cluster, or without peers a local one
    Mount(mount::Args),
    /// Unmount, also while the cluster is away or after a crash
    Umount(umount::Args),
    /// Run a node of a cluster
    Node(node::Args),
    /// Create the secret file, or change the secret of a running cluster
    Secret(secret::Args),
    /// Create, list and delete volumes: separate filesystems in one cluster
    Volume(volume::Args),
    /// Grant, list and revoke credentials, each of which opens one volume
    #[command(subcommand)]
    Access(access::AccessCommand),
    /// Limit the bytes and files beneath a directory, or show what is used
    Quota(quota::Args),
    /// Show the nodes, shards and mounts; exits with 0 only if all is well
    Status(status::Args),
    /// Watch the rates and latencies of nodes and mounts
    Top(top::Args),
    /// List who holds and who waits for each lock
    Locks(locks::Args),
    /// Release all that a mount holds, without waiting for its timeout
    Evict(evict::Args),
    /// Add or remove a node
    #[command(subcommand)]
    Cluster(cluster::ClusterCommand),
    /// Use the key-value store, whose keys are apart from the filesystem's
    #[command(subcommand)]
    Kv(kv::KvCommand),
    /// Take, list, delete and schedule snapshots of the whole filesystem
    Snapshot(snapshot::Args),
    /// Check the filesystem, also while it is mounted; exits with 0 only if it is sound
    Fsck(fsck::Args),
    /// Copy a snapshot to a directory or to S3; only what has changed is written
    Backup(backup::Args),
    /// Fill an empty filesystem from a backup, or list the backups
    Restore(restore::Args),
    /// Mount, read-only, what the directories of stopped nodes still hold
    Salvage(salvage::Args),
    /// Show or choose where new large contents go, or forget an object store
    Contents(contents::Args),
    /// Measure a running cluster
    #[command(subcommand)]
    Bench(Benchmark),
    /// Write the man pages and shell completions, for packagers
    #[command(hide = true)]
    Manual(manual::Args),
    /// Wait in the kernel on a mount's behalf
    #[command(hide = true)]
    Notifier,
}

#[derive(Subcommand)]
pub enum Benchmark {
    /// Load the key-value store, and report its rate and latency
    Kv(bench::Args),
}

/// Parses a whole command line, which may be `mount(8)`'s.
pub fn parse(words: Vec<OsString>) -> Result<Arguments, clap::Error> {
    Arguments::try_parse_from(helper::normalize(words)?)
}

/// Clap's report in two lines: what is wrong, and what to do.
pub fn summarize(error: &clap::Error) -> String {
    let report = error.render().to_string();
    if error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        return format!("a command is missing\n\n{}", report.trim_end());
    }
    let first_paragraph = report.trim_start_matches("error: ").split("\n\n").next();
    let lines: Vec<_> = first_paragraph.unwrap_or_default().lines().map(str::trim).collect();
    let suggestion = [ContextKind::SuggestedArg, ContextKind::SuggestedSubcommand]
        .into_iter()
        .find_map(|kind| error.get(kind));
    let remedy = match suggestion {
        Some(similar) => format!("Did you mean {similar}?"),
        None => "Add --help to see the usage.".into(),
    };
    format!("{}\n{remedy}", terminal::escape(lines.join(" ").as_bytes()))
}

pub fn run(Arguments { command, connection }: Arguments) -> Result<()> {
    match command {
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Mount(args) => {
            let parent = args.background.then(background::fork_child).transpose()?;
            block_on(mount::run(&connection, args, parent))
        }
        Command::Salvage(args) => {
            let parent = args.background.then(background::fork_child).transpose()?;
            block_on(salvage::run(&connection, args, parent))
        }
        Command::Umount(args) => umount::run(&connection, &args),
        Command::Node(args) => block_on(node::run(&connection, args)),
        Command::Secret(args) => block_on(secret::run(&connection, &args)),
        Command::Volume(args) => block_on(volume::run(&connection, args)),
        Command::Access(action) => block_on(access::run(&connection, action)),
        Command::Quota(args) => block_on(quota::run(&connection, args)),
        Command::Status(args) => block_on(status::run(&connection, args)),
        Command::Top(args) => block_on(top::run(&connection, args)),
        Command::Locks(args) => block_on(locks::run(&connection, args)),
        Command::Evict(args) => block_on(evict::run(&connection, args)),
        Command::Cluster(change) => block_on(cluster::run(&connection, change)),
        Command::Kv(operation) => block_on(kv::run(&connection, operation)),
        Command::Snapshot(args) => block_on(snapshot::run(&connection, args)),
        Command::Fsck(args) => block_on(fsck::run(&connection, args)),
        Command::Backup(args) => block_on(backup::run(&connection, args)),
        Command::Restore(args) => block_on(restore::run(&connection, args)),
        Command::Contents(args) => block_on(contents::run(&connection, args)),
        Command::Bench(Benchmark::Kv(args)) => block_on(bench::run(&connection, args)),
        Command::Manual(args) => manual::run(Arguments::command(), &args),
        Command::Notifier => Ok(fuse::run_notifier()?),
    }
}

/// Runs a command on this thread alone: handing QUIC packets between threads costs several times
/// the CPU.
fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // Dropping it would wait for any name lookup that hangs.
    runtime.shutdown_background();
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_definitions_do_not_contradict_each_other() {
        Arguments::command().debug_assert();
    }
}
