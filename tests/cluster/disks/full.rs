//! Disks that fill up, by the node's doing or by another program's.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use bizurfs_tests::{Cluster, wait_until};

use super::files::{FILE_BYTES, assert_files, write_file};
use super::image::Disk;
use crate::snapshots::wait_until_held;

/// Returns how many files fitted.
fn fill(directory: &Path) -> u64 {
    let refusal = (0..100).find_map(|number| Some((number, write_file(directory, number).err()?)));
    let (fitted, error) = refusal.expect("the disk is smaller than this");
    assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
    fitted
}

#[test]
fn a_full_disk_refuses_growth_but_not_deletes_and_the_node_carries_on() {
    let cluster = Cluster::builder(1).prepare();
    let Some(disk) = Disk::new(&cluster, 0, 300) else { return };
    cluster.start_node(0);
    cluster.wait_healthy();
    let mount = cluster.mount("a");

    let fitted = fill(mount.path());
    assert!(fitted >= 8, "only {fitted} files fitted");
    assert!(disk.free_bytes() > 0 && cluster.node(0).is_running());
    assert_files(mount.path(), 0..fitted);
    cluster.node(0).wait_for_line("has a full disk");

    let free_when_full = disk.free_bytes();
    (0..6).for_each(|number| fs::remove_file(mount.join(number.to_string())).unwrap());
    wait_until("space to come back", || disk.free_bytes() > free_when_full + 5 * FILE_BYTES as u64);
    wait_until("writes to work again", || write_file(mount.path(), 5).is_ok());
    assert_files(mount.path(), 5..fitted);
    cluster.node(0).wait_for_line("has room on its disk again");
    assert!(cluster.node(0).is_running());
}

#[test]
fn deleting_a_snapshot_gives_back_its_space_on_a_full_disk_with_no_mount() {
    let cluster = Cluster::builder(1).prepare();
    let Some(disk) = Disk::new(&cluster, 0, 240) else { return };
    cluster.start_node(0);
    cluster.wait_healthy();
    let mount = cluster.mount("a");
    let old = mount.join("old");
    fs::create_dir(&old).unwrap();
    (0..6).for_each(|number| write_file(&old, number).unwrap());
    cluster.run(&["snapshot", "create", "holder"]).success();
    let fitted = fill(mount.path());
    // Or there would be room again, once the rest of the refused file is gone.
    fs::write(disk.mount_point.join("filler"), vec![1; 2 * FILE_BYTES]).unwrap();
    cluster.wait_for_status("is full");

    fs::remove_dir_all(old).unwrap();
    wait_until_held(&cluster, 6 * FILE_BYTES);
    mount.unmount();
    let free_when_full = disk.free_bytes();
    assert_eq!(cluster.status()["nodes"][0]["full"], true);
    cluster.run(&["snapshot", "delete", "holder"]).success();

    wait_until("space to come back", || disk.free_bytes() > free_when_full + 5 * FILE_BYTES as u64);
    mount.remount();
    wait_until("writes to work again", || write_file(mount.path(), fitted).is_ok());
    assert_files(mount.path(), 0..fitted + 1);
}

#[test]
fn a_node_whose_disk_another_program_filled_starts_again_and_has_lost_nothing() {
    let cluster = Cluster::builder(1).prepare();
    let Some(disk) = Disk::new(&cluster, 0, 300) else { return };
    cluster.start_node(0);
    let mount = cluster.mount("a");
    write_file(mount.path(), 0).unwrap();

    // Keys are set until the last block is gone, and for as long after as the node lets them.
    let acknowledged = AtomicU64::new(0);
    let value = "v".repeat(10_000);
    let set = |key: u64| cluster.run(&["kv", "set", &key.to_string(), &value, "--timeout", "2"]);
    let filler = disk.mount_point.join("filler");
    thread::scope(|scope| {
        let filling = scope.spawn(|| {
            wait_until("a first key", || acknowledged.load(Ordering::SeqCst) > 0);
            let mut file = File::create(&filler).unwrap();
            while file.write_all(&[1; 1 << 16]).is_ok() {}
            wait_until("a refusal", || set(u64::MAX).code != Some(0));
        });
        while !filling.is_finished() {
            if set(acknowledged.load(Ordering::SeqCst)).code == Some(0) {
                acknowledged.fetch_add(1, Ordering::SeqCst);
            }
            thread::sleep(Duration::from_millis(5));
        }
    });

    cluster.node(0).kill();
    fs::remove_file(filler).unwrap();
    cluster.start_node(0);
    cluster.wait_healthy();
    for key in 0..acknowledged.into_inner() {
        assert!(cluster.run(&["kv", "get", &key.to_string()]).success().trim_end() == value);
    }
    assert_files(cluster.mount("b").path(), 0..1);
}
