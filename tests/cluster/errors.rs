//! Every mistake gets an error that names its cause and a remedy, and changes nothing.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use bizurfs_tests::{Cluster, Sandbox, is_mounted, refused, require_mounts, run};

use crate::tree::fingerprint;

#[test]
fn a_bad_command_line_is_named() {
    let sandbox = Sandbox::new();
    sandbox.directory("m");
    for (line, words) in [
        ("status --peers 127.0.0.1:99999", &["127.0.0.1:99999", "HOST:PORT"][..]),
        ("status --peers ,", &["--peers", "HOST"]),
        ("mount m --peers ''", &["--peers", "HOST"]),
        ("status", &["--peers", "BIZURFS_PEERS"]),
        ("stauts", &["stauts", "status"]),
        ("status --pears x", &["--pears", "--peers"]),
        ("status --peers localhost --timeout soon", &["soon", "seconds"]),
        ("node --listen localhost --peers localhost", &["--data", "--memory"]),
        ("node --listen localhost --data d", &["--peers", "--join"]),
        ("node --listen localhost --peers localhost --data d --engine x", &["fjall", "sled"]),
        ("node --listen localhost --peers localhost --data d --replicas 0", &["--replicas"]),
        ("node --listen localhost --peers localhost --data d --metrics x", &["HOST:PORT"]),
        ("mount m --data d -o alow_other", &["alow_other", "allow_other"]),
        ("mount m --data d --peers localhost", &["--data", "--peers"]),
        ("mount m --data m/d", &["hidden", "outside"]),
        ("fsck --data d", &["no filesystem", "--data"]),
        ("contents ftp://x", &["cluster", "s3://"]),
        ("umount m", &["not mounted", "findmnt"]),
    ] {
        refused(sandbox.shell(&format!("bizurfs {line}")), words);
        assert!(!sandbox.path("d").exists() && !sandbox.path("m/d").exists(), "{line}");
    }
    refused(sandbox.shell("BIZURFS_PEERS=a:b:c bizurfs status"), &["BIZURFS_PEERS", "a:b:c"]);
}

#[test]
fn a_secret_is_private_and_never_overwritten() {
    let sandbox = Sandbox::new();
    let before = fs::read(sandbox.secret_file()).unwrap();
    assert_eq!(fs::metadata(sandbox.secret_file()).unwrap().permissions().mode() & 0o777, 0o600);

    refused(sandbox.shell("bizurfs secret"), &["already exists"]);

    assert_eq!(fs::read(sandbox.secret_file()).unwrap(), before);
}

#[test]
fn a_missing_secret_is_named_and_not_invented() {
    let sandbox = Sandbox::new();
    let address = sandbox.address(0);
    sandbox.directory("m");
    for line in [
        format!("status --peers {address}"),
        format!("mount m --peers {address} --timeout 0.2"),
        format!("node --listen {address} --join {} --data d", sandbox.address(1)),
    ] {
        let outcome = sandbox.shell(&format!("bizurfs {line} --secret-file absent"));
        refused(outcome, &["absent", "copy", "bizurfs secret"]);
        assert!(!sandbox.path("absent").exists() && !sandbox.path("d").exists());
    }
}

#[test]
fn a_wrong_secret_is_named_and_gets_nothing_done() {
    let cluster = Cluster::start(1);
    cluster.run(&["secret", "--secret-file", "other"]).success();
    cluster.directory("m");

    for command in [&["kv", "set", "k", "v"][..], &["status"], &["mount", "m", "--background"]] {
        let outcome = run(cluster.client_command(command).args(["--secret-file", "other"]));
        refused(outcome, &["different secret", "Copy the secret file"]);
    }

    assert_eq!(cluster.run(&["kv", "keys"]).success(), "");
    assert!(!is_mounted(&cluster.path("m")));
}

#[test]
fn an_unreachable_cluster_is_named() {
    let cluster = Cluster::builder(1).prepare();
    cluster.directory("m");
    for command in [&["kv", "get", "k"][..], &["fsck"], &["mount", "m", "--background"]] {
        let outcome = run(cluster.client_command(command).args(["--timeout", "0.3"]));
        refused(outcome, &[&cluster.peers(), "cannot reach", "UDP"]);
    }
    let report = cluster.run(&["status", "--json", "--timeout", "0.3"]);
    assert_eq!(report.json()["healthy"], false);
    refused(report, &["cannot reach"]);
}

#[test]
fn a_bad_mount_point_is_named_before_any_data_is_created() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("taken", &["--data", "first"]);
    sandbox.shell("touch file; mkdir other; mount -t tmpfs none other; touch other/x").success();

    for (directory, words) in [
        ("absent", ["does not exist", "mkdir"]),
        ("file", ["Not a directory", "Choose a directory"]),
        ("taken", ["already mounted", "bizurfs umount"]),
        ("other", ["busy", "tmpfs"]),
    ] {
        refused(sandbox.shell(&format!("bizurfs mount {directory} --data second")), &words);
        assert!(!sandbox.path("second").exists());
    }

    refused(sandbox.shell("bizurfs umount other"), &["not mounted"]);
    assert!(sandbox.path("other/x").exists());
    fs::write(mount.join("still"), "works").unwrap();
}

#[test]
fn missing_fuse_is_named_before_any_data_is_created() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let script =
        "mkdir m; unshare --mount sh -c 'mount -t tmpfs none /dev; bizurfs mount m --data d'";
    refused(sandbox.shell(script), &["/dev/fuse", "modprobe"]);
    assert!(!sandbox.path("d").exists());
}

#[test]
fn an_address_or_a_data_directory_in_use_is_named() {
    let cluster = Cluster::start(1);
    let (taken, free) = (cluster.address(0), cluster.address(1));

    let second = format!("bizurfs node --listen {free} --peers {free} --data data0");
    refused(cluster.shell(&second), &["data0", "in use"]);
    refused(cluster.shell("bizurfs fsck --data data0"), &["data0", "in use"]);
    let second = format!("bizurfs node --listen {taken} --peers {taken} --data fresh");
    refused(cluster.shell(&second), &[&taken, "in use"]);

    assert!(!cluster.path("fresh").exists());
    cluster.run(&["kv", "set", "still", "works"]).success();
}

#[test]
fn a_directory_of_other_files_is_left_alone() {
    let sandbox = Sandbox::new();
    let directory = sandbox.directory("photos");
    fs::write(directory.join("cat.jpg"), "meow").unwrap();
    let before = fingerprint(&directory);
    let address = sandbox.address(0);

    let node = format!("bizurfs node --listen {address} --peers {address} --data photos");
    refused(sandbox.shell(&node), &["photos"]);
    refused(sandbox.shell("bizurfs fsck --data photos"), &["photos"]);

    assert_eq!(fingerprint(&directory), before);
}

#[test]
fn the_data_of_another_cluster_is_refused_and_survives() {
    let cluster = Cluster::start(3);
    let elsewhere = cluster.address(9);
    let start_other = || {
        let arguments = ["node", "--listen", &elsewhere, "--peers", &elsewhere, "--data", "other"];
        cluster.spawn("other", cluster.bizurfs(&arguments))
    };
    let other = start_other();
    cluster.run(&["kv", "set", "whose", "theirs", "--peers", &elsewhere]).success();
    cluster.run(&["kv", "set", "whose", "ours"]).success();
    other.stop();
    cluster.node(2).stop();

    let (address, peers) = (cluster.node_address(2), cluster.peers());
    let arguments = ["node", "--listen", &address, "--peers", &peers, "--data", "other"];
    let mistaken = cluster.spawn("mistaken", cluster.bizurfs(&arguments));
    assert_eq!(mistaken.wait().code(), Some(1));
    assert!(mistaken.log().contains("another cluster"), "{}", mistaken.log());

    let _other = start_other();
    assert_eq!(cluster.run(&["kv", "get", "whose", "--peers", &elsewhere]).success(), "theirs\n");
    assert_eq!(cluster.run(&["kv", "get", "whose"]).success(), "ours\n");
}

#[test]
fn one_nodes_data_cannot_be_mounted_as_a_local_filesystem() {
    let cluster = Cluster::start(3);
    cluster.node(0).stop();

    refused(cluster.shell("bizurfs fsck --data data0"), &["data0", "--peers"]);

    cluster.start_node(0);
    cluster.wait_healthy();
}
