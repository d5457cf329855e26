//! The commands of `docs/backups.md`, on a cluster that is busy and then lost.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use bizurfs_tests::{
    Cluster, Mount, Sandbox, files_under, refused, require_mounts, run, wait_until,
};

use crate::tree::{assert_same, fingerprint, populate};

const ODDITIES: &str = "cd a/still
    ln large directory1/hard; ln -s ../large directory2/soft; touch -d 2001-02-03 directory3/file0
    truncate -s 5M sparse; echo end >>sparse; setfattr -n user.colour -v red sparse directory4
    chmod 4711 sparse; if [ $(id -u) = 0 ]; then chown -h 12:34 directory5 directory2/soft; fi";

/// What a fingerprint leaves out.
fn details(cluster: &Cluster) -> String {
    let script = "cd a; find . -printf '%p %i %n %b %C@\\n' | sort; getfattr -Rhd .";
    cluster.shell(script).success()
}

/// Writes numbered files, on two mounts and to eight directories in turn, and moves a token along.
fn while_busy(mounts: [&Mount; 2], work: impl FnOnce()) {
    (0..8).for_each(|place| fs::create_dir_all(mounts[0].join(format!("busy/{place}"))).unwrap());
    fs::write(mounts[0].join("busy/0/token"), "").unwrap();
    let (steps, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for step in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                let at = |step: usize, name: &str| format!("busy/{}/{name}", step % 8);
                let mount = mounts[step % 2];
                fs::write(mount.join(at(step, &step.to_string())), "x").unwrap();
                fs::rename(mount.join(at(step, "token")), mount.join(at(step + 1, "token")))
                    .unwrap();
                fs::write(mount.join("busy/churn"), vec![step as u8; 100 << 10]).unwrap();
                steps.store(step, Ordering::Relaxed);
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            wait_until("some steps", || steps.load(Ordering::Relaxed) > 8);
            work();
        }));
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}

fn assert_one_instant(mount: &Mount) {
    let files = files_under(&mount.join("busy"));
    let names = Vec::from_iter(files.iter().map(|it| it.file_name().unwrap().to_str().unwrap()));
    let mut steps = Vec::from_iter(names.iter().filter_map(|name| name.parse::<usize>().ok()));
    steps.sort();
    assert!(steps.len() > 8 && steps.iter().copied().eq(0..steps.len()), "{steps:?}");
    assert_eq!(names.iter().filter(|&&name| name == "token").count(), 1);
    let is_at = |step: usize| mount.join(format!("busy/{}/token", step % 8)).exists();
    assert!(is_at(steps.len() - 1) || is_at(steps.len()));
}

fn found_anew(cluster: &Cluster) {
    (0..cluster.node_count()).for_each(|node| cluster.wipe(node));
    (0..cluster.node_count()).for_each(|node| cluster.start_node(node));
    cluster.wait_healthy();
}

/// `before_restoring` is called for each new cluster.
pub fn back_up_lose_and_restore(cluster: &Cluster, target: &str, before_restoring: impl Fn()) {
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));
    populate(&a.join("still"));
    cluster.shell(ODDITIES).success();
    let still = fingerprint(&a.join("still"));
    while_busy([&a, &b], || _ = cluster.run(&["backup", target, "--keep", "2"]).success());
    let second = cluster.run(&["backup", target, "--keep", "2", "--json"]).json();
    let (written, whole) = (&second["written_bytes"], &second["bytes"]);
    assert!(written.as_u64().unwrap() < whole.as_u64().unwrap() / 10, "{second}");
    let (all, all_details) = (fingerprint(a.path()), details(cluster));
    refused(cluster.run(&["restore", target]), &["it has files"]);
    [&a, &b].into_iter().for_each(Mount::unmount);

    found_anew(cluster);
    before_restoring();
    cluster.run(&["restore", target]).success();
    cluster.fsck();
    a.remount();
    assert_same(&all, a.path());
    assert_eq!(details(cluster), all_details);
    a.unmount();

    found_anew(cluster);
    before_restoring();
    let list = cluster.run(&["restore", target, "--list"]).success();
    let names = Vec::from_iter(list.lines().skip(1).filter_map(|line| line.split(' ').next()));
    assert_eq!(names[1..], [second["name"].as_str().unwrap()]);
    cluster.run(&["restore", target, "--name", names[0]]).success();
    cluster.fsck();
    a.remount();
    assert_same(&still, &a.join("still"));
    assert_one_instant(&a);
}

#[test]
fn a_busy_cluster_is_backed_up_to_a_directory_lost_and_restored() {
    require_mounts!();
    back_up_lose_and_restore(&Cluster::start(3), "backups/of bz", || {});
}

#[test]
fn damage_is_named_and_mounts_are_refused_until_a_restore_succeeds() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let bizurfs = |line: &str| run(&mut sandbox.bizurfs(&Vec::from_iter(line.split(' '))));
    let old = sandbox.mount("old", &["--data", "lost"]);
    let stored = populate(old.path());
    old.unmount();
    refused(bizurfs("backup gs://bucket --data lost"), &["neither a directory nor s3://"]);
    refused(bizurfs("backup target --keep 0 --data lost"), &["--keep"]);
    refused(bizurfs("restore target --list"), &["no backup in \"target\""]);
    assert!(bizurfs("backup target --data lost").success().contains("162 inodes"));
    assert!(bizurfs("restore target --check").success().starts_with("Verified"));

    let is_blob = |path: &std::path::PathBuf| path.to_str().unwrap().contains("/blobs/");
    let blob = files_under(&sandbox.path("target")).into_iter().find(is_blob).unwrap();
    fs::rename(&blob, sandbox.path("aside")).unwrap();
    let named =
        format!("{} is missing", blob.strip_prefix(sandbox.path("target")).unwrap().display());
    assert!(bizurfs("restore target --check").failure().contains(&named));
    assert!(bizurfs("restore target --data new").failure().contains(&named));
    refused(bizurfs("mount old --data new"), &["is being restored"]);

    fs::rename(sandbox.path("aside"), &blob).unwrap();
    bizurfs("restore target --data new").success();
    assert_same(&stored, sandbox.mount("mounted", &["--data", "new"]).path());
}

#[test]
fn status_tells_of_a_restore_that_has_not_ended() {
    require_mounts!();
    let cluster = Cluster::start(1);
    let mount = cluster.mount("a");
    fs::write(mount.join("file"), vec![7; 1 << 20]).unwrap();
    mount.unmount();
    cluster.run(&["backup", "target"]).success();
    cluster.shell("rm -r target/bizurfs-backups/*/blobs").success();
    found_anew(&cluster);
    cluster.run(&["restore", "target"]).failure();
    assert!(cluster.run(&["status"]).success().contains("A restore has begun"));
}
