//! A record that rots on one node without its version changing.

use bizurfs_tests::Cluster;
use fjall::{Database, KeyspaceCreateOptions, PersistMode};

const GOOD: &str = "as it was written";
const ROTTEN: &str = "as it was damaged";

/// Replaces the end of every value that ends in `from`, on a stopped node, and counts them.
fn rewrite(cluster: &Cluster, node: usize, from: &str, to: &str) -> usize {
    let database = Database::builder(cluster.data(node).join("records")).open().unwrap();
    let records = database.keyspace("records", KeyspaceCreateOptions::default).unwrap();
    let mut rewritten = 0;
    for entry in records.iter() {
        let (key, value) = entry.into_inner().unwrap();
        if let Some(head) = value.strip_suffix(from.as_bytes()) {
            records.insert(key, [head, to.as_bytes()].concat()).unwrap();
            rewritten += 1;
        }
    }
    database.persist(PersistMode::SyncAll).unwrap();
    rewritten
}

/// A restart moves the node's journal into its engine.
fn stop_with_all_in_the_engine(cluster: &Cluster, node: usize) {
    cluster.wait_healthy();
    cluster.start_node(node);
    cluster.wait_healthy();
    cluster.node(node).stop();
}

#[test]
fn fsck_finds_the_odd_replica_and_copies_it_from_the_others() {
    let cluster = Cluster::start(3);
    cluster.run(&["kv", "set", "key", GOOD]).success();
    stop_with_all_in_the_engine(&cluster, 2);
    assert!(rewrite(&cluster, 2, GOOD, ROTTEN) > 0);
    cluster.start_node(2);
    cluster.wait_healthy();

    let found = cluster.run(&["fsck", "--json"]);
    assert_eq!(found.json()["problems"][0]["kind"], "replicas_differ", "{found}");
    assert!(found.stdout.contains(&format!("the copy on {} differs", cluster.node_address(2))));
    found.failure();
    assert_eq!(
        cluster.run(&["fsck", "--repair", "--json"]).json()["problems"][0]["repaired"],
        true
    );
    cluster.fsck();
    assert_eq!(cluster.run(&["kv", "get", "key"]).success().trim_end(), GOOD);
}
