//! Space comes back by itself, but not while a file is open.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::time::Duration;

use bizurfs_tests::{
    Cluster, full_size, keep_descriptors_private, random_bytes, require_mounts, wait_for,
    wait_until, with_checksums,
};
use nix::mount::{MsFlags, mount};
use nix::sys::statvfs::statvfs;

use crate::pair::{Pair, open};

const FILE_BYTES: usize = 4 << 20;
const STORED_BYTES: usize = with_checksums(FILE_BYTES);

fn wait_for_stored_bytes(pair: &Pair, expected: usize) {
    wait_until("the space has come back", || {
        let report = pair.cluster.fsck();
        report["stored_bytes"] == expected && report["orphans"] == 0
    });
}

#[test]
fn a_file_that_another_mount_unlinked_works_until_it_is_closed() {
    require_mounts!();
    let pair = Pair::start();
    let contents = random_bytes(1, FILE_BYTES);
    for name in ["open", "closed"] {
        fs::write(pair.b.join(name), &contents).unwrap();
    }
    let mut file = open(&pair.a.join("open"));
    for name in ["open", "closed"] {
        fs::remove_file(pair.b.join(name)).unwrap();
    }
    wait_until("the file that nobody has open is reclaimed", || {
        pair.stored_bytes() <= STORED_BYTES as u64
    });
    if full_size() {
        std::thread::sleep(Duration::from_secs(60));
    }

    let mut read = Vec::new();
    file.read_to_end(&mut read).unwrap();
    assert!(read == contents);
    file.set_len(FILE_BYTES as u64 / 2).unwrap();
    file.write_all_at(b"still here", 0).unwrap();
    file.set_permissions(Permissions::from_mode(0o400)).unwrap();
    let stat = file.metadata().unwrap();
    assert_eq!((stat.nlink(), stat.len(), stat.mode() & 0o777), (0, FILE_BYTES as u64 / 2, 0o400));
    drop(file);
    wait_for_stored_bytes(&pair, 0);
}

#[test]
fn space_comes_back_after_truncating_overwriting_and_replacing() {
    require_mounts!();
    let pair = Pair::start();
    for name in ["truncated", "overwritten", "replaced"] {
        fs::write(pair.a.join(name), random_bytes(1, FILE_BYTES)).unwrap();
    }
    assert_eq!(pair.stored_bytes(), 3 * STORED_BYTES as u64);
    open(&pair.b.join("truncated")).set_len(0).unwrap();
    open(&pair.b.join("overwritten")).write_all(&random_bytes(2, FILE_BYTES)).unwrap();
    fs::rename(pair.b.join("truncated"), pair.b.join("replaced")).unwrap();
    wait_for_stored_bytes(&pair, STORED_BYTES);
}

#[test]
fn df_and_the_nodes_disks_follow_a_removal() {
    const LARGE_BYTES: u64 = 32 << 20;
    require_mounts!();
    keep_descriptors_private();
    // Disks of their own, so that nothing else moves the figures.
    let cluster = Cluster::builder(3).prepare();
    for node in 0..3 {
        let disk = cluster.data(node);
        fs::create_dir_all(&disk).unwrap();
        mount(Some("disk"), &disk, Some("tmpfs"), MsFlags::empty(), Some("size=2g")).unwrap();
        cluster.start_node(node);
    }
    let mount = cluster.mount("a");
    let free_bytes = || {
        [mount.path().into(), cluster.data(0), cluster.data(1), cluster.data(2)].map(|path| {
            let space = statvfs::<PathBuf>(&path).unwrap();
            space.blocks_available() * space.fragment_size()
        })
    };
    let all_moved = |low: [u64; 4], high: [u64; 4]| {
        low.iter().zip(high).all(|(low, high)| high.saturating_sub(*low) > LARGE_BYTES * 9 / 10)
    };

    cluster.wait_healthy();
    let empty = free_bytes();
    fs::write(mount.join("file"), random_bytes(1, LARGE_BYTES as usize)).unwrap();
    let full =
        wait_for("the space is taken", || Some(free_bytes()).filter(|&now| all_moved(now, empty)));
    fs::remove_file(mount.join("file")).unwrap();
    wait_until("the space is back", || all_moved(full, free_bytes()));
}

#[test]
fn what_a_dead_mount_held_open_or_left_unfinished_comes_back() {
    require_mounts!();
    let pair = Pair::start();
    let mut file = open(&pair.a.join("file"));
    file.write_all(&random_bytes(1, FILE_BYTES)).unwrap();
    file.sync_all().unwrap();
    fs::remove_file(pair.a.join("file")).unwrap();
    file.write_all(&random_bytes(2, 4 * FILE_BYTES)).unwrap();
    pair.a.kill();
    assert!(pair.stored_bytes() >= FILE_BYTES as u64);
    wait_for_stored_bytes(&pair, 0);
}
