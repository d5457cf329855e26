//! Blobs that rot on the nodes' disks.

use std::fs;

use bizurfs_tests::{Cluster, files_under, require_mounts, wait_until};

use super::files::{assert_files, write_file};

fn corrupt_all_blobs(cluster: &Cluster, node: usize) {
    let files = files_under(&cluster.data(node).join("blobs"));
    assert!(!files.is_empty());
    for file in files {
        let mut bytes = fs::read(&file).unwrap();
        bytes[0] ^= 1;
        fs::write(file, bytes).unwrap();
    }
}

#[test]
fn a_corrupt_blob_is_read_from_another_replica_or_not_at_all() {
    require_mounts!();
    let cluster = Cluster::start(3);
    wait_until("the first scrub, which would mend the blobs, to be over", || {
        let nodes = &cluster.status()["nodes"];
        (0..3).all(|node| nodes[node]["scrub"]["age_seconds"].is_u64())
    });
    write_file(cluster.mount("a").path(), 0).unwrap();
    cluster.wait_healthy();
    (0..2).for_each(|node| corrupt_all_blobs(&cluster, node));
    assert_files(cluster.mount("b").path(), 0..1);
    cluster.run(&["fsck"]).failure();
    cluster.run(&["fsck", "--repair"]);
    cluster.fsck();

    (0..3).for_each(|node| corrupt_all_blobs(&cluster, node));
    let error = fs::read(cluster.mount("c").join("0")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
}
