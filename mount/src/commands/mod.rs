//! One module for each command.

pub mod bench;
pub mod cluster;
pub mod contents;
pub mod demo;
pub mod evict;
pub mod fsck;
pub mod kv;
pub mod locks;
pub mod manual;
pub mod mount;
mod mount_list;
pub mod node;
pub mod salvage;
mod secret;
pub mod status;
pub mod top;
pub mod umount;

use anyhow::Result;

use crate::arguments::{Arguments, Benchmark, Command};
use crate::fuse;
use crate::mounting::background;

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
        Command::Secret => secret::run(&connection),
        Command::Status(args) => block_on(status::run(&connection, args)),
        Command::Top(args) => block_on(top::run(&connection, args)),
        Command::Locks(args) => block_on(locks::run(&connection, args)),
        Command::Evict(args) => block_on(evict::run(&connection, args)),
        Command::Cluster(change) => block_on(cluster::run(&connection, change)),
        Command::Kv(operation) => block_on(kv::run(&connection, operation)),
        Command::Fsck(args) => block_on(fsck::run(&connection, args)),
        Command::Contents(args) => block_on(contents::run(&connection, args)),
        Command::Bench(Benchmark::Kv(args)) => block_on(bench::run(&connection, args)),
        Command::Manual(args) => manual::run(&args),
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
