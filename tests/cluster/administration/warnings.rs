//! What is dangerous gets a warning, and what cannot work is refused.

use std::fs;

use bizurfs_tests::{Cluster, Sandbox, binary, random_bytes, refused, require_mounts, wait_until};

#[test]
fn shrinking_below_three_nodes_warns() {
    let cluster = Cluster::start(3);
    assert_eq!(cluster.status()["losses_survived"], 1);

    let removal = cluster.run(&["cluster", "remove", &cluster.node_address(2)]);

    assert!(removal.stderr.contains("will survive the loss of no node"), "{removal}");
    removal.success();
    cluster.wait_for_status("survives the loss of no node: that takes three nodes");
    assert_eq!(cluster.status()["losses_survived"], 0);
}

#[test]
fn two_replicas_and_a_public_secret_warn() {
    let cluster = Cluster::builder(3).replicas(2).start();
    cluster.node(0).wait_for_line("with --replicas 2 the cluster survives the loss of no node");
    cluster.wait_for_status("founded with fewer than 3 replicas");
    assert_eq!(cluster.run(&["kv", "keys"]).stderr, "");

    cluster.shell("chmod 644 secret").success();

    assert!(cluster.run(&["kv", "keys"]).stderr.contains("every user may read the secret"));
}

#[test]
fn data_on_a_tmpfs_warns_and_df_shows_only_what_the_filesystem_holds() {
    require_mounts!();
    let cluster = Cluster::builder(1).prepare();
    let disk = "mkdir disk; mount -t tmpfs -o size=1g none disk; fallocate -l 300M disk/other
        mkdir disk/node; ln -s disk/node data0";
    cluster.shell(disk).success();
    cluster.start_node(0);
    cluster.wait_for_status("keeps its data on a tmpfs");
    let mount = cluster.mount("m");
    let mebibytes = |column| {
        let printed = cluster.shell(&format!("df -BM --output={column} m | tr -dc 0-9")).success();
        printed.parse::<u64>().unwrap()
    };

    assert!(mebibytes("used") <= 1, "{} MiB are used", mebibytes("used"));
    assert!((400..=724 - 128).contains(&mebibytes("avail")), "{} MiB", mebibytes("avail"));
    fs::write(mount.join("file"), random_bytes(1, 40 << 20)).unwrap();
    wait_until("the file to count", || (40..=42).contains(&mebibytes("used")));
}

#[test]
fn localhost_and_a_cloned_directory_are_not_added() {
    require_mounts!();
    let cluster = Cluster::builder(3).isolated().start();
    let start = |host: &str, data: &str| {
        cluster.network().add_host(host);
        let mut command = cluster.network().command(host, binary());
        command.args(["node", "--listen", "0.0.0.0", "--join", &cluster.peers(), "--data", data]);
        cluster.spawn(host, command)
    };
    let _spare = start("test", "empty");
    refused(cluster.run(&["cluster", "add", "localhost"]), &["localhost", "that node itself"]);

    assert!(cluster.node(2).stop().success());
    cluster.shell("cp -a data2 clone").success();
    cluster.start_node(2);
    cluster.wait_healthy();
    let _clone = start("twin", "clone");
    refused(cluster.run(&["cluster", "add", "twin"]), &["twin", "node2", "copy"]);

    cluster.wait_healthy();
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 3);
}

#[test]
fn a_node_says_when_its_udp_buffers_are_small() {
    require_mounts!();
    let limit: u64 =
        fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap().trim().parse().unwrap();
    let packaged = include_str!("../../../packaging/sysctl.conf");
    let line = packaged.lines().find(|line| line.starts_with("net.core.rmem_max")).unwrap();
    let wanted: u64 = line.rsplit([' ', '=']).next().unwrap().parse().unwrap();
    let sandbox = Sandbox::new();
    let address = sandbox.address(0);

    // Root may exceed the limit, and the packaged node may not.
    let mut command = sandbox.command("setpriv");
    command.args(["--bounding-set=-net_admin", "bizurfs", "node", "--data", "d"]);
    command.args(["--listen", &address, "--peers", &address]);
    let node = sandbox.spawn("node", command);
    sandbox.shell(&format!("bizurfs kv keys --peers {address}")).success();

    let advice = format!("sysctl net.core.rmem_max={wanted}");
    assert_eq!(node.log().contains(&advice), limit < wanted, "{}", node.log());
}
