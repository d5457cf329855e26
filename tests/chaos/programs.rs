//! Which hosts run the release, and which the program under test.

use std::path::PathBuf;

use bizurfs_tests::{Cluster, binary};

/// The released program, which `scripts/mixed` builds.
pub fn release() -> PathBuf {
    let path = std::env::var_os("BIZURFS_RELEASE_BINARY");
    path.expect("BIZURFS_RELEASE_BINARY names the release: run scripts/mixed").into()
}

/// Starts the founders of a cluster that has only been prepared.
pub fn found_with_release(cluster: &Cluster) {
    for index in 0..cluster.node_count() {
        cluster.install(&format!("node{index}"), &release());
        cluster.start_node(index);
    }
    cluster.wait_healthy();
}

/// As an operator would. There is no way back.
pub fn upgrade(cluster: &Cluster, index: usize) {
    let node = cluster.node(index);
    let ending = node.stop();
    assert!(ending.success(), "node {index} ended with {ending}");
    cluster.install(&format!("node{index}"), binary());
    node.restart();
    cluster.wait_healthy();
    let running = std::fs::read_link(format!("/proc/{}/exe", node.pid())).unwrap();
    assert_eq!(running, binary().canonicalize().unwrap());
}
