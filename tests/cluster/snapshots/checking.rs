//! fsck on blobs that only snapshots have.

use std::fs;

use bizurfs_tests::{Cluster, files_under, refused, require_mounts, wait_until};

use super::leave_a_file_to;

#[test]
fn fsck_mends_a_copy_that_only_snapshots_need_and_names_them_when_it_is_lost() {
    require_mounts!();
    let cluster = Cluster::start(3);
    wait_until("the first scrub, which would mend the blobs, to be over", || {
        let nodes = &cluster.status()["nodes"];
        (0..3).all(|node| nodes[node]["scrub"]["age_seconds"].is_u64())
    });
    let mount = cluster.mount("a");
    cluster.run(&["snapshot", "create", "unharmed"]).success();
    leave_a_file_to(&["one", "two"], &cluster, &mount);
    mount.unmount();
    let blobs = |node| files_under(&cluster.data(node).join("blobs"));
    wait_until("all copies", || (0..3).all(|node| blobs(node).len() == 2));
    let spoil_first_blob = |node| fs::write(&blobs(node)[0], "rotten").unwrap();
    let only_problem = |arguments: &[&str]| {
        let report = cluster.run(arguments).json();
        let [problem] = &report["problems"].as_array().unwrap()[..] else { panic!("{report}") };
        let description = problem["description"].as_str().unwrap();
        assert!(description.starts_with(r#"in snapshot "one" and "two": chunk"#), "{problem}");
        (problem["kind"].as_str().unwrap().to_owned(), problem["repaired"] == true)
    };
    cluster.fsck();

    spoil_first_blob(0);
    assert_eq!(only_problem(&["fsck", "--json", "--repair"]), ("damaged_copy".into(), true));
    assert!(fs::read(&blobs(0)[0]).unwrap() == fs::read(&blobs(1)[0]).unwrap());

    (0..3).for_each(spoil_first_blob);
    assert_eq!(only_problem(&["fsck", "--json", "--repair"]), ("lost_blob".into(), false));
    refused(cluster.run(&["fsck"]), &["1 problem", "Only snapshots are damaged"]);
    cluster.run(&["fsck", "--no-snapshots"]).success();

    for name in ["one", "two"] {
        cluster.run(&["snapshot", "delete", name]).success();
    }
    assert_eq!(cluster.fsck()["stored_bytes"], 0);
}
