//! Upgrades a cluster of the release one node at a time, under real programs on its old mounts.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use bizurfs_tests::{Cluster, random_bytes, run, wait_until};

use crate::programs::{found_with_release, release, upgrade};

const NODES: usize = 3;

/// A program that is run again and again.
struct Load<'a> {
    round: Box<dyn Fn(usize) -> Command + Sync + 'a>,
    rounds: AtomicUsize,
}

impl<'a> Load<'a> {
    fn new(round: impl Fn(usize) -> Command + Sync + 'a) -> Self {
        Self { round: Box::new(round), rounds: AtomicUsize::new(0) }
    }

    fn repeat_until(&self, stop: &AtomicBool) {
        while !stop.load(SeqCst) {
            let outcome = run(&mut (self.round)(self.rounds.load(SeqCst)));
            // mdtest only warns of a call that fails.
            assert!(outcome.stderr.is_empty() && !outcome.stdout.contains("WARNING"), "{outcome}");
            outcome.success();
            self.rounds.fetch_add(1, SeqCst);
        }
    }
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

pub fn upgrade_under_load() {
    let cluster = Cluster::builder(NODES).prepare();
    found_with_release(&cluster);
    let old_mounts = ["a", "b"].map(|name| {
        cluster.install(name, &release());
        cluster.mount(name)
    });
    furnish(&cluster.directory("source"));

    let mut loads = vec![Load::new(|round| {
        let mut copy = cluster.command("cp");
        copy.args(["-a", "source", &format!("a/copy{round}")]);
        copy
    })];
    if cluster.shell("command -v mdtest").code == Some(0) {
        loads.push(Load::new(|_| {
            let mut mdtest = cluster.command("mdtest");
            mdtest.args(["-n", "100", "-w", "100", "-e", "100", "-d", "b/mdtest"]);
            mdtest
        }));
    } else {
        println!("mdtest is not on PATH, so only cp runs");
    }

    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        let stop = &stop;
        let threads =
            Vec::from_iter(loads.iter().map(|load| scope.spawn(|| load.repeat_until(stop))));
        // The round that is under way, and a whole one on the cluster as it is now.
        let advance = || {
            for (load, thread) in loads.iter().zip(&threads) {
                let before = load.rounds.load(SeqCst);
                wait_until("the load to make progress", || {
                    assert!(!thread.is_finished(), "a program has failed");
                    load.rounds.load(SeqCst) >= before + 2
                });
            }
        };
        advance();
        for index in 0..NODES {
            upgrade(&cluster, index);
            advance();
        }
    });

    let _new_mount = cluster.mount("c");
    let (source, copies) = (describe(&cluster, "source"), loads[0].rounds.load(SeqCst));
    for (round, mount) in (0..copies).flat_map(|round| [(round, "b"), (round, "c")]) {
        assert_eq!(
            describe(&cluster, &format!("{mount}/copy{round}")),
            source,
            "{mount}/copy{round}"
        );
    }
    cluster.fsck();
    old_mounts.iter().for_each(|mount| mount.unmount());
    println!("{copies} copies are equal to their source");
}

/// Files that stay in their records and files that need blobs, with both kinds of link.
fn furnish(root: &Path) {
    for number in 0..8 {
        let directory = root.join(format!("directory{number}"));
        fs::create_dir(&directory).unwrap();
        for size in [0, 10, 1_000, 30_000, 100_000] {
            fs::write(directory.join(format!("file{size}")), random_bytes(number, size)).unwrap();
        }
        fs::hard_link(directory.join("file10"), root.join(format!("link{number}"))).unwrap();
        std::os::unix::fs::symlink("file10", directory.join("symlink")).unwrap();
    }
    fs::write(root.join("large"), random_bytes(8, 3 << 20)).unwrap();
}

/// All that `cp -a` preserves.
fn describe(cluster: &Cluster, tree: &str) -> String {
    let script = format!(
        "cd {tree}
         find . -printf '%p %y %m %U:%G %n %T@ %l\\n' | sort
         find . -type f -exec sha256sum {{}} + | sort"
    );
    cluster.shell(&script).success()
}
