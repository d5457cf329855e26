//! A cluster is founded once, and is not mistaken for another.

use bizurfs_tests::{Cluster, refused, wait_until};

use super::{node_status, wait_until_whole};

fn get_through(cluster: &Cluster, node: usize) -> String {
    cluster.run(&["kv", "get", "key", "--peers", &cluster.node_address(node)]).success()
}

#[test]
fn the_one_founder_of_a_grown_cluster_rejoins_it_on_a_new_disk() {
    let cluster = Cluster::start(1);
    cluster.run(&["kv", "set", "key", "value"]).success();
    (0..2).for_each(|_| _ = cluster.add_node());

    cluster.wipe(0);
    cluster.start_node(0);
    assert_eq!(get_through(&cluster, 0), "value\n");
    cluster.wait_healthy();

    // With the others away it cannot know better, but gives way when they return.
    (0..3).for_each(|node| cluster.node(node).kill());
    cluster.wipe(0);
    cluster.start_node(0);
    cluster.run(&["status", "--peers", &cluster.node_address(0)]);
    (1..3).for_each(|node| cluster.start_node(node));
    wait_until("it to give way", || cluster.node(0).log().contains("leaving the empty one"));
    wait_until_whole(&cluster, 0);
    assert_eq!(get_through(&cluster, 0), "value\n");
}

#[test]
fn peers_of_two_clusters_are_refused_by_name() {
    let cluster = Cluster::start(3);
    let (ours, theirs) = (cluster.node_address(0), cluster.address(9));
    let arguments = ["node", "--listen", &theirs, "--peers", &theirs, "--memory"];
    let _stranger = cluster.spawn("stranger", cluster.bizurfs(&arguments));
    cluster.run(&["kv", "set", "its", "own", "--peers", &theirs]).success();
    cluster.directory("m");

    let both = format!("{ours},{theirs}");
    for command in ["status --peers", "kv get its --peers", "mount m --background --peers"] {
        refused(cluster.shell(&format!("bizurfs {command} {both}")), &[&ours, &theirs, "only one"]);
    }
    let arguments = ["node", "--listen", &cluster.address(8), "--join", &both, "--memory"];
    let joiner = cluster.spawn("joiner", cluster.bizurfs(&arguments));
    assert_eq!(joiner.wait().code(), Some(1));
    assert!(joiner.log().contains("belong to different clusters"), "{}", joiner.log());
}

#[test]
fn a_node_that_boots_once_without_its_disk_rejoins_with_it() {
    let cluster = Cluster::start(3);
    cluster.run(&["kv", "set", "key", "before"]).success();
    let id = node_status(&cluster, 2)["id"].clone();
    cluster.node(2).stop();
    cluster.shell("mv data2 unmounted").success();
    cluster.start_node(2);
    wait_until("its stand-in", || node_status(&cluster, 2)["id"] != id);
    cluster.wait_healthy();
    cluster.run(&["kv", "set", "key", "after"]).success();

    cluster.wipe(2);
    cluster.shell("mv unmounted data2").success();
    cluster.start_node(2);
    wait_until("its return", || node_status(&cluster, 2)["id"] == id);
    cluster.wait_healthy();
    cluster.node(0).kill();
    assert_eq!(get_through(&cluster, 2), "after\n");
}
