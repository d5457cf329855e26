//! Logs and `status` name the cause. The chaos tests ask the same of each of their faults.

use std::fs::{self, File};
use std::io::Write;

use bizurfs_tests::{Cluster, keep_descriptors_private, require_mounts, wait_until};

#[test]
fn a_dead_peer_and_a_lost_majority_get_a_line_when_they_begin_and_one_when_they_end() {
    let cluster = Cluster::start(3);
    let (survivor, peer) = (cluster.node(0), cluster.node_address(1));
    let beginnings = [format!("cannot reach {peer}"), "reaches no majority".into()];
    let ends = [format!("reaches {peer} again"), "reaches a majority of all its shards".into()];
    let counts = || {
        let log = survivor.log();
        Vec::from_iter(beginnings.iter().chain(&ends).map(|line| log.matches(line).count()))
    };
    let before = counts();

    cluster.node(1).kill();
    cluster.wait_for_status("survives the loss of no further node");
    cluster.node(2).kill();
    cluster.wait_for_status("lost the majority");
    (1..3).for_each(|node| cluster.start_node(node));

    let once_more = Vec::from_iter(before.iter().map(|count| count + 1));
    wait_until("one line of each", || counts() == once_more);
    cluster.wait_for_status("survives the loss of any 1 node");
}

#[test]
fn a_node_with_another_secret_is_told_from_one_that_is_down() {
    let cluster = Cluster::start(3);
    let (address, peers) = (cluster.node_address(2), cluster.peers());
    cluster.node(2).kill();
    cluster.shell("bizurfs secret --secret-file other").success();

    let arguments = ["node", "--listen", &address, "--peers", &peers, "--data", "data2"];
    let mut command = cluster.bizurfs(&arguments);
    command.args(["--secret-file", "other"]);
    let mistaken = cluster.spawn("mistaken", command);

    let cause = format!("cannot reach {address}: it has another secret");
    let report = cluster.wait_for_status(&cause);
    assert!(!report.stdout.contains("Start it"), "{report}");
    cluster.node(0).wait_for_line(&cause);
    mistaken.wait_for_line("it has another secret");
}

#[test]
fn a_mount_names_the_file_the_node_and_the_cause_of_a_failure() {
    require_mounts!();
    keep_descriptors_private();
    let cluster = Cluster::start(1);
    // A mount follows its file, so it needs its own.
    cluster.shell("cp secret old").success();
    let mount = cluster.mount_args("m", &["--timeout", "3", "--secret-file", "old"]);
    fs::create_dir(mount.join("letters")).unwrap();
    let mut file = File::create(mount.join("letters/to\nyou")).unwrap();
    file.write_all(b"first").unwrap();
    // Each process that is started closes a copy of the descriptor, which would flush it too early.
    file.sync_all().unwrap();

    cluster.node(0).kill();
    cluster.shell("rm secret; bizurfs secret").success();
    cluster.start_node(0);
    let cause = format!("cannot reach {}: it has another secret", cluster.peers());
    mount.process().wait_for_line(&cause);
    file.write_all(b"lost").and_then(|()| file.sync_all()).unwrap_err();

    let log = mount.process().log();
    let names_all = |line: &str| line.contains(r"/m/letters/to\nyou") && line.contains(&cause);
    assert!(log.lines().any(names_all), "{log}");
}
