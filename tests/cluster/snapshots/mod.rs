//! Taking, scheduling, checking and deleting snapshots.

mod checking;
mod commands;
mod lasting;

use std::fs;

use bizurfs_tests::{Cluster, Mount, random_bytes, wait_until};
use serde_json::Value;

/// Two blobs.
pub const FILE_BYTES: usize = 2 << 20;

fn list(cluster: &Cluster) -> Vec<Value> {
    let outcome = cluster.run(&["snapshot", "list", "--json"]);
    outcome.json()["snapshots"].as_array().unwrap_or_else(|| panic!("{outcome}")).clone()
}

fn names(cluster: &Cluster) -> Vec<String> {
    list(cluster).iter().map(|snapshot| snapshot["name"].as_str().unwrap().into()).collect()
}

/// Waits until a mount has reclaimed what was removed, so that only snapshots hold it.
pub fn wait_until_held(cluster: &Cluster, bytes: usize) {
    wait_until("snapshots to hold what was removed", || {
        let list = cluster.run(&["snapshot", "list", "--json"]).json();
        list["total_bytes"].as_u64().unwrap() >= bytes as u64
    });
}

/// Writes a file that, in the end, only these new snapshots have.
pub fn leave_a_file_to(snapshots: &[&str], cluster: &Cluster, mount: &Mount) {
    fs::write(mount.join("removed"), random_bytes(1, FILE_BYTES)).unwrap();
    for name in snapshots {
        cluster.run(&["snapshot", "create", name]).success();
    }
    fs::remove_file(mount.join("removed")).unwrap();
    wait_until_held(cluster, FILE_BYTES);
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}
