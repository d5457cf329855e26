//! Objects that only a snapshot needs.

use std::fs;

use bizurfs_tests::{random_bytes, refused, require_mounts, run, wait_until, with_checksums};

use super::{STORE, Setup};
use crate::snapshots::{FILE_BYTES, leave_a_file_to};

#[test]
fn objects_and_their_store_stay_until_their_last_snapshot_is_deleted() {
    require_mounts!();
    let Some(setup) = Setup::start() else { return };
    let cluster = &setup.cluster;
    cluster.run(&["contents", STORE]).success();
    let mount = cluster.mount("a");
    cluster.run(&["snapshot", "create", "empty"]).success();
    leave_a_file_to(&["one", "two"], cluster, &mount);
    mount.unmount();
    cluster.run(&["contents", "cluster"]).success();
    let forget = || cluster.run(&["contents", "forget", STORE]);
    refused(forget(), &[r#"contents there: "one", "two""#]);

    cluster.run(&["snapshot", "delete", "two"]).success();
    assert_eq!(cluster.fsck()["stored_bytes"], with_checksums(FILE_BYTES));
    assert_eq!(setup.objects().len(), 2);

    cluster.run(&["snapshot", "delete", "one"]).success();
    assert!(setup.objects().is_empty());
    forget().success();
    cluster.fsck();
}

#[test]
fn a_mount_deletes_the_objects_that_the_command_could_not_reach() {
    require_mounts!();
    let Some(setup) = Setup::start() else { return };
    let cluster = &setup.cluster;
    cluster.run(&["contents", STORE]).success();
    let mount = cluster.mount("a");
    leave_a_file_to(&["one"], cluster, &mount);
    mount.unmount();

    let mut delete = cluster.client_command(&["snapshot", "delete", "one"]);
    let outcome = run(delete.env("AWS_SECRET_ACCESS_KEY", "wrong"));
    assert!(outcome.stderr.contains("mounts will do the rest"), "{outcome}");
    outcome.success();
    assert_eq!(setup.objects().len(), 2);

    mount.remount();
    wait_until("the objects to go", || setup.objects().is_empty());
    cluster.fsck();
}

#[test]
fn a_snapshot_is_read_from_a_store_that_is_no_longer_chosen() {
    require_mounts!();
    let Some(setup) = Setup::start() else { return };
    let cluster = &setup.cluster;
    cluster.run(&["contents", STORE]).success();
    leave_a_file_to(&["one"], cluster, &cluster.mount("a"));
    cluster.run(&["contents", "cluster"]).success();
    let mount = cluster.mount("b");
    assert!(fs::read(mount.join(".snapshots/one/removed")).unwrap() == random_bytes(1, FILE_BYTES));
}
