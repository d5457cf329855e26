//! One test's private directory, processes, addresses and mounts.

use std::env;
use std::ffi::OsStr;
use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use crate::environment::{binary, full_size};
use crate::janitor::Janitor;
use crate::mount::{Mount, with_four_threads};
use crate::outcome::{Outcome, run};
use crate::process::Process;
use crate::wait::wait_for;

pub(crate) const PORT: u16 = 7411;
const LOG_LINES_SHOWN: usize = 40;

pub(crate) fn default_time_limit() -> Duration {
    Duration::from_mins(if full_size() { 60 } else { 10 })
}

/// Owns all that a test starts, and removes it however the test ends.
///
/// Where it may, a sandbox moves the calling thread into a private mount namespace. Only threads
/// and processes started afterwards see its mounts, so create it first.
pub struct Sandbox {
    launcher: Launcher,
    /// Bound in a random 127.x.y.0/24, which is thereby this sandbox's. Unlike a port from the
    /// kernel, an address there is still free when a killed node returns.
    claim: UdpSocket,
    _janitor: Janitor,
}

/// Makes commands that belong to a sandbox.
#[derive(Clone)]
pub(crate) struct Launcher {
    root: PathBuf,
    group: i32,
}

impl Sandbox {
    pub fn new() -> Self {
        Self::with_time_limit(default_time_limit())
    }

    /// After `limit` all processes are killed, so that a call that hangs in a mount fails.
    pub fn with_time_limit(limit: Duration) -> Self {
        let program = binary();
        if unshare(CloneFlags::CLONE_NEWNS).is_ok() {
            let private = MsFlags::MS_REC | MsFlags::MS_PRIVATE;
            mount(None::<&str>, "/", None::<&str>, private, None::<&str>).unwrap();
        }
        let root = tempfile::tempdir_in(env::temp_dir().canonicalize().unwrap());
        let root = root.unwrap().keep();
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        let janitor = Janitor::start(&root, limit);
        let sandbox = Self {
            launcher: Launcher { root, group: janitor.group() },
            claim: wait_for("a free loopback range", || {
                let host = Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), 254);
                UdpSocket::bind((host, PORT)).ok()
            }),
            _janitor: janitor,
        };
        symlink(program, sandbox.directory("bin").join("bizurfs")).unwrap();
        sandbox.directory("logs");
        run(&mut sandbox.bizurfs(&["secret"])).success();
        sandbox
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.launcher.root.join(name)
    }

    /// Like [`path`](Self::path), and creates the directory.
    pub fn directory(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(&path).unwrap();
        path
    }

    pub fn secret_file(&self) -> PathBuf {
        self.launcher.secret_file()
    }

    /// The `index`th loopback address, with a port, that nobody else uses.
    pub fn address(&self, index: usize) -> String {
        let claimed = self.claim.local_addr().unwrap().ip().to_string();
        let (range, _) = claimed.rsplit_once('.').unwrap();
        format!("{range}.{}:{PORT}", index + 1)
    }

    /// A command that runs in this directory, knows the secret and ends with the sandbox.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.launcher.command(program)
    }

    pub fn bizurfs(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(binary());
        command.args(arguments);
        command
    }

    /// Runs a bash script that stops at its first error, with `bizurfs` on its `PATH`.
    #[track_caller]
    pub fn shell(&self, script: &str) -> Outcome {
        run(self.command("bash").args(["-euo", "pipefail", "-c", script]))
    }

    /// Starts `command`. Its output is shown if the test fails.
    pub fn spawn(&self, name: &str, command: Command) -> Process {
        Process::spawn(command, self.path(format!("logs/{name}.log")))
    }

    /// Runs `bizurfs mount` on the directory `name`, and returns once it is mounted.
    pub fn mount(&self, name: &str, arguments: &[&str]) -> Mount {
        self.mount_with(name, |path| {
            let mut command = self.bizurfs(&["mount"]);
            command.arg(path).args(arguments);
            command
        })
    }

    /// Like [`mount`](Self::mount), with a command made from the mount point.
    pub fn mount_with(&self, name: &str, command: impl FnOnce(&Path) -> Command) -> Mount {
        let path = self.directory(name);
        let process = self.spawn(&format!("mount-{name}"), with_four_threads(command(&path)));
        Mount::wait_for(path, process)
    }

    pub(crate) fn launcher(&self) -> Launcher {
        self.launcher.clone()
    }

    fn show_logs(&self) {
        let entries = fs::read_dir(self.path("logs")).into_iter().flatten();
        let mut logs: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        logs.sort();
        for path in logs {
            let bytes = fs::read(&path).unwrap_or_default();
            let text = String::from_utf8_lossy(&bytes);
            let lines: Vec<_> = text.lines().collect();
            let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("--- {}\n{}", path.display(), last.join("\n"));
        }
    }
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.show_logs();
        }
    }
}

impl Launcher {
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in env::vars_os() {
            if name == "BIZURFS_PEERS" || name.as_encoded_bytes().starts_with(b"AWS_") {
                command.env_remove(name);
            }
        }
        let inherited = env::var_os("PATH").unwrap_or_default();
        let path = std::iter::once(self.root.join("bin")).chain(env::split_paths(&inherited));
        command
            .env("PATH", env::join_paths(path).unwrap())
            .env("BIZURFS_SECRET_FILE", self.secret_file())
            .current_dir(&self.root)
            .stdin(Stdio::null())
            .process_group(self.group);
        command
    }

    fn secret_file(&self) -> PathBuf {
        self.root.join("secret")
    }
}
