//! Backups and restores that are killed or frozen, or that meet another.

use std::pin::pin;

use futures_util::join;

use super::*;

impl Cluster {
    pub(super) async fn delete_all_under(&self, prefix: bizur::Key) {
        let mut entries = records::scan_all(&self.admin, prefix);
        while let Some(entry) = entries.try_next().await.unwrap() {
            self.admin.delete(entry.key).await.unwrap();
        }
    }

    /// Spares the next run its seconds of waiting for a sign of life.
    async fn revoke_claims(&self) {
        self.delete_all_under(keys::claims()).await;
    }
}

async fn assert_all_whole(target: &MemoryTarget) {
    let backups = list_backups(target).await.unwrap();
    assert!(!backups.is_empty());
    for backup in backups {
        check_backup(target, Some(&backup.name), &|event| println!("{event:?}")).await.unwrap();
    }
}

#[tokio::test]
async fn a_backup_may_be_killed_or_lose_power_at_any_step() {
    let (cluster, target) = (Cluster::start().await, MemoryTarget::default());
    let fs = cluster.mount().await;
    fs.make_file(ROOT, "file", &pattern(CHUNK)).await;
    cluster.back_up(&target).await;
    for step in 0.. {
        fs.overwrite("file", 0, &[step as u8; CHUNK]).await;
        let way = target.freezing_at(move |_, calls| calls == step);
        if let Some(finished) = way.run_until_frozen(cluster.try_back_up(&way, keeping(1))).await {
            finished.unwrap();
            assert!(step > 10);
            break;
        }
        assert_all_whole(&target).await;
        assert_all_whole(&target.after_power_cut()).await;

        cluster.revoke_claims().await;
        cluster.try_back_up(&target, keeping(1)).await.unwrap();
        let counts =
            ["/manifests/", "/blobs/", "/markers/", "partial"].map(|it| target.names(it).len());
        assert_eq!((counts, cluster.snapshot_count().await), ([1, 1, 0, 0], 0), "step {step}");
    }
    assert_eq!(latest_tree_in(&target).await, fs.tree().await);
}

#[tokio::test]
async fn the_next_backup_takes_over_from_a_killed_one_and_keeps_its_blobs() {
    let (cluster, fs, target) = varied_filesystem().await;
    let way = target.freezing_at(|call, _| call == "sync");
    assert!(way.run_until_frozen(cluster.back_up(&way)).await.is_none());
    assert_eq!(cluster.snapshot_count().await, 1);

    let way = target.freezing_at(|call, _| call.starts_with("put") && call.contains("/blobs/"));
    let report = way.run_until_frozen(cluster.back_up(&way)).await.unwrap();

    assert!(report.backup.name.ends_with("-2"), "the other might yet write number 1");
    assert_eq!((cluster.snapshot_count().await, target.names("/pages/").len()), (0, 2));
    assert_eq!(latest_tree_in(&target).await, fs.tree().await);
}

#[tokio::test]
async fn an_interrupt_or_else_a_mount_deletes_the_snapshot() {
    let (cluster, fs, target) = varied_filesystem().await;
    let way = target.freezing_at(|call, _| call == "sync");
    let interruption = async { _ = way.run_until_frozen(pending::<()>()).await };
    assert_says(
        back_up(&cluster.admin, &way, keeping(1), &|_| {}, interruption).await,
        "interrupted",
    );
    assert_eq!(cluster.snapshot_count().await, 0);

    let way = target.freezing_at(|call, _| call == "sync");
    assert!(way.run_until_frozen(cluster.back_up(&way)).await.is_none());
    cluster.revoke_claims().await;
    fs.shutdown().await.unwrap();
    assert_eq!(cluster.snapshot_count().await, 1);
    let _alone =
        cluster.mount_with(Tuning { eviction: Duration::from_millis(5), ..tuning() }).await;
    eventually("the snapshot to go", async || cluster.snapshot_count().await == 0).await;
}

#[tokio::test]
async fn a_second_backup_waits_for_the_first() {
    let (cluster, fs, target) = varied_filesystem().await;
    let (way, notices) = (target.freezing_at(|call, _| call == "sync"), Notices::default());
    let second = async {
        way.run_until_frozen(pending::<()>()).await;
        back_up(&cluster.admin, &target, keeping(1), &|it| notices.note(it), pending()).await
    };
    let thaw = async {
        eventually("the wait", async || notices.mention("waiting for it")).await;
        assert!(target.names("/manifests/").iter().all(|name| name.ends_with("partial")));
        way.thaw();
    };

    let (first, second, ()) = join!(cluster.back_up(&way), second, thaw);

    assert_eq!(second.unwrap().pruned, [first.backup.name]);
    assert_eq!(latest_tree_in(&target).await, fs.tree().await);
}

#[tokio::test]
async fn a_frozen_backup_that_wakes_does_no_harm_to_its_successors() {
    let (cluster, fs, target) = varied_filesystem().await;
    cluster.back_up(&target).await;
    for (verb, part) in [("put", "/manifests/"), ("delete", "/manifests/"), ("get", "-index-")] {
        fs.overwrite("large", 0, &[verb.len() as u8; CHUNK]).await;
        // The index is read for the second time when blobs are marked, after the third sync.
        let syncs = std::sync::atomic::AtomicUsize::new(0);
        let way = target.freezing_at(move |call, _| {
            let syncs =
                syncs.fetch_add((call == "sync").into(), std::sync::atomic::Ordering::Relaxed);
            call.starts_with(verb) && call.contains(part) && (verb != "get" || syncs == 3)
        });
        let mut frozen = pin!(cluster.try_back_up(&way, keeping(1)));
        assert!(way.run_until_frozen(&mut frozen).await.is_none());
        cluster.revoke_claims().await;
        fs.overwrite("large", CHUNK, &[verb.len() as u8; CHUNK]).await;
        let successor = cluster.try_back_up(&target, keeping(1)).await.unwrap();

        way.thaw();
        assert_says(frozen.await, "taken for dead");

        assert_eq!(list_backups(&target).await.unwrap(), [successor.backup], "{verb}");
        assert_all_whole(&target).await;
    }
}

#[tokio::test]
async fn a_killed_restore_is_run_again_with_the_same_backup_or_another() {
    let (cluster, fs, target) = varied_filesystem().await;
    let (first, first_tree) = (cluster.back_up(&target).await, fs.tree().await);
    fs.unlink(ROOT, b"large").await.unwrap();
    let (second, second_tree) = (cluster.back_up(&target).await, fs.tree().await);
    for (again, tree) in [(&first, first_tree), (&second, second_tree)] {
        let new = Cluster::start().await;
        let way = target.freezing_at(|call, _| call.contains("-index-"));
        assert!(way.run_until_frozen(new.restore(&way, named(&first))).await.is_none());
        assert_says(fsck(&new.admin, FsckOptions::default(), &|_| {}).await, "is being restored");
        new.revoke_claims().await;

        // With the same backup, the blobs that have arrived are not read again.
        let is_same = *again == first;
        let way = target.freezing_at(move |call, _| is_same && call.contains("/blobs/"));
        way.run_until_frozen(new.restore(&way, named(again))).await.unwrap().unwrap();

        assert_eq!(new.restored_tree().await, tree);
    }
}

#[tokio::test]
async fn a_restore_excludes_another_and_outlives_the_pruning_of_its_backup() {
    let (cluster, fs, target) = varied_filesystem().await;
    cluster.back_up(&target).await;
    let (new, way) =
        (Cluster::start().await, target.freezing_at(|call, _| call.contains("/blobs/")));
    let meanwhile = async {
        way.run_until_frozen(pending::<()>()).await;
        assert_says(new.restore(&target, RestoreOptions::default()).await, "another restore");
        fs.overwrite("large", 0, &[7; CHUNK]).await;
        let later = cluster.try_back_up(&target, keeping(1)).await.unwrap();
        way.thaw();
        later.backup
    };

    let (restored, later) = join!(new.restore(&way, RestoreOptions::default()), meanwhile);

    assert_eq!(restored.unwrap(), later);
    assert_eq!(new.restored_tree().await, fs.tree().await);
}
