//! Snapshots, ACLs and quotas beside nodes and mounts of the release, which know nothing of them.

use std::fs;

use bizurfs_tests::{Cluster, binary, random_bytes, refused, wait_until};

use crate::programs::{found_with_release, release, upgrade};

const NODES: usize = 3;

pub fn meet_a_snapshot() {
    let cluster = Cluster::builder(NODES).prepare();
    found_with_release(&cluster);
    cluster.install("old", &release());
    let old = cluster.mount_args("old", &["--timeout", "5"]);
    let contents = random_bytes(1, 3 << 20);
    fs::write(old.join("file"), &contents).unwrap();
    let commands = [["snapshot", "create", "first"], ["snapshot", "schedule", "--daily=1"]];
    let forced = |command: &[&str]| cluster.run(&[command, &["--force"]].concat());
    let assert_nothing_changed = |step: &str| {
        let snapshots = &cluster.status()["snapshots"];
        assert!(snapshots["count"] == 0 && snapshots["schedule"]["daily"] == 0, "{snapshots}");
        fs::write(old.join(step), "the old mount still works").unwrap();
    };

    for index in 0..NODES {
        for command in &commands {
            refused(cluster.run(command), &["upgrade"]);
            refused(forced(command), &["pgrade"]);
        }
        assert_nothing_changed(&index.to_string());
        upgrade(&cluster, index);
    }
    wait_until("the level to rise", || cluster.status()["protocol_level"].as_u64() > Some(1));
    for command in &commands {
        refused(cluster.run(command), &[old.path().to_str().unwrap(), "0.1.0", "--force"]);
    }
    assert_nothing_changed("upgraded");

    forced(&commands[0]).success();

    fs::remove_file(old.join("file")).unwrap_err();
    old.process().wait_for_line("pgrade");
    cluster.run(&["snapshot", "create", "second"]).success();
    old.kill();
    cluster.install("old", binary());
    old.remount();
    assert!(fs::read(old.join("file")).unwrap() == contents);
    cluster.fsck();
}

pub fn meet_acls_and_quotas() {
    let cluster = Cluster::builder(NODES).prepare();
    found_with_release(&cluster);
    cluster.install("old", &release());
    let _mounts = ["old", "new"].map(|name| cluster.mount_args(name, &["-o", "allow_other"]));
    refused(cluster.run(&["volume", "create", "red"]), &["upgrade"]);
    let script = "mkdir new/team; echo text | tee new/denied new/team/file new/plain
        cat old/denied old/team/file; setfacl -m u:nobody:- new/denied; bizurfs quota set new/team --files 9";
    cluster.shell(script).success();
    for script in ["cat old/denied", "cat old/team/file", "touch old/team/more", "rm old/denied"] {
        assert!(cluster.shell(script).failure().contains("Input/output error"), "{script}");
    }
    let script = "ls old; stat -c %r old/plain; echo more >> old/plain
        setfacl -b new/denied; bizurfs quota remove new/team > /dev/null; cat old/denied old/team/file";
    assert_eq!(cluster.shell(script).success(), "denied\nplain\nteam\n0\ntext\ntext\n");
    cluster.fsck();
}
