//! Disks that fill up with small files, or run out of inodes.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use bizurfs_tests::{Cluster, files_under, full_size, random_bytes, wait_until};

use super::image::Disk;

/// Small enough to be kept in the engine.
const SMALL_BYTES: usize = 48 << 10;
const BLOB_BYTES: usize = 200 << 10;

fn write(directory: &Path, number: u64, bytes: usize) -> io::Result<()> {
    let mut file = File::create(directory.join(number.to_string()))?;
    file.write_all(&random_bytes(number, bytes))?;
    file.sync_all()
}

/// Returns how many files fitted.
fn fill(directory: &Path, bytes: usize) -> u64 {
    let refusal = (0..100_000).find_map(|n| Some((n, write(directory, n, bytes).err()?)));
    let (fitted, error) = refusal.expect("the disk is smaller than this");
    assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
    let _if_it_was_made = fs::remove_file(directory.join(fitted.to_string()));
    fitted
}

fn assert_whole(directory: &Path, numbers: impl Iterator<Item = u64>, bytes: usize) {
    for number in numbers {
        let found = fs::read(directory.join(number.to_string())).unwrap();
        assert!(found == random_bytes(number, bytes), "file {number} changed");
    }
}

fn remove(directory: &Path, numbers: impl Iterator<Item = u64>) {
    numbers.for_each(|number| fs::remove_file(directory.join(number.to_string())).unwrap());
}

fn start_on_disks<'a>(
    cluster: &'a Cluster,
    mebibytes: u64,
    options: &str,
) -> Option<Vec<Disk<'a>>> {
    let nodes = 0..cluster.node_count();
    let disks = nodes.clone().map(|node| Disk::formatted(cluster, node, mebibytes, options));
    let disks = disks.collect::<Option<_>>()?;
    nodes.for_each(|node| cluster.start_node(node));
    cluster.wait_healthy();
    Some(disks)
}

fn assert_all_run(cluster: &Cluster) {
    assert!((0..cluster.node_count()).all(|node| cluster.node(node).is_running()));
}

#[test]
fn small_files_fill_most_of_a_disk_and_give_it_back() {
    let cluster = Cluster::builder(if full_size() { 3 } else { 1 }).prepare();
    let Some(disks) = start_on_disks(&cluster, 600, "") else { return };
    let least_free = || disks.iter().map(Disk::free_bytes).min().unwrap();
    let (mount, free_at_first) = (cluster.mount("a"), least_free());

    let fitted = fill(mount.path(), SMALL_BYTES);
    let stored_bytes = fitted * SMALL_BYTES as u64;
    println!("{} of {} MiB hold files", stored_bytes >> 20, free_at_first >> 20);
    assert!(stored_bytes > free_at_first / 5 * 3, "only {fitted} files fitted");

    // What is left then takes more than is free, and every table holds some of it.
    remove(mount.path(), (0..fitted).step_by(2));
    let goal = free_at_first - stored_bytes / 2 - (64 << 20);
    wait_until("half of the space to come back", || least_free() > goal);
    assert_whole(cluster.mount("b").path(), (1..fitted).step_by(2), SMALL_BYTES);

    remove(mount.path(), (1..fitted).step_by(2));
    wait_until("all of it to come back", || least_free() > free_at_first - (24 << 20));
    write(mount.path(), 0, SMALL_BYTES).unwrap();
    assert_all_run(&cluster);
}

#[test]
fn a_sled_node_that_small_files_filled_gives_the_room_back() {
    let cluster = Cluster::builder(1).engine("sled").prepare();
    let Some(disks) = start_on_disks(&cluster, 300, "") else { return };
    let (mount, free_at_first) = (cluster.mount("a"), disks[0].free_bytes());
    let fitted = fill(mount.path(), SMALL_BYTES);

    remove(mount.path(), (0..fitted).filter(|number| number % 20 != 0));
    wait_until("the room to come back", || disks[0].free_bytes() > free_at_first - (48 << 20));

    cluster.node(0).restart();
    assert_whole(cluster.mount("b").path(), (0..fitted).step_by(20), SMALL_BYTES);
    write(mount.path(), 1, SMALL_BYTES).unwrap();
    assert_all_run(&cluster);
}

fn runs_out_of_inodes(engine: &str, nodes: usize) {
    let cluster = Cluster::builder(nodes).engine(engine).prepare();
    let Some(disks) = start_on_disks(&cluster, 600, "-T largefile4") else { return };
    let mount = cluster.mount("a");
    for _round in 0..3 {
        let fitted = fill(mount.path(), BLOB_BYTES);
        assert!(fitted > 0 && disks.iter().all(|disk| disk.free_bytes() > 400 << 20));
        assert_whole(mount.path(), 0..fitted, BLOB_BYTES);
        assert_all_run(&cluster);
        remove(mount.path(), 0..fitted);
        let has_no_blobs = |node| files_under(&cluster.data(node).join("blobs")).is_empty();
        wait_until("the inodes to come back", || (0..nodes).all(has_no_blobs));
        wait_until("writes to work again", || write(mount.path(), 0, BLOB_BYTES).is_ok());
    }
}

#[test]
fn fjall_nodes_without_inodes_refuse_growth_and_carry_on() {
    runs_out_of_inodes("fjall", 3);
}

#[test]
fn a_sled_node_without_inodes_refuses_growth_and_carries_on() {
    runs_out_of_inodes("sled", 1);
}
