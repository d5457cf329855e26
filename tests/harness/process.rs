//! A long-running process that a test can kill, freeze and restart.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::wait::{wait_for, wait_until};

/// A process whose output goes to a log file. It is killed when dropped.
pub struct Process {
    log: PathBuf,
    state: Mutex<State>,
}

struct State {
    command: Command,
    child: Child,
}

impl Process {
    pub(crate) fn spawn(mut command: Command, log: PathBuf) -> Self {
        let output = File::options().create(true).append(true).open(&log);
        let output = output.unwrap();
        command.stdout(output.try_clone().unwrap()).stderr(output);
        let child = command.spawn().unwrap();
        let state = Mutex::new(State { command, child });
        Self { log, state }
    }

    pub fn pid(&self) -> u32 {
        self.state().child.id()
    }

    pub fn is_running(&self) -> bool {
        self.exit_status().is_none()
    }

    /// Sends `signal`, unless the process has ended.
    pub fn signal(&self, signal: Signal) {
        let child = &mut self.state().child;
        if child.try_wait().unwrap().is_none() {
            kill(Pid::from_raw(child.id().cast_signed()), signal).unwrap();
        }
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&self) {
        self.signal(Signal::SIGKILL);
        self.wait();
    }

    /// Sends SIGTERM and waits for the end.
    #[track_caller]
    pub fn stop(&self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
    }

    pub fn resume(&self) {
        self.signal(Signal::SIGCONT);
    }

    #[track_caller]
    pub fn wait(&self) -> ExitStatus {
        let what = format!("the end of the process behind {}", self.log.display());
        wait_for(&what, || self.exit_status())
    }

    /// Runs the same command again, after killing what is left of the last run.
    pub fn restart(&self) {
        self.kill();
        let mut state = self.state();
        state.child = state.command.spawn().unwrap();
    }

    /// Everything that all its runs have printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_line(&self, part: &str) {
        wait_until(&format!("{part:?} in {}", self.log.display()), || self.log().contains(part));
    }

    fn exit_status(&self) -> Option<ExitStatus> {
        self.state().child.try_wait().unwrap()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let child = &mut self.state().child;
        let _ = child.kill();
        let _ = child.wait();
    }
}
