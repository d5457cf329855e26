//! A snapshot stays as it was, whatever becomes of the nodes.

use std::collections::BTreeMap;
use std::fs;

use bizur::Record;
use bizurfs_tests::{Cluster, require_mounts, wait_for, wait_until, with_checksums};
use bytes::Bytes;
use futures_util::TryStreamExt;

use super::{FILE_BYTES, block_on, leave_a_file_to};

const DIRECTORIES: usize = 24;

/// Every record of the only snapshot.
fn records(cluster: &Cluster) -> BTreeMap<Bytes, Record> {
    block_on(async {
        let client = cluster.connect(fsmeta::KEYSPACE).await;
        let id = client.snapshots().await.unwrap().snapshots()[0].id;
        let entries = client.at(id).entries(b"");
        entries.map_ok(|it| (it.key.bytes().clone(), it.record)).try_collect().await.unwrap()
    })
}

#[test]
fn a_snapshot_lasts_through_failover_refilling_and_moves() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let mount = cluster.mount("a");
    let directories = Vec::from_iter((0..DIRECTORIES).map(|it| mount.join(it.to_string())));
    let write_all = |text: &str| {
        for directory in &directories {
            fs::create_dir_all(directory).unwrap();
            fs::write(directory.join("file"), text).unwrap();
        }
    };
    write_all("as it was");
    leave_a_file_to(&["kept"], &cluster, &mount);
    let taken = records(&cluster);
    let has_old_text = |record: &&Record| record.value.windows(9).any(|it| it == b"as it was");
    assert_eq!(taken.values().filter(has_old_text).count(), DIRECTORIES);
    let assert_unchanged_after = |event: &str| {
        write_all(event);
        assert!(records(&cluster) == taken, "the snapshot differs after {event}");
    };

    cluster.node(0).kill();
    assert_unchanged_after("a failover");
    cluster.start_node(0);
    cluster.wait_healthy();

    let id_of_second = || {
        let status = cluster.status();
        let mut nodes = status["nodes"].as_array().unwrap().iter();
        let node = nodes.find(|node| node["address"] == cluster.node_address(1));
        node.filter(|_| status["healthy"] == true).map(|node| node["id"].clone())
    };
    let old_id = wait_for("a healthy cluster", id_of_second);
    cluster.wipe(1);
    cluster.start_node(1);
    wait_until("the node to be refilled", || id_of_second().is_some_and(|id| id != old_id));
    assert_unchanged_after("a refill");

    cluster.add_node();
    cluster.remove_node(0);
    // Neither of those that are left was there when the snapshot was taken.
    cluster.node(2).kill();
    assert_unchanged_after("the moves");
    let stored = cluster.fsck()["stored_bytes"].as_u64().unwrap() as usize;
    assert_eq!(stored, with_checksums(FILE_BYTES) + DIRECTORIES * "the moves".len());
}
