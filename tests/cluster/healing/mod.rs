//! Nodes whose data is damaged, gone back or out of room, and what the cluster does about it.

mod blows;
mod cases;
mod founding;

use bizurfs_tests::{Cluster, wait_until};
use serde_json::Value;

fn node_status(cluster: &Cluster, node: usize) -> Value {
    let status = cluster.status();
    let nodes = status["nodes"].as_array().into_iter().flatten();
    let mut here =
        nodes.filter(|it| it["address"] == cluster.node_address(node) && it["leaving"] == false);
    here.next().cloned().unwrap_or_default()
}

/// Waits until a node that was just started has read all its data and is whole, by any means.
#[track_caller]
fn wait_until_whole(cluster: &Cluster, node: usize) {
    wait_until("the node to be whole", || {
        assert!(cluster.node(node).is_running(), "the node needs an operator");
        let scrub = &node_status(cluster, node)["scrub"];
        scrub["age_seconds"].is_u64() && scrub["keeps_damaged_files"] == false
    });
    cluster.wait_healthy();
}
