//! `--background`: the command returns when the mount works, and a child serves it.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::process::exit;

use anyhow::Result;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, dup2_stderr, dup2_stdin, dup2_stdout, fork, setsid};

use crate::logging;

/// The child's line to the command that the user is waiting for.
pub struct WaitingParent(PipeWriter);

/// Returns only in the child, which keeps the terminal (and so Ctrl-C and its errors) until it
/// calls [`WaitingParent::release`]. The process must not have started a thread yet.
pub fn fork_child() -> Result<WaitingParent> {
    let (mut reader, writer) = io::pipe()?;
    #[allow(unsafe_code)]
    // SAFETY: there is one thread, so the child inherits no lock that another one holds.
    let ForkResult::Parent { child } = (unsafe { fork() })? else {
        return Ok(WaitingParent(writer));
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        exit(0);
    }
    match waitpid(child, None)? {
        WaitStatus::Exited(_, code) => exit(code.max(1)),
        ending => anyhow::bail!("the mount's process ended early: {ending:?}"),
    }
}

impl WaitingParent {
    /// Leaves the terminal and the working directory, and lets the command succeed.
    pub fn release(mut self) -> io::Result<()> {
        setsid()?;
        std::env::set_current_dir("/")?;
        logging::switch_to_syslog()?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        dup2_stdin(&null)?;
        dup2_stdout(&null)?;
        dup2_stderr(&null)?;
        self.0.write_all(&[1])
    }
}
