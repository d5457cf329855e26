//! A `bizurfs mount` process and its mount point.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::environment::binary;
use crate::outcome::run;
use crate::process::Process;
use crate::wait::wait_until;

/// A mounted filesystem. Its process is killed when dropped.
pub struct Mount {
    path: PathBuf,
    process: Process,
}

impl Mount {
    pub(crate) fn wait_for(path: PathBuf, process: Process) -> Self {
        let mount = Self { path, process };
        mount.wait_until_served();
        mount
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn join(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.path.join(relative)
    }

    pub fn process(&self) -> &Process {
        &self.process
    }

    /// Kills the process, which leaves a dead mount point.
    pub fn kill(&self) {
        self.process.kill();
    }

    /// Mounts again, after [`kill`](Self::kill) or [`unmount`](Self::unmount).
    pub fn remount(&self) {
        self.process.restart();
        self.wait_until_served();
    }

    /// Runs `bizurfs umount` and requires that the process ends cleanly.
    #[track_caller]
    pub fn unmount(&self) {
        run(Command::new(binary()).arg("umount").arg(&self.path)).success();
        let status = self.process.wait();
        assert!(status.success(), "the mount ended with {status}");
    }

    fn wait_until_served(&self) {
        wait_until(&format!("a mount on {}", self.path.display()), || {
            assert!(self.process.is_running(), "{}", self.process.log());
            // A dead mount is listed too but answers nothing, and while it is being replaced the
            // directory beneath answers.
            is_mounted(&self.path)
                && nix::sys::statfs::statfs(&self.path)
                    .is_ok_and(|it| it.filesystem_type() == nix::sys::statfs::FUSE_SUPER_MAGIC)
        });
    }
}

/// Requests overtake each other only with several FUSE threads, and small hosts default to one.
/// Another build, which may not know the option, is left alone, as is a test's own choice.
pub(crate) fn with_four_threads(mut command: Command) -> Command {
    let words: Vec<_> = [command.get_program()].into_iter().chain(command.get_args()).collect();
    let is_ours = words.windows(2).any(|pair| pair[0] == binary() && pair[1] == "mount");
    if is_ours && !words.iter().any(|word| word.to_string_lossy().contains("threads=")) {
        command.args(["-o", "threads=4"]);
    }
    command
}

/// Whether something is mounted on `path`, dead or alive. It never touches the mount.
pub fn is_mounted(path: &Path) -> bool {
    let escaped = path.to_str().unwrap().replace(' ', "\\040");
    let mounts = fs::read_to_string("/proc/thread-self/mounts").unwrap();
    mounts.lines().any(|line| line.split(' ').nth(1) == Some(&escaped))
}
