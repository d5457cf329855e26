//! Readers that lose their core between our reply and its use see no stale name.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{available_parallelism, scope, sleep};
use std::time::{Duration, Instant};

use bizurfs_tests::{full_size, require_mounts, run};
use fastrand::Rng;
use nix::unistd::gettid;

use crate::pair::Pair;

const DIRECTORIES: usize = 4;

/// A directory that goes through numbered states, and the latest state that anyone has seen of each
/// of its three kinds of name.
struct Subject {
    paths: [PathBuf; 2],
    /// `current` is replaced by a file of this size.
    replaced: AtomicU64,
    /// `made-N` exists up to this number.
    made: AtomicU64,
    /// `doomed-N` is gone up to this number.
    removed: AtomicU64,
}

impl Subject {
    fn new(paths: [PathBuf; 2]) -> Self {
        fs::create_dir(&paths[0]).unwrap();
        for name in ["current", "doomed-1", "doomed-2"] {
            fs::write(paths[0].join(name), "").unwrap();
        }
        let [replaced, made, removed] = Default::default();
        Self { paths, replaced, made, removed }
    }

    fn advance(&self, state: u64, rng: &mut Rng) {
        let mut path = |name: &str| self.paths[rng.usize(..2)].join(name);
        let (next, current) = (path("next"), "current");
        fs::write(&next, vec![0; state as usize]).unwrap();
        fs::write(path(&format!("doomed-{}", state + 2)), "").unwrap();
        let (made, doomed) = (path(&format!("made-{state}")), path(&format!("doomed-{state}")));
        // Only names in a quiet directory are lent.
        let mut rest = || sleep(Duration::from_millis(rng.u64(100..700)));
        rest();
        fs::rename(&next, next.with_file_name(current)).unwrap();
        self.replaced.fetch_max(state, SeqCst);
        rest();
        fs::write(made, "").unwrap();
        self.made.fetch_max(state, SeqCst);
        rest();
        fs::remove_file(doomed).unwrap();
        self.removed.fetch_max(state, SeqCst);
    }

    /// What was seen on either mount before a call began must show in its answer.
    fn check(&self, side: usize) {
        let directory = &self.paths[side];
        let seen = self.replaced.load(SeqCst);
        let size = fs::metadata(directory.join("current")).unwrap().len();
        assert!(size >= seen, "{directory:?} shows version {size} after {seen}");
        self.replaced.fetch_max(size, SeqCst);

        for (latest, prefix, exists) in
            [(&self.made, "made", true), (&self.removed, "doomed", false)]
        {
            let path = |state| directory.join(format!("{prefix}-{state}"));
            let has_happened = |state| path(state).try_exists().unwrap() == exists;
            let seen = latest.load(SeqCst);
            assert!(seen == 0 || has_happened(seen), "{:?} is stale", path(seen));
            if has_happened(seen + 1) {
                latest.fetch_max(seen + 1, SeqCst);
            }
        }
    }
}

#[test]
fn no_reader_on_either_mount_sees_a_stale_name() {
    require_mounts!();
    let pair = Pair::start();
    let subjects =
        Vec::from_iter((0..DIRECTORIES).map(|n| Subject::new(pair.paths(&n.to_string()))));
    let end = Instant::now() + Duration::from_secs(if full_size() { 120 } else { 12 });
    let (is_running, checks) = (|| Instant::now() < end, AtomicU64::new(0));
    let is_starving = AtomicBool::new(false);
    let starve = || {
        let thread = gettid().to_string();
        run(pair.cluster.command("chrt").args(["--idle", "--pid", "0", &thread])).success();
    };
    scope(|scope| {
        for (number, subject) in subjects.iter().enumerate() {
            scope.spawn(move || {
                let mut rng = Rng::new();
                if number == 0 {
                    starve();
                }
                (1..).take_while(|_| is_running()).for_each(|it| subject.advance(it, &mut rng));
            });
            for is_starved in [false, true, true] {
                let checks = &checks;
                scope.spawn(move || {
                    if is_starved {
                        starve();
                    }
                    while is_running() {
                        (0..20).for_each(|_| subject.check(fastrand::usize(..2)));
                        checks.fetch_add(20, SeqCst);
                        sleep(Duration::from_micros(if is_starved { 0 } else { 200 }));
                    }
                });
            }
        }
        for _ in 0..available_parallelism().map_or(2, usize::from) {
            scope.spawn(|| {
                while is_running() {
                    if !is_starving.load(SeqCst) {
                        sleep(Duration::from_millis(5));
                    }
                }
            });
        }
        while is_running() {
            is_starving.fetch_not(SeqCst);
            sleep(Duration::from_millis(fastrand::u64(50..800)));
        }
    });
    let states: u64 = subjects.iter().map(|subject| subject.removed.load(SeqCst)).sum();
    println!("{checks:?} checks of {states} states");
    assert!(checks.load(SeqCst) > states);
}
