//! Networks that are broken in part, misnamed, slow or long.

use std::fs;
use std::thread;

use bizurfs_tests::{Cluster, Mount, binary, full_size, random_bytes, require_mounts, wait_until};

use crate::tree::{assert_same, populate};

#[test]
fn a_mount_that_cannot_hear_a_node_works_and_so_does_a_new_one() {
    require_mounts!();
    let cluster = Cluster::builder(3).isolated().start();
    let running = cluster.mount("a");
    cluster.network().add_host("b");

    cluster.network().block("node2", "a");
    cluster.network().block("b", "node0");

    let stored = populate(running.path());
    assert_same(&stored, cluster.mount("b").path());
    let path = "reaches node2:7411 only through another node";
    let report = cluster.wait_for_status(&format!("/a of {} {path}", host_name()));
    assert!(report.stdout.contains("NOT healthy") && report.stdout.contains("UDP"), "{report}");
    running.process().wait_for_line(path);

    cluster.network().heal();
    running.process().wait_for_line("needs no other node to reach node2:7411");
    cluster.wait_healthy();
}

fn host_name() -> String {
    nix::unistd::gethostname().unwrap().into_string().unwrap()
}

#[test]
fn nodes_that_restart_at_each_others_address_heal_once_the_names_follow() {
    require_mounts!();
    let cluster = Cluster::builder(3).isolated().prepare();
    let start = |node: usize, host: usize| {
        let mut command = cluster.network().command(&format!("node{host}"), binary());
        command.args(["node", "--listen", "0.0.0.0", "--peers", &cluster.peers(), "--data"]);
        command.arg(cluster.data(node));
        cluster.spawn(&format!("node{node}"), command)
    };
    let [first, second, third] = [0, 1, 2].map(|node| start(node, node));
    cluster.wait_healthy();
    let mount = cluster.mount("a");
    let stored = populate(mount.path());

    drop([first, second]);
    let _moved = [start(0, 1), start(1, 0)];
    third.wait_for_line("cannot reach node0:7411: node1:7411 answers there; check the name");
    cluster.network().swap_names("node0", "node1");

    cluster.wait_healthy();
    assert_same(&stored, mount.path());
}

/// Requires that the host of `mount` moves at most 1.2 times `bytes` in that `direction`.
/// Headers take 6%, and a connection loses a few megabytes once, in finding its link's rate.
#[track_caller]
fn moves_once(cluster: &Cluster, mount: &Mount, direction: usize, bytes: usize, work: impl Fn()) {
    let host = mount.path().file_name().unwrap().to_str().unwrap();
    let before = cluster.network().traffic(host)[direction];
    work();
    let times = (cluster.network().traffic(host)[direction] - before) as f64 / bytes as f64;
    assert!((1.0..=1.2).contains(&times), "{host} moved {times:.2} times the bytes");
}

const SENT: usize = 0;
const RECEIVED: usize = 1;

fn contents_for_a_slow_link() -> Vec<u8> {
    random_bytes(1, if full_size() { 64 << 20 } else { 32 << 20 })
}

#[test]
fn a_file_that_is_written_crosses_a_link_of_20_megabits_once() {
    require_mounts!();
    // With one node no leader changes. Each change costs the blobs that are on their way to it.
    let cluster = Cluster::builder(1).isolated().start();
    let (mount, contents) = (cluster.mount("a"), contents_for_a_slow_link());
    cluster.network().limit("a", 20);

    let write = || fs::write(mount.join("file"), &contents).unwrap();
    moves_once(&cluster, &mount, SENT, contents.len(), write);
}

#[test]
fn a_file_that_is_read_crosses_a_link_of_20_megabits_once() {
    require_mounts!();
    let cluster = Cluster::builder(3).isolated().start();
    let ([writer, reader], contents) =
        (["a", "b"].map(|name| cluster.mount(name)), contents_for_a_slow_link());
    fs::write(writer.join("file"), &contents).unwrap();
    cluster.network().limit("b", 20);

    let read = || assert!(fs::read(reader.join("file")).unwrap() == contents);
    moves_once(&cluster, &reader, RECEIVED, contents.len(), read);
}

#[test]
fn three_mounts_share_links_of_100_megabits_and_nothing_is_sent_twice() {
    require_mounts!();
    let cluster = Cluster::builder(3).isolated().start();
    let mounts = ["a", "b", "c"].map(|name| cluster.mount(name));
    let nodes = ["node0", "node1", "node2"];
    nodes.iter().for_each(|host| cluster.network().limit(host, 100));
    let bytes = if full_size() { 128 << 20 } else { 64 << 20 };
    let received = || nodes.iter().map(|it| cluster.network().traffic(it)[RECEIVED]).sum::<u64>();
    let before = received();

    thread::scope(|scope| {
        for (mount, number) in mounts.iter().zip(0..) {
            let (cluster, contents) = (&cluster, random_bytes(number, bytes));
            let write = move || fs::write(mount.join(number.to_string()), &contents).unwrap();
            scope.spawn(move || moves_once(cluster, mount, SENT, bytes, write));
        }
    });
    cluster.wait_healthy();

    let times = (received() - before) as f64 / (nodes.len() * mounts.len() * bytes) as f64;
    assert!(times <= 1.2, "the nodes received {times:.2} times their copies");
    cluster.fsck();
}

#[test]
fn a_node_80_ms_from_the_rest_leads_nothing_until_it_is_near_again() {
    require_mounts!();
    let cluster = Cluster::builder(3).isolated().start();
    let led = || cluster.status()["nodes"][2]["shards_led"].as_u64();

    cluster.network().delay("node2", 80);
    cluster.wait_for_status("node2:7411 is far from the others");
    wait_until("the far node to lead nothing", || led() == Some(0));

    cluster.network().heal();
    wait_until("its shards to return", || led() > Some(50));
    cluster.node(2).wait_for_line("is near the others again");
}
