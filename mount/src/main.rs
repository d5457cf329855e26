//! The `bizurfs` command: nodes, mounts and their administration.

mod arguments;
mod backup_directory;
mod backup_target;
mod commands;
mod connection;
mod entrance;
mod fuse;
mod health;
mod local;
mod logging;
mod metrics;
mod mounting;
mod object_store;
mod paths;
mod serving;
mod signals;
mod sizes;
mod terminal;
mod timers;

use std::io::{self, Write};
use std::process::ExitCode;

/// With the system's, about a tenth of a node's time goes to allocating. This one also reuses freed
/// pages before fresh ones. mimalloc does not, so a stream's blobs can briefly take twice their room.
/// Its settings are in `.cargo/config.toml`.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> ExitCode {
    let arguments = match arguments::parse(std::env::args_os().collect()) {
        Ok(arguments) => arguments,
        Err(error) if error.use_stderr() => {
            complain(&arguments::summarize(&error));
            return ExitCode::from(2);
        }
        Err(help) => help.exit(),
    };
    logging::init(matches!(arguments.command, arguments::Command::Node(_)));
    match arguments::run(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // The reader of a pipe may leave early, as `head` does.
            let cause = error.downcast_ref::<io::Error>().map(io::Error::kind);
            if cause != Some(io::ErrorKind::BrokenPipe) {
                complain(&connection::explain(&error));
            }
            if error.is::<commands::node::NoRole>() { ExitCode::from(2) } else { ExitCode::FAILURE }
        }
    }
}

fn complain(message: &str) {
    if logging::goes_to_syslog() {
        tracing::error!("{message}");
    }
    let _ = writeln!(io::stderr(), "bizurfs: {message}");
}
