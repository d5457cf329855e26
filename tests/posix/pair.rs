//! Two mounts of one cluster, and ways to make them race.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Barrier;

use bizurfs_tests::{Cluster, Mount, keep_descriptors_private, run};

/// Runs the rest of a shell command as an ordinary user.
pub const AS_NOBODY: &str = "setpriv --reuid=nobody --regid=nogroup --clear-groups";

/// In shell scripts the mounts are the directories `a` and `b`.
pub struct Pair {
    pub a: Mount,
    pub b: Mount,
    pub cluster: Cluster,
}

impl Pair {
    pub fn start() -> Pair {
        Pair::with(&[])
    }

    /// With mounts that other users may enter.
    pub fn public() -> Pair {
        Pair::with(&["-o", "allow_other,suid,dev"])
    }

    pub fn with(mount_args: &[&str]) -> Pair {
        keep_descriptors_private();
        let cluster = Cluster::start(3);
        let [a, b] = ["a", "b"].map(|name| cluster.mount_args(name, mount_args));
        Pair { a, b, cluster }
    }

    /// One name as each mount sees it.
    pub fn paths(&self, name: &str) -> [PathBuf; 2] {
        [self.a.join(name), self.b.join(name)]
    }

    /// What the script prints. It must succeed.
    pub fn shell(&self, script: &str) -> String {
        self.cluster.shell(script).success()
    }

    /// Likewise, for a program in Python.
    pub fn python(&self, program: &str) -> String {
        run(self.cluster.command("python3").args(["-c", program])).success()
    }

    /// Runs `work` on both mounts at once, giving it 0 or 1 and that mount's root.
    pub fn race<T: Send>(&self, work: impl Fn(usize, &Path) -> T + Sync) -> [T; 2] {
        let start = Barrier::new(2);
        let run = |side, mount: &Mount| {
            start.wait();
            work(side, mount.path())
        };
        std::thread::scope(|scope| {
            let on_b = scope.spawn(|| run(1, &self.b));
            [run(0, &self.a), on_b.join().unwrap()]
        })
    }

    pub fn stored_bytes(&self) -> u64 {
        self.cluster.fsck()["stored_bytes"].as_u64().unwrap()
    }
}

/// For reading and writing, created if missing.
pub fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

pub fn errno<T>(outcome: io::Result<T>) -> Option<i32> {
    outcome.err().map(|error| error.raw_os_error().unwrap())
}
