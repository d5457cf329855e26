//! The recipes of `docs/sharing.md`.

use std::fs;

use bizurfs_tests::{Cluster, Outcome, refused, require_mounts};

const MANUAL: &str = include_str!("../../docs/sharing.md");

/// The script under a heading, with its mount points in the sandbox.
fn recipe(heading: &str) -> String {
    let (_, section) = MANUAL.split_once(&format!("# {heading}\n")).unwrap();
    let (_, script) = section.split_once("```sh\n").unwrap();
    script.split_once("```").unwrap().0.replace("/mnt/", "mnt/")
}

/// On a machine that has no secret.
fn as_user(cluster: &Cluster, script: &str) -> Outcome {
    cluster.client_shell(&format!("export BIZURFS_SECRET_FILE=nowhere\n{script}"))
}

#[test]
fn two_teams_neither_see_nor_harm_each_other_or_the_cluster() {
    require_mounts!();
    let cluster = &Cluster::start(3);
    let home = cluster.mount("home");
    fs::write(home.join("of the default"), "").unwrap();
    for team in ["red", "blue"] {
        cluster
            .client_shell(&recipe("A team").replace("red", team).replace("100G", "4M"))
            .success();
        as_user(cluster, &recipe("Its members and guests").replace("red", team)).success();
        as_user(cluster, &format!("yes {team} | head -c 1M > mnt/{team}/{team} || true")).success();
    }
    let look = "ls mnt/red mnt/blue-guest; head -qn1 mnt/red-guest/red mnt/blue-guest/blue";
    let seen = "mnt/blue-guest:\nblue\n\nmnt/red:\nred\nred\nblue\n";
    assert_eq!(as_user(cluster, look).success(), seen);

    for (script, error) in [
        ("touch mnt/red-guest/new", "Read-only"),
        ("head -c 9M /dev/zero > mnt/red/large", "quota exceeded"),
    ] {
        assert!(as_user(cluster, script).failure().contains(error), "{script}");
    }
    as_user(cluster, "rm mnt/red/large; head -c 2M /dev/zero > mnt/blue/large; rm mnt/blue/large")
        .success();
    let node = cluster.node_address(0);
    for line in [
        "status",
        "kv keys",
        "fsck --repair",
        &format!("cluster remove {node}"),
        "volume create mine",
        "access grant more --volume blue --out more.key",
        "access revoke blue-team",
        "quota remove /",
        "snapshot create s",
        "backup loot",
        "contents s3://bucket",
        "evict 1",
        "node --listen 127.0.0.1:0 --memory --join $BIZURFS_PEERS",
    ] {
        let line = format!("bizurfs {line} --secret-file red-team.key");
        refused(as_user(cluster, &line), &["credential"]);
    }
    let trespass = "mkdir empty; bizurfs mount empty --volume blue --secret-file red-team.key";
    refused(as_user(cluster, trespass), &["red", "blue"]);

    cluster.client_shell("bizurfs snapshot create s --volume red").success();
    let snapshots = "ls mnt/red-guest/.snapshots/s mnt/blue/.snapshots";
    assert_eq!(
        as_user(cluster, snapshots).success(),
        "mnt/blue/.snapshots:\n\nmnt/red-guest/.snapshots/s:\nred\n"
    );

    cluster.client_shell(&recipe("Revoking")).success();
    assert!(as_user(cluster, "cat mnt/red-guest/red").failure().contains("Permission denied"));
    refused(as_user(cluster, "bizurfs mount empty --secret-file red-guest.key"), &["revoked"]);
    assert_eq!(
        as_user(cluster, "head -qn1 mnt/red/red mnt/blue-guest/blue").success(),
        "red\nblue\n"
    );
    cluster.client_shell("bizurfs fsck --volume red; bizurfs fsck --volume blue").success();
    assert_eq!(cluster.fsck()["files"], 1);
    cluster.client_shell("for mount in mnt/*; do bizurfs umount $mount; done").success();
}

#[test]
fn only_an_unused_volume_is_deleted() {
    require_mounts!();
    let cluster = &Cluster::start(1);
    let bizurfs = |line: &str| cluster.run(&Vec::from_iter(line.split(' ')));
    refused(bizurfs("fsck --volume red"), &["no volume \"red\""]);
    refused(bizurfs("volume delete default"), &["default"]);
    bizurfs("volume create red").success();
    refused(bizurfs("volume create red"), &["already"]);
    bizurfs("access grant member --volume red --out member.key").success();
    let mount = cluster.mount_args("red", &["-o", "volume=red"]);
    fs::write(mount.join("file"), vec![7; 1 << 20]).unwrap();
    refused(bizurfs("volume delete red"), &["in use", mount.path().to_str().unwrap()]);
    mount.unmount();
    refused(bizurfs("volume delete red"), &["not empty"]);

    bizurfs("backup target --volume red").success();
    mount.remount();
    fs::remove_file(mount.join("file")).unwrap();
    mount.unmount();
    bizurfs("volume delete red").success();
    assert_eq!(bizurfs("volume list --json").json()["volumes"].as_array().unwrap().len(), 1);
    bizurfs("volume create red").success();
    refused(bizurfs("quota show --secret-file member.key"), &["deleted"]);
    bizurfs("restore target --volume red").success();
    mount.remount();
    assert!(fs::read(mount.join("file")).unwrap() == vec![7; 1 << 20]);
}

#[test]
fn the_secret_is_changed_under_running_mounts() {
    require_mounts!();
    let cluster = &Cluster::start(3);
    cluster
        .client_shell(
            "for name in kept lapsed; do bizurfs access grant $name --out $name.key; done",
        )
        .success();
    fs::copy(cluster.secret_file(), cluster.path("old secret")).unwrap();
    let mounts =
        [cluster.mount("owner"), cluster.mount_args("guest", &["--secret-file", "kept.key"])];
    for step in 1..=3 {
        assert!(cluster.run(&["secret", "--rotate"]).success().contains(&format!("Step {step}")));
        if step == 1 {
            let before = fs::read(cluster.secret_file()).unwrap();
            refused(cluster.run(&["secret", "--rotate"]), &["was kept"]);
            assert_eq!(fs::read(cluster.secret_file()).unwrap(), before);
            refused(cluster.run(&["access", "renew", "kept", "--out", "early.key"]), &["step 2"]);
        }
        for node in 0..3 {
            assert!(cluster.node(node).stop().success());
            cluster.start_node(node);
            cluster.wait_healthy();
            fs::write(mounts[node % 2].join("file"), format!("{step} {node}")).unwrap();
            let read = fs::read_to_string(mounts[1 - node % 2].join("file")).unwrap();
            assert_eq!(read, format!("{step} {node}"));
        }
        if step == 2 {
            cluster
                .client_shell("bizurfs access renew kept --out new.key; mv new.key kept.key")
                .success();
            mounts.iter().for_each(|mount| mount.process().wait_for_line("is used from now on"));
        }
    }
    for stale in ["old secret", "lapsed.key"] {
        refused(cluster.run(&["quota", "show", "--secret-file", stale]), &["secret"]);
    }
}
