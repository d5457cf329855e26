//! Claims of `docs/operations.md` that the package's rehearsal does not reach.

use std::fs;

use bizurfs_tests::{Cluster, Network, Sandbox, require_mounts};

use crate::tree::{assert_same, populate};

#[test]
fn copies_of_all_stopped_nodes_are_a_backup_even_under_a_new_secret() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let mount = cluster.mount("m");
    let stored = populate(mount.path());
    let while_stopped = |script: &str| {
        mount.unmount();
        (0..3).for_each(|node| assert!(cluster.node(node).stop().success()));
        cluster.shell(script).success();
        (0..3).for_each(|node| cluster.start_node(node));
        mount.remount();
    };

    while_stopped("mkdir backup; cp -a data? backup");
    fs::remove_dir_all(mount.join("directory0")).unwrap();
    fs::write(mount.join("large"), "overwritten").unwrap();
    while_stopped("rm -r data? secret; cp -a backup/* .; bizurfs secret");

    assert_same(&stored, mount.path());
    cluster.fsck();
}

#[test]
fn names_and_both_kinds_of_address_work_with_the_default_port() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let _own_ports = Network::new(&sandbox);
    let peers = "test,[::1]:7412,127.0.0.1:7413";
    let _nodes = ["test", "[::1]:7412", "0.0.0.0:7413"].map(|listen| {
        sandbox.spawn(
            listen,
            sandbox.bizurfs(&["node", "--listen", listen, "--peers", peers, "--memory"]),
        )
    });

    sandbox.shell("bizurfs kv set k v --peers '[::1]:7412'").success();

    for peer in ["test", "test:7411", "localhost:7413"] {
        assert_eq!(sandbox.shell(&format!("bizurfs kv get k --peers {peer}")).success(), "v\n");
    }
}
