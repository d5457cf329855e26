//! A `bizurfs` process that belongs to the demo.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{self, Command, Stdio};

use anyhow::{Result, bail};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Stops cleanly when it is dropped, and when the demo is killed.
pub struct DemoProcess {
    pub name: String,
    command: Command,
    process: process::Child,
    log: PathBuf,
}

impl DemoProcess {
    pub fn start(name: String, mut command: Command, log: PathBuf) -> io::Result<Self> {
        let output = File::create(&log)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        // Out of the reach of Ctrl-C, so that the mounts can be stopped before the nodes.
        command.process_group(0);
        #[allow(unsafe_code)]
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        unsafe {
            command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGTERM)?));
        }
        let process = command.spawn()?;
        Ok(Self { name, command, process, log })
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    /// Fails with the process's last words if it has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        if self.has_ended() {
            let log = fs::read_to_string(&self.log)?;
            let complaint = log.rsplit("bizurfs: ").next().unwrap_or_default();
            bail!("{} did not start: {}", self.name, complaint.trim_end());
        }
        Ok(())
    }

    pub fn restart(&mut self) -> io::Result<()> {
        self.process = self.command.spawn()?;
        Ok(())
    }

    /// Wakes the process, in case the user has frozen it.
    pub fn resume(&mut self) {
        self.signal(Signal::SIGCONT);
    }

    fn signal(&mut self, signal: Signal) {
        if !self.has_ended() {
            let _ = kill(Pid::from_raw(self.pid().cast_signed()), signal);
        }
    }
}

impl Drop for DemoProcess {
    fn drop(&mut self) {
        self.resume();
        self.signal(Signal::SIGTERM);
        let _ = self.process.wait();
    }
}
