//! One kind of damage each.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bizurfs_tests::{
    Cluster, Sandbox, files_under, http_get, metric, refused, require_mounts, wait_until,
    with_checksums,
};

use super::{node_status, wait_until_whole};
use crate::disks::image::Disk;
use crate::load::Load;
use crate::tree::{assert_same, populate, write_random};

/// Zeroes the first sector of both journals, whichever is in use.
fn zero_journals(data: &Path) {
    for name in ["journal-a", "journal-b"] {
        let journal = File::options().write(true).open(data.join(name)).unwrap();
        journal.write_all_at(&[0; 512], 0).unwrap();
    }
}

fn contents_under(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    files_under(directory).into_iter().map(|it| (it.clone(), fs::read(it).unwrap())).collect()
}

#[test]
fn each_node_in_turn_loses_a_part_of_its_data_says_why_and_is_refilled() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let stored = populate(&cluster.mount("a").join("tree"));
    let remove = |part| move |data: &Path| fs::remove_dir_all(data.join(part)).unwrap();
    type Blow<'a> = &'a dyn Fn(&Path);
    let blows: [(Blow, _); 3] =
        [(&zero_journals, "journal"), (&remove("blobs"), "blobs"), (&remove("records"), "records")];

    for (node, (blow, part)) in blows.into_iter().enumerate() {
        cluster.wait_healthy();
        let id = node_status(&cluster, node)["id"].clone();
        cluster.node(node).stop();
        blow(&cluster.data(node));
        cluster.start_node(node);
        wait_until_whole(&cluster, node);

        let log = cluster.node(node).log();
        assert!(log.lines().any(|line| line.contains("damaged") && line.contains(part)), "{log}");
        assert_ne!(node_status(&cluster, node)["id"], id);
        assert!(!cluster.data(node).join("damaged").exists());
    }
    assert_same(&stored, &cluster.mount("b").join("tree"));
    cluster.fsck();
}

#[test]
fn a_damaged_node_that_cannot_be_spared_stops_unchanged_and_heals_once_it_can() {
    let cluster = Cluster::start(3);
    // Only the first two have it.
    cluster.node(2).stop();
    cluster.run(&["kv", "set", "key", "value"]).success();
    (0..2).for_each(|node| _ = cluster.node(node).stop());
    zero_journals(&cluster.data(0));
    let damaged = contents_under(&cluster.data(0));

    [0, 2].into_iter().for_each(|node| cluster.start_node(node));
    refused(cluster.run(&["kv", "get", "key", "--timeout", "2"]), &["no majority"]);
    assert_eq!(cluster.node(0).wait().code(), Some(1));
    let log = cluster.node(0).log();
    assert!(log.contains("no majority without it") && log.contains("bizurfs salvage"), "{log}");
    assert!(contents_under(&cluster.data(0)) == damaged);

    (0..2).for_each(|node| cluster.start_node(node));
    wait_until_whole(&cluster, 0);
    assert_eq!(cluster.run(&["kv", "get", "key"]).success(), "value\n");
}

#[test]
fn a_damaged_local_filesystem_is_refused_and_no_blob_is_deleted() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("m", &["--data", "data"]);
    populate(&mount.join("tree"));
    mount.unmount();
    zero_journals(&sandbox.path("data"));
    let damaged = contents_under(&sandbox.path("data"));

    for command in ["mount m", "fsck --repair"] {
        let outcome = sandbox.shell(&format!("bizurfs {command} --data data"));
        refused(outcome, &["damaged", "journal", "bizurfs salvage"]);
    }
    assert!(contents_under(&sandbox.path("data")) == damaged);
}

#[test]
fn a_node_that_is_restored_from_an_earlier_copy_is_told_so_and_refilled() {
    let cluster = Cluster::start(3);
    cluster.node(0).stop();
    cluster.shell("cp -a data0 earlier").success();
    cluster.start_node(0);
    cluster.wait_healthy();
    (0..10).for_each(|n| _ = cluster.run(&["kv", "set", "key", &n.to_string()]).success());
    cluster.node(0).stop();

    cluster.shell("rm -r data0; mv earlier data0").success();
    cluster.start_node(0);
    wait_until("it to notice", || cluster.node(0).log().contains("gone back"));
    wait_until_whole(&cluster, 0);
    cluster.node(1).kill();
    assert_eq!(cluster.run(&["kv", "get", "key"]).success(), "9\n");
}

#[test]
fn the_scrub_repairs_blobs_that_rot_under_a_running_node_and_says_so() {
    require_mounts!();
    let cluster = Cluster::builder(3).prepare();
    let (address, peers, metrics) = (cluster.node_address(0), cluster.peers(), cluster.address(9));
    let arguments = ["node", "--listen", &address, "--peers", &peers, "--data", "data0"];
    let mut command = cluster.bizurfs(&arguments);
    command.args(["--scrub-interval", "1s", "--metrics", &metrics]);
    let _watched = cluster.spawn("watched", command);
    (1..3).for_each(|node| cluster.start_node(node));
    write_random(&cluster.mount("a").join("file"), 4);
    let blobs = cluster.data(0).join("blobs");
    wait_until("the third copy", || {
        contents_under(&blobs).values().map(Vec::len).sum::<usize>() == with_checksums(4 << 20)
    });
    let whole = contents_under(&blobs);

    let files = Vec::from_iter(whole.keys());
    fs::write(files[0], "rot").unwrap();
    fs::remove_file(files[1]).unwrap();
    wait_until("two repairs", || node_status(&cluster, 0)["scrub"]["repaired"] == 2);
    wait_until("the files to be whole", || contents_under(&blobs) == whole);
    wait_until("the pass to end", || {
        http_get(&metrics, "/metrics").contains("bizur_scrub_age_seconds")
    });
    assert_eq!(metric(&metrics, "bizur_scrub_repairs_total"), 2.0);
    assert!(cluster.run(&["status"]).stdout.contains("s ago, 2 repaired"));

    let name = files[0].strip_prefix(cluster.data(0)).unwrap();
    (1..3).for_each(|node| cluster.node(node).pause());
    (0..3).for_each(|node| fs::write(cluster.data(node).join(name), "rot").unwrap());
    (1..3).for_each(|node| cluster.node(node).resume());
    wait_until("the loss to be reported", || {
        let report = cluster.run(&["status"]);
        report.code == Some(1) && report.stdout.contains("1 damaged blob of which")
    });
}

#[test]
fn service_goes_on_when_another_program_fills_one_disk() {
    require_mounts!();
    let cluster = Cluster::builder(3).prepare();
    let Some(disk) = Disk::new(&cluster, 2, 300) else { return };
    (0..3).for_each(|node| cluster.start_node(node));
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));
    let filler = disk.mount_point.join("filler");

    let mut stored = BTreeMap::new();
    Load::during(&[&a, &b], |_| {
        let mut file = File::create(&filler).unwrap();
        while disk.free_bytes() > 40 << 20 {
            file.write_all(&[1; 1 << 20]).and_then(|()| file.sync_data()).unwrap();
        }
        wait_until("the node to be full and lead nothing", || {
            let node = node_status(&cluster, 2);
            node["full"] == true && node["shards_led"] == 0
        });
        stored = populate(&a.join("beside"));
        assert!(cluster.node(2).is_running());
        fs::remove_file(&filler).unwrap();
    });

    cluster.wait_healthy();
    cluster.fsck();
    cluster.node(0).kill();
    assert_same(&stored, &b.join("beside"));
}
