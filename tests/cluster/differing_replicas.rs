//! A record that rots on one node without its version changing.

use bizur::internals::NodeData;
use bizurfs_tests::{Cluster, wait_until};

const GOOD: &str = "as it was written";
const ROTTEN: &str = "as it was damaged";

/// Replaces the end of every value that ends in `from`, on a stopped node, and counts them.
fn rewrite(cluster: &Cluster, node: usize, from: &str, to: &str) -> usize {
    let node_data = NodeData::open(&cluster.data(node), None).unwrap();
    let mut changes = Vec::new();
    let mut note = |key, value: bytes::Bytes| {
        let head = value.strip_suffix(from.as_bytes());
        changes.extend(head.map(|head| (key, Some([head, to.as_bytes()].concat().into()))));
        true
    };
    node_data.records.scan(b"r", b"s", &mut note).unwrap();
    node_data.records.commit(&changes).unwrap();
    changes.len()
}

#[test]
fn the_scrub_finds_the_odd_replica_and_copies_it_from_the_others() {
    let cluster = Cluster::start(3);
    cluster.run(&["kv", "set", "key", GOOD]).success();
    // Its copy of the write is not waited for.
    wait_until("the third copy", || {
        cluster.start_node(2);
        cluster.wait_healthy();
        cluster.node(2).stop();
        rewrite(&cluster, 2, GOOD, ROTTEN) > 0
    });
    cluster.start_node(2);
    wait_until("a repair", || cluster.run(&["status"]).stdout.contains("1 repaired"));
    cluster.fsck();
    cluster.node(2).stop();
    assert_eq!(rewrite(&cluster, 2, GOOD, GOOD), 1);
}
