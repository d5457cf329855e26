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
fn clusters_run_on_names_ipv4_and_ipv6_with_or_without_ports() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let _own_ports = Network::new(&sandbox);
    for (listens, peers) in [
        (["test", "0.0.0.0:7412", "localhost:7413"], ["test", "127.0.0.1:7412", "localhost:7413"]),
        (["::1", "[::]:7412", "[::1]:7413"], ["[::1]", "[::1]:7412", "[0::1]:7413"]),
    ] {
        let _nodes = listens.map(|listen| {
            let arguments = ["node", "--listen", listen, "--peers", &peers.join(","), "--memory"];
            sandbox.spawn(listen, sandbox.bizurfs(&arguments))
        });
        let kv = |peer, line| sandbox.shell(&format!("bizurfs kv {line} --peers '{peer}'"));

        kv(peers[0], "set k v --if-absent").success();

        for peer in peers {
            assert_eq!(kv(peer, "get k").success(), "v\n");
        }
    }
}
