//! Growing, shrinking and healing a cluster while it is in use.

use std::collections::BTreeSet;
use std::fs;
use std::thread;

use bizurfs_tests::{
    Cluster, Sandbox, full_size, refused, require_mounts, run, wait_for, wait_until,
};
use serde_json::Value;

use crate::load::Load;
use crate::tree::{assert_same, populate};

const KEYS: usize = 20;

fn nodes(cluster: &Cluster) -> Vec<Value> {
    cluster.status()["nodes"].as_array().unwrap().clone()
}

fn ids(cluster: &Cluster) -> BTreeSet<String> {
    nodes(cluster).iter().map(|node| node["id"].to_string()).collect()
}

/// Waits until replicas and leaders are spread evenly over `count` nodes.
fn wait_until_even(cluster: &Cluster, count: usize) {
    cluster.wait_healthy();
    wait_until("an even spread", || {
        let nodes = nodes(cluster);
        assert_eq!(nodes.len(), count);
        let is_even = |field: &str, total: usize| {
            let share = |node: &Value| node[field].as_u64().unwrap() as usize;
            nodes.iter().all(|node| share(node).abs_diff(total / count) <= 2)
        };
        is_even("shards_held", 256 * count.min(3)) && is_even("shards_led", 256)
    });
}

fn store_keys(cluster: &Cluster) {
    for key in 0..KEYS {
        cluster.run(&["kv", "set", &format!("key{key}"), "value"]).success();
    }
}

#[track_caller]
fn assert_keys(cluster: &Cluster) {
    assert_eq!(cluster.run(&["kv", "keys"]).success().lines().count(), KEYS);
}

/// Waits until all `before` are still members except one, which a new node has replaced.
fn wait_until_replaced(cluster: &Cluster, before: &BTreeSet<String>) {
    wait_until("a new node in the old one's place", || {
        let now = ids(cluster);
        now.len() == before.len() && now.difference(before).count() == 1
    });
    cluster.wait_healthy();
}

#[test]
fn mounts_keep_working_while_every_node_they_were_given_is_replaced() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));
    let stored = populate(&a.join("before"));
    let largest = if full_size() { 9 } else { 6 };

    Load::during(&[&a, &b], |load| {
        for _ in 3..largest {
            cluster.add_node();
            load.let_it_work();
        }
        wait_until_even(&cluster, largest);
        for node in 0..largest - 3 {
            // Every other one is removed dead.
            if node % 2 == 1 {
                cluster.node(node).kill();
            }
            cluster.remove_node(node);
            load.let_it_work();
        }
    });

    wait_until_even(&cluster, 3);
    assert_same(&stored, &b.join("before"));
    cluster.fsck();
}

#[test]
fn a_change_that_cannot_work_is_refused_with_its_reason() {
    let cluster = Cluster::start(3);
    store_keys(&cluster);
    let change = |verb, address: &str| cluster.run(&["cluster", verb, address, "--timeout", "3"]);
    let nobody = cluster.address(9);
    refused(change("add", &nobody), &[&nobody]);
    refused(change("remove", &nobody), &[&nobody]);

    let arguments = ["node", "--listen", &nobody, "--peers", &nobody, "--memory"];
    let _stranger = cluster.spawn("stranger", cluster.bizurfs(&arguments));
    cluster.run(&["kv", "set", "its", "own", "--peers", &nobody]).success();
    refused(change("add", &nobody), &["cluster"]);
    refused(cluster.run(&["cluster", "remove", &nobody, "--peers", &nobody]), &["last node"]);

    cluster.node(0).kill();
    wait_until("the death to be noticed", || cluster.status()["healthy"] == false);
    refused(change("remove", &cluster.node_address(1)), &["majority"]);

    cluster.start_node(0);
    wait_until_even(&cluster, 3);
    assert_keys(&cluster);
}

#[test]
fn a_wiped_node_is_refilled_under_a_new_identity() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));
    let stored = populate(&a.join("before"));

    // After all three, every byte has been through a refill.
    Load::during(&[&a, &b], |_| {
        for node in 0..3 {
            let before = ids(&cluster);
            cluster.wipe(node);
            cluster.start_node(node);
            wait_until_replaced(&cluster, &before);
        }
    });

    assert_same(&stored, &b.join("before"));
    cluster.fsck();
}

#[test]
fn a_wiped_majority_is_reported_and_never_served_as_empty() {
    let cluster = Cluster::start(3);
    store_keys(&cluster);
    (1..3).for_each(|node| cluster.wipe(node));
    (1..3).for_each(|node| cluster.start_node(node));

    let report = wait_for("the loss to be reported", || {
        let report = cluster.run(&["status"]);
        (report.stdout.matches("was wiped").count() == 2).then_some(report)
    });
    assert!(report.stdout.contains("256 shards have lost the majority"), "{report}");
    report.failure();
    for command in [&["kv", "keys"][..], &["kv", "get", "key0"], &["kv", "set", "key0", "new"]] {
        let outcome = run(cluster.client_command(command).args(["--timeout", "1"]));
        refused(outcome, &["majority"]);
    }
}

#[test]
fn in_memory_nodes_restart_one_by_one_and_lose_nothing() {
    let cluster = Cluster::builder(3).memory().start();
    store_keys(&cluster);
    for node in 0..3 {
        let before = ids(&cluster);
        cluster.start_node(node);
        wait_until_replaced(&cluster, &before);
    }
    assert_keys(&cluster);
}

#[test]
fn five_replicas_survive_two_failures_and_not_three() {
    let cluster = Cluster::builder(5).replicas(5).start();
    (0..2).for_each(|node| cluster.node(node).kill());
    store_keys(&cluster);

    cluster.node(2).kill();
    refused(cluster.run(&["kv", "get", "key0", "--timeout", "2"]), &["majority"]);

    cluster.start_node(0);
    assert_keys(&cluster);
}

#[test]
fn a_local_filesystem_grows_into_three_nodes() {
    require_mounts!();
    let cluster = Cluster::builder(1).prepare();
    let local = Sandbox::mount(&cluster, "local", &["--data", "data0"]);
    let stored = populate(local.path());
    local.unmount();

    cluster.start_node(0);
    cluster.add_node();
    cluster.add_node();
    wait_until_even(&cluster, 3);
    cluster.node(0).kill();

    let shared = cluster.mount("shared");
    assert_same(&stored, shared.path());
    fs::write(shared.join("new"), "written without the first node").unwrap();
}

#[test]
fn two_operators_may_change_the_cluster_at_once() {
    let cluster = Cluster::start(4);
    store_keys(&cluster);

    thread::scope(|scope| {
        scope.spawn(|| cluster.add_node());
        scope.spawn(|| cluster.remove_node(0));
    });

    wait_until_even(&cluster, 4);
    assert_keys(&cluster);
}

#[test]
fn a_move_finishes_though_the_command_and_a_node_are_killed() {
    let cluster = Cluster::start(3);
    store_keys(&cluster);
    let spare = cluster.start_spare();
    let address = cluster.node_address(spare);
    let add = ["cluster", "add", &address];

    let command = cluster.spawn("add", cluster.client_command(&add));
    wait_until("the change to be recorded", || nodes(&cluster).len() == 4);
    command.kill();
    cluster.start_node(0);
    cluster.start_node(spare);

    wait_until_even(&cluster, 4);
    assert_keys(&cluster);
    cluster.run(&add).success();
}
