//! `bizurfs snapshot`, and what `status` says of snapshots.

use std::fs;
use std::time::UNIX_EPOCH;

use bizur::limits::SNAPSHOTS;
use bizurfs_tests::{
    Cluster, Sandbox, files_under, full_size, random_bytes, refused, require_mounts, run, wait_for,
    wait_until,
};
use serde_json::json;

use super::{FILE_BYTES, block_on, list, names, wait_until_held};

#[test]
fn each_snapshot_is_listed_with_the_space_that_deleting_the_oldest_gives_back() {
    require_mounts!();
    let cluster = Cluster::start(1);
    let mount = cluster.mount("a");
    let snapshot = |arguments: &[&str]| cluster.run(&[&["snapshot"], arguments].concat()).success();
    assert_eq!(snapshot(&["list"]), "No snapshots.\n");
    assert!(cluster.run(&["status"]).success().contains("No snapshots. No schedule."));
    let began = UNIX_EPOCH.elapsed().unwrap().as_secs();

    fs::write(mount.join("only in the first"), random_bytes(1, FILE_BYTES)).unwrap();
    fs::write(mount.join("in both"), random_bytes(2, 2 * FILE_BYTES)).unwrap();
    assert!(snapshot(&["create", "older"]).contains("/.snapshots/older"));
    fs::remove_file(mount.join("only in the first")).unwrap();
    wait_until_held(&cluster, FILE_BYTES);
    snapshot(&["create", "newer"]);
    fs::remove_file(mount.join("in both")).unwrap();
    wait_until_held(&cluster, 3 * FILE_BYTES);
    mount.unmount();

    let listed = list(&cluster);
    let mebibytes = Vec::from_iter(listed.iter().map(|it| it["bytes"].as_u64().unwrap() >> 20));
    assert_eq!(names(&cluster), ["older", "newer"]);
    assert_eq!(mebibytes, [2, 4]);
    assert!(listed[0]["created"].as_u64().unwrap() >= began && listed[0]["period"].is_null());
    let table = snapshot(&["list"]);
    assert!(table.lines().last().unwrap().starts_with("2 snapshots"), "{table}");
    assert!(cluster.run(&["status"]).success().contains("2 snapshots; the latest is newer, of 2"));
    assert_eq!(cluster.status()["snapshots"]["latest"]["name"], "newer");

    for (name, blobs_left) in [("older", 4), ("newer", 0)] {
        snapshot(&["delete", name]);
        assert_eq!(cluster.fsck()["stored_bytes"].as_u64().unwrap() >> 20, blobs_left as u64);
        let blobs = || files_under(&cluster.data(0).join("blobs")).len();
        wait_until("the blobs to leave the disk", || blobs() == blobs_left);
    }
    assert_eq!(names(&cluster), [""; 0]);
}

#[test]
fn a_bad_request_gets_its_reason_and_changes_nothing() {
    let cluster = Cluster::start(1);
    let create = |name: &str| cluster.run(&["snapshot", "create", "--", name]);
    create("taken").success();
    let before = list(&cluster);

    refused(create("taken"), &["\"taken\"", "exists"]);
    for name in ["", "..", "-f", "a/b", "a b", "é", "a\n\x1b[2J", &"n".repeat(129)] {
        refused(create(name), &[&format!("{name:?}"), "letters"]);
    }
    refused(create("daily-2026-01-01"), &["schedule"]);
    refused(cluster.run(&["snapshot", "delete", "other"]), &["no snapshot \"other\""]);
    for count in ["-1", "many", "70000"] {
        refused(cluster.run(&["snapshot", "schedule", &format!("--daily={count}")]), &["--daily"]);
    }

    assert_eq!(list(&cluster), before);
    assert_eq!(cluster.run(&["snapshot", "schedule"]).success(), "No schedule.\n");
}

#[test]
fn no_snapshot_is_taken_while_a_shard_is_down() {
    let cluster = Cluster::builder(2).replicas(1).start();
    cluster.run(&["snapshot", "create", "before"]).success();
    let create = || cluster.run(&["snapshot", "create", "during", "--timeout", "1"]);
    let listed_without = |node| {
        cluster.node(node).kill();
        let listing = cluster.run(&["snapshot", "list", "--json", "--timeout", "1"]);
        let error = create().failure();
        assert!(
            ["shard", "majority", "cannot reach"].iter().any(|it| error.contains(it)),
            "{error}"
        );
        cluster.start_node(node);
        cluster.wait_healthy();
        (listing.code == Some(0)).then(|| listing.json()["snapshots"][0].clone())
    };

    // One of them has the list of snapshots, and the other only shards that are needed.
    let listed = wait_for("a list", || listed_without(0).or(listed_without(1)));

    assert!(listed["name"] == "before" && listed["bytes"].is_null(), "{listed}");
    assert_eq!(names(&cluster), ["before"]);
    cluster.run(&["snapshot", "create", "during"]).success();
}

#[test]
fn one_snapshot_too_many_is_refused() {
    let cluster = Cluster::builder(1).memory().start();
    refused(cluster.run(&["snapshot", "schedule", "--hourly=1000", "--daily=25"]), &["1024"]);
    assert_eq!(cluster.run(&["snapshot", "schedule"]).success(), "No schedule.\n");
    // Taking them all is slow.
    if !full_size() {
        return;
    }
    block_on(async {
        let client = cluster.connect(fsmeta::KEYSPACE).await;
        for number in 0..SNAPSHOTS {
            fsmeta::create_snapshot(&client, &number.to_string()).await.unwrap();
        }
    });

    refused(cluster.run(&["snapshot", "create", "more"]), &["snapshots", "limit of 1024"]);

    assert_eq!(names(&cluster).len(), SNAPSHOTS);
    cluster.run(&["snapshot", "delete", "0"]).success();
    cluster.run(&["snapshot", "create", "more"]).success();
}

#[test]
fn the_nodes_take_each_scheduled_snapshot_once_whichever_of_them_dies() {
    let cluster = Cluster::start(3);
    let schedule = |flags: &[&str]| cluster.run(&[&["snapshot", "schedule"], flags].concat());
    cluster.wait_for_status("protocol 2");

    // Each node dies in turn, so one of them ran the schedule. Each period begins while one is dead.
    for (node, period) in ["weekly", "daily", "hourly"].into_iter().enumerate() {
        cluster.node(node).kill();
        schedule(&[&format!("--{period}={}", node + 2)]).success();
        wait_until("its first snapshot", || list(&cluster).iter().any(|it| it["period"] == period));
        cluster.start_node(node);
        cluster.wait_healthy();
    }

    // A period may have ended meanwhile, but none has two.
    let listed = list(&cluster);
    let mut periods = Vec::from_iter(listed.iter().map(|snapshot| {
        let (period, created) = (&snapshot["period"], snapshot["created"].as_u64().unwrap());
        let seconds = if period == "hourly" { 3600 } else { 24 * 3600 };
        (period.to_string(), created / seconds)
    }));
    periods.sort();
    periods.dedup();
    assert_eq!(periods.len(), listed.len(), "{listed:?}");
    assert_eq!(schedule(&[]).success(), "The schedule keeps 4 hourly, 3 daily, 2 weekly.\n");
    assert_eq!(schedule(&["--daily=0"]).success(), "The schedule keeps 4 hourly, 2 weekly.\n");
    let status = &cluster.status()["snapshots"];
    assert_eq!(status["schedule"], json!({ "hourly": 4, "daily": 0, "weekly": 2 }));
    assert_eq!(status["overdue"], json!([]));
}

#[test]
fn a_local_filesystem_has_snapshots_too() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let local = |arguments: &[&str]| run(sandbox.bizurfs(arguments).args(["--data", "local"]));
    let mount = sandbox.mount("a", &["--data", "local"]);
    fs::write(mount.join("file"), random_bytes(1, FILE_BYTES)).unwrap();
    refused(local(&["snapshot", "create", "first"]), &["local"]);
    mount.unmount();

    local(&["snapshot", "create", "first"]).success();
    mount.remount();
    fs::File::create(mount.join("file")).unwrap();
    mount.unmount();

    assert_eq!(local(&["snapshot", "list", "--json"]).json()["snapshots"][0]["name"], "first");
    let stored = || local(&["fsck", "--json"]).json()["stored_bytes"].as_u64().unwrap();
    assert!(stored() >= FILE_BYTES as u64);
    local(&["snapshot", "delete", "first"]).success();
    assert_eq!(stored(), 0);
}
