//! `kv`, `status`, `--metrics` and `demo`, with input as people type and save it.

use std::fs;
use std::net::TcpStream;
use std::path::Path;

use bizurfs_tests::{
    Cluster, Sandbox, http_get, is_mounted, metric, refused, require_mounts, wait_for, wait_until,
};
use nix::sys::signal::Signal;

#[test]
fn kv_gets_sets_deletes_and_lists() {
    let cluster = Cluster::start(1);
    let kv = |line: &str| cluster.shell(&format!("bizurfs kv {line} --peers {}", cluster.peers()));

    refused(kv("get lock"), &["no key", "lock"]);
    kv("set lock me --if-absent").success();
    refused(kv("set lock you --if-absent"), &["already exists"]);
    refused(kv("set lock you --if-value them"), &["does not have that value"]);
    refused(kv("delete lock --if-value you"), &["does not have that value"]);
    assert_eq!(kv("get lock").success(), "me\n");
    kv("set lock -1 --if-value me").success();
    assert_eq!(kv("get lock").success(), "-1\n");

    kv(r"set $'line\nbreak\xff' ''").success();
    kv("set other x").success();
    assert_eq!(kv(r"get $'line\nbreak\xff'").success(), "\n");
    assert_eq!(kv("keys l").success(), "line\\nbreak\\xff\nlock\n");
    refused(kv(&format!("set {} x", "k".repeat(1025))), &["key", "1024"]);

    kv("delete lock --if-value -1").success();
    kv("delete lock").success();
    assert_eq!(kv("keys lo").success(), "");
}

#[test]
fn peers_and_secrets_are_read_as_people_write_them() {
    let cluster = Cluster::start(3);
    cluster.run(&["kv", "set", "k", "v"]).success();
    let [a, b, c] = [0, 1, 2].map(|node| cluster.node_address(node));
    let without_port = a.trim_end_matches(":7411");
    let secret = fs::read_to_string(cluster.secret_file()).unwrap();
    fs::write(cluster.path("from notepad, 2"), format!("\u{feff}{}\r\n", secret.trim())).unwrap();
    fs::write(cluster.path("bare"), secret.trim()).unwrap();

    for line in [
        format!("bizurfs kv get k --peers ' {c}, {a} ,{b},{a},'"),
        format!("bizurfs kv --peers {without_port} get k"),
        format!("bizurfs --peers {},{b} kv get k", cluster.address(9)),
        format!("BIZURFS_PEERS={b} bizurfs kv get k"),
        format!("BIZURFS_PEERS={} bizurfs kv get k --peers {b}", cluster.address(9)),
        format!("bizurfs kv get k --peers {a} --secret-file 'from notepad, 2'"),
        format!("BIZURFS_SECRET_FILE=bare bizurfs kv get k --peers {a}"),
    ] {
        assert_eq!(cluster.shell(&line).success(), "v\n", "{line}");
    }
}

#[test]
fn a_mount_and_nodes_on_loopback_start_in_any_order_without_a_secret() {
    require_mounts!();
    let cluster = Cluster::builder(3).prepare();
    fs::remove_file(cluster.secret_file()).unwrap();
    cluster.directory("m");

    let mount = cluster.spawn("mount", cluster.client_command(&["mount", "m", "--background"]));
    (0..3).rev().for_each(|node| cluster.start_node(node));

    assert!(mount.wait().success());
    cluster.shell("echo works > m/file; bizurfs umount m").success();
    cluster.wait_healthy();
}

#[test]
fn status_says_what_is_wrong_and_what_to_do() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let mount = cluster.mount("new\x1bline");
    let healthy = cluster.run(&["status"]).success();
    assert!(healthy.contains("is healthy: 3 nodes, 256 shards with 3 replicas"), "{healthy}");
    assert!(healthy.contains(r"new\u{1b}line"), "{healthy}");
    assert_eq!(cluster.status()["mounts"][0]["mount_point"], mount.path().to_str().unwrap());
    mount.unmount();
    assert_eq!(cluster.status()["mounts"], serde_json::json!([]));

    assert!(cluster.node(1).stop().success());
    let advice = format!("bizurfs cluster remove {}", cluster.node_address(1));
    let report = wait_for("the node to be missed", || {
        Some(cluster.run(&["status"])).filter(|report| report.stdout.contains(&advice))
    });
    assert!(report.stdout.contains("NOT healthy"), "{report}");
    report.failure();

    cluster.node(2).signal(Signal::SIGINT);
    assert!(cluster.node(2).wait().success());
    wait_until("the lost majority to show", || cluster.status()["shards_without_majority"] == 256);

    (1..3).for_each(|node| cluster.start_node(node));
    cluster.wait_healthy();
}

#[test]
fn metrics_follow_the_work_and_logs_stay_quiet() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let (of_node, of_mount) = (sandbox.address(0), sandbox.address(1));
    let arguments = ["node", "--listen", &of_node, "--peers", &of_node, "--data", "d"];
    let mut command = sandbox.bizurfs(&arguments);
    command.args(["--metrics", &of_node]);
    let node = sandbox.spawn("node", command);
    let mount = sandbox.mount("m", &["--peers", &of_node, "--metrics", &of_mount]);
    let _says_nothing = TcpStream::connect(&of_mount).unwrap();

    for name in 0..25 {
        fs::create_dir(mount.join(name.to_string())).unwrap();
    }

    let mkdirs = r#"bizurfs_fuse_request_seconds_count{operation="mkdir"}"#;
    wait_until("all requests to be counted", || metric(&of_mount, mkdirs) == 25.0);
    assert!(metric(&of_mount, "bizurfs_client_durable_rounds_total") >= 25.0);
    assert!(metric(&of_node, "bizur_writes_total") >= 25.0);
    assert!(metric(&of_node, "bizur_elections_total") >= 256.0);
    assert!(http_get(&of_node, "/other").starts_with("HTTP/1.1 404"));
    mount.unmount();
    for log in [node.log(), mount.process().log()] {
        // On a busy machine these are true.
        let of_the_machine = ["stood still", " disk", "tmpfs"];
        let lines = log.lines().filter(|line| !of_the_machine.iter().any(|it| line.contains(it)));
        let lines = Vec::from_iter(lines);
        assert!(lines.len() <= 3 && !lines.concat().contains("WARN"), "{log}");
    }
}

#[test]
fn the_demo_survives_its_own_suggestions_and_leaves_nothing_behind() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let start = |name: &str| {
        let demo = sandbox.spawn(name, sandbox.bizurfs(&["demo", "it's a demo"]));
        wait_until("the demo's suggestions", || {
            assert!(demo.is_running(), "{}", demo.log());
            demo.log().contains("Ctrl-C")
        });
        let children = format!("/proc/{0}/task/{0}/children", demo.pid());
        (demo, fs::read_to_string(children).unwrap())
    };
    let is_clean = |children: &str| {
        let mounted = |name: &&str| is_mounted(&sandbox.path("it's a demo").join(name));
        let running = |pid: &str| Path::new(&format!("/proc/{pid}/exe")).exists();
        !["a", "b"].iter().any(mounted) && !children.split_whitespace().any(running)
    };

    let (demo, children) = start("first");
    assert_eq!(children.split_whitespace().count(), 5);
    let log = demo.log();
    let suggestions: Vec<_> = log.lines().filter(|line| line.starts_with("  ")).collect();
    let transcript = sandbox.shell(&suggestions.join("\n")).stdout;
    assert!(transcript.starts_with("hello\nhello\nCluster"), "{transcript}");
    demo.signal(Signal::SIGINT);
    assert!(demo.wait().success());
    assert!(is_clean(&children));

    let (demo, children) = start("second");
    assert_eq!(fs::read_to_string(sandbox.path("it's a demo/b/moved")).unwrap(), "hello\n");
    demo.kill();
    wait_until("the orphans to stop by themselves", || is_clean(&children));
}
