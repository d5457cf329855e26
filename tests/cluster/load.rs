//! Programs that keep working on mounts while a test disturbs the cluster.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use bizurfs_tests::{Mount, wait_until};

/// Leaves the processor to the cluster, whose recovery is what the tests wait for.
const PAUSE: Duration = Duration::from_millis(2);
const LEISURELY_PAUSE: Duration = Duration::from_millis(100);

/// One program on each mount. It creates unique names with `O_EXCL` in a directory that all
/// share, and reads each back through the next mount.
#[derive(Default)]
pub struct Load {
    created: AtomicUsize,
    stopping: AtomicBool,
    pause: Duration,
}

impl Load {
    /// Runs `disturb` under load. No call may fail, and every file must be there afterwards.
    pub fn during(mounts: &[&Mount], disturb: impl FnOnce(&Self)) {
        Self { pause: PAUSE, ..Self::default() }.run(mounts, disturb);
    }

    /// The same for a long test, in which the files would otherwise pile up.
    pub fn at_leisure_during(mounts: &[&Mount], disturb: impl FnOnce(&Self)) {
        Self { pause: LEISURELY_PAUSE, ..Self::default() }.run(mounts, disturb);
    }

    fn run(&self, mounts: &[&Mount], disturb: impl FnOnce(&Self)) {
        let directories: Vec<_> = mounts.iter().map(|mount| mount.join("load")).collect();
        fs::create_dir(&directories[0]).unwrap();
        let load = self;
        let created: BTreeSet<_> = thread::scope(|scope| {
            let program = |index: usize| {
                let (here, there) = (&directories[index], &directories[(index + 1) % mounts.len()]);
                scope.spawn(move || load.stop_after(|| load.create_files(index, here, there)))
            };
            let programs: Vec<_> = (0..mounts.len()).map(program).collect();
            load.stop_after(|| {
                load.let_it_work();
                disturb(load);
                load.let_it_work();
            });
            programs.into_iter().flat_map(|program| program.join().unwrap()).collect()
        });
        for directory in &directories {
            let names = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name());
            let listed: BTreeSet<_> = names.map(|name| name.into_string().unwrap()).collect();
            assert_eq!(listed.symmetric_difference(&created).next(), None);
        }
        for name in &created {
            assert_eq!(&fs::read_to_string(directories[0].join(name)).unwrap(), name);
        }
    }

    /// Waits until some more files have been created.
    pub fn let_it_work(&self) {
        let goal = self.created.load(SeqCst) + 20;
        wait_until("the load to make progress", || {
            assert!(!self.stopping.load(SeqCst), "a program of the load failed");
            self.created.load(SeqCst) >= goal
        });
    }

    fn create_files(&self, program: usize, here: &Path, there: &Path) -> Vec<String> {
        let mut names = Vec::new();
        while !self.stopping.load(SeqCst) {
            let name = format!("{program}-{}", names.len());
            // A directory of its own takes each file through another shard.
            let nest = here.with_file_name(format!("nest-{name}"));
            fs::create_dir(&nest).unwrap();
            File::create_new(nest.join("file")).unwrap().write_all(name.as_bytes()).unwrap();
            File::create_new(here.join(&name)).unwrap();
            fs::rename(nest.join("file"), here.join(&name)).unwrap();
            fs::remove_dir(&nest).unwrap();
            assert_eq!(fs::read_to_string(there.join(&name)).unwrap(), name);
            names.push(name);
            self.created.fetch_add(1, SeqCst);
            thread::sleep(self.pause);
        }
        names
    }

    /// Stops all threads once `work` ends, even by a panic.
    fn stop_after<T>(&self, work: impl FnOnce() -> T) -> T {
        let outcome = catch_unwind(AssertUnwindSafe(work));
        self.stopping.store(true, SeqCst);
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }
}
