//! Copying files out of the directories of stopped nodes.

use std::collections::BTreeSet;
use std::fs;

use bizurfs_tests::{Cluster, Mount, refused, require_mounts};

use crate::tree::{assert_same, fingerprint, populate};

fn salvage(cluster: &Cluster, name: &str, nodes: &[usize]) -> Mount {
    cluster.mount_with(name, |path| {
        let mut command = cluster.bizurfs(&["salvage"]);
        command.arg(path).arg("--data").args(nodes.iter().map(|&node| cluster.data(node)));
        command
    })
}

fn kill_all(cluster: &Cluster) {
    cluster.wait_healthy();
    (0..cluster.node_count()).for_each(|node| cluster.node(node).kill());
}

fn the_last_disk_of_three_gives_its_files(engine: &str) {
    require_mounts!();
    let cluster = Cluster::builder(3).engine(engine).start();
    let stored = populate(&cluster.mount("a").join("tree"));
    cluster.fsck();
    kill_all(&cluster);
    let untouched = fingerprint(&cluster.data(2));

    let rescued = salvage(&cluster, "rescued", &[2]);
    assert_same(&stored, &rescued.join("tree"));
    let log = rescued.process().log();
    assert!(log.contains("256 of the 256 shards these are no whole majority"), "{log}");
    assert!(log.contains("files 121, directories 42"), "{log}");
    assert!(cluster.shell("touch rescued/new").failure().contains("Read-only"));
    rescued.unmount();
    assert_same(&untouched, &cluster.data(2));
}

#[test]
fn the_last_fjall_disk_of_three_gives_its_files_and_stays_unchanged() {
    the_last_disk_of_three_gives_its_files("fjall");
}

#[test]
fn the_last_sled_disk_of_three_gives_its_files_and_stays_unchanged() {
    the_last_disk_of_three_gives_its_files("sled");
}

#[test]
fn two_disks_give_what_either_has_missed() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let mount = cluster.mount("a");
    cluster.node(0).kill();
    let stored = populate(&mount.join("tree"));
    (1..3).for_each(|node| cluster.node(node).kill());

    assert!(!salvage(&cluster, "stale", &[0]).join("tree").exists());
    let both = salvage(&cluster, "both", &[0, 1]);
    assert_same(&stored, &both.join("tree"));
    assert!(both.process().log().contains("Nothing is missing"));
}

#[test]
fn snapshots_are_salvaged_too() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let mount = cluster.mount("a");
    let stored = populate(&mount.join("tree"));
    for [action, name] in [["create", "deleted"], ["create", "kept"], ["delete", "deleted"]] {
        cluster.run(&["snapshot", action, name]).success();
    }
    cluster.shell("cd a/tree; rm -r directory1*; echo new > large").success();
    kill_all(&cluster);

    let rescued = salvage(&cluster, "rescued", &[0, 2]);
    assert_eq!(
        cluster.shell("ls rescued/.snapshots; cat rescued/tree/large").success(),
        "kept\nnew\n"
    );
    assert_same(&stored, &rescued.join(".snapshots/kept/tree"));
}

#[test]
fn one_disk_of_five_gives_its_share_with_or_without_names() {
    require_mounts!();
    let cluster = Cluster::start(5);
    populate(&cluster.mount("a").join("tree"));
    cluster.fsck();
    kill_all(&cluster);

    let mut found = BTreeSet::new();
    for node in 0..5 {
        let rescued = salvage(&cluster, &format!("r{node}"), &[node]);
        assert!(rescued.process().log().contains("shards were only on other nodes"));
        let script = format!("find r{node} -name 'file*' -exec cat {{}} \\; -exec echo \\;");
        let files = cluster.shell(&script).success();
        assert!(files.lines().count() < 120);
        found.extend(files.lines().map(String::from));
    }
    assert_eq!(found.len(), 120);
}

#[test]
fn a_damaged_directory_gives_the_rest_and_says_so() {
    require_mounts!();
    let cluster = Cluster::start(1);
    let stored = populate(&cluster.mount("a").join("tree"));
    // A start moves the journals into the engine.
    cluster.start_node(0);
    kill_all(&cluster);
    for part in ["journal-a", "journal-b"] {
        fs::write(cluster.data(0).join(part), "").unwrap();
    }
    let rescued = salvage(&cluster, "rescued", &[0]);
    assert_same(&stored, &rescued.join("tree"));
    assert!(rescued.process().log().contains("is damaged: its `journal-"));
}

#[test]
fn what_is_no_stopped_node_of_one_cluster_is_refused() {
    require_mounts!();
    let (cluster, other) = (Cluster::start(1), Cluster::start(1));
    let attempt =
        |data: &str| cluster.shell(&format!("mkdir -p m; bizurfs salvage m --data {data}"));
    refused(attempt("data0"), &["data0", "in use"]);
    refused(attempt("logs"), &["logs", "not a node's data directory"]);
    refused(attempt("absent"), &["absent", "No such file"]);
    assert!(!cluster.path("absent").exists());
    [&cluster, &other].into_iter().for_each(kill_all);
    let foreign = other.data(0).display().to_string();
    refused(attempt(&format!("data0 {foreign}")), &["data0\" is of cluster", &foreign]);
}
