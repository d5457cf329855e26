//! The command line.

use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind};
use clap::{Parser, Subcommand};

use crate::commands::{
    bench, cluster, contents, demo, evict, fsck, kv, locks, manual, mount, node, salvage, status,
    top, umount,
};
use crate::connection::Connection;
use crate::mounting::helper;
use crate::terminal;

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
    /// Create the secret file; never overwrites one
    Secret,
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
    Cluster(cluster::Change),
    /// Use the key-value store, whose keys are apart from the filesystem's
    #[command(subcommand)]
    Kv(kv::Operation),
    /// Check the filesystem, also while it is mounted; exits with 0 only if it is sound
    Fsck(fsck::Args),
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

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_definitions_do_not_contradict_each_other() {
        Arguments::command().debug_assert();
    }
}
