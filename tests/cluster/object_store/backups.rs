//! Backups to S3, of a filesystem whose contents are there too.

use std::fs;

use bizurfs_tests::require_mounts;

use super::{STORE, Setup};
use crate::backups::back_up_lose_and_restore;

#[test]
fn a_busy_cluster_is_backed_up_to_s3_lost_with_its_contents_and_restored() {
    require_mounts!();
    let Some(setup) = Setup::start() else { return };
    let cluster = &setup.cluster;
    cluster.directory("s3/safe");
    cluster.run(&["contents", STORE]).success();

    back_up_lose_and_restore(cluster, "s3://safe/bz", || {
        setup.objects().into_iter().for_each(|object| fs::remove_file(object).unwrap());
        cluster.run(&["contents", STORE]).success();
    });

    assert!(!setup.objects().is_empty());
}
