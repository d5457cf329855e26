//! Quotas are set, changed and removed under the programs' feet, and some of that is cut short.

use std::collections::BTreeMap;
use std::time::Duration;

use bizur::Client;
use fsmeta::{Error, Ino, Quota};
use parking_lot::Mutex;

use super::Sighting;
use super::crew::Pace;
use super::open_file::Locking;
use super::program::{Mix, Rumours};
use crate::chance::pick;
use crate::check::fs::Kind;

pub(super) async fn keep_changing(
    client: &Client,
    rumours: &Mutex<Rumours>,
    mix: Mix,
    mut pace: Pace,
) {
    // Only a write that succeeds shows how long its lock was held. The checker drowns without that.
    let may_refuse_writes = mix.locks == 0 || matches!(mix.locking, Locking::Ranges);
    while pace.next().await {
        let directory = Ino(pick(&mut pace.rng, &rumours.lock().inodes()));
        let mut limits = Quota::default();
        limits.bytes = pick(&mut pace.rng, &[None, None, Some(300)]).filter(|_| may_refuse_writes);
        limits.files = pick(&mut pace.rng, &[None, None, Some(5)]);
        let removes = pace.rng.u8(..3) == 0;
        let change = async {
            match removes {
                true => fsmeta::remove_quota(client, directory, &|_| {}).await,
                false => fsmeta::set_quota(client, directory, limits, &|_| {}).await,
            }
        };
        let result = pace.perhaps_abandon(Duration::from_millis(100), change).await;
        pace.judge_many(match result.unwrap_or(Ok(())) {
            Ok(()) | Err(Error::NotFound | Error::NotADirectory | Error::Declined(_)) => Ok(()),
            Err(Error::NoSpace) => Err(bizur::Error::NoSpace),
            // Unlike a write's unknown outcome, this costs the checker nothing.
            Err(Error::Cluster(bizur::Error::Unknown)) if !pace.is_patient() => {
                Err(bizur::Error::Unavailable)
            }
            Err(Error::Cluster(error)) => Err(error),
            Err(error) => panic!("a quota cannot be changed: {error:?}"),
        });
        for _ in 0..3 {
            pace.think().await;
        }
    }
}

/// fsck compares the counters with the inodes. This compares the inodes with the tree.
pub(super) async fn audit(client: Client, tree: Vec<Sighting>) -> Result<(), Error> {
    for report in fsmeta::quotas(&client).await?.into_iter().filter(|it| !it.is_complete) {
        match fsmeta::set_quota(&client, report.directory, report.quota, &|_| {}).await {
            // Another may be moved beneath one that is being removed.
            Err(Error::Declined(_)) => {
                _ = fsmeta::remove_quota(&client, report.directory, &|_| {}).await
            }
            other => other?,
        }
    }
    let reports = fsmeta::quotas(&client).await?;
    assert!(reports.iter().all(|it| it.is_complete), "{reports:?}");
    let mut above = BTreeMap::from_iter(reports.iter().map(|it| (it.directory.0, it.directory)));
    for Sighting { parent, stat, .. } in tree.iter().filter(|it| it.stat.kind == Kind::Directory) {
        if let Some(&quota) = above.get(parent).filter(|_| *parent != stat.ino) {
            assert_eq!(above.insert(stat.ino, quota), None, "quotas are nested");
        }
        let found = fsmeta::quota_of(&client, Ino(stat.ino)).await?.map(|it| it.directory);
        assert_eq!(found.as_ref(), above.get(&stat.ino), "the quota of directory {}", stat.ino);
    }
    Ok(())
}
