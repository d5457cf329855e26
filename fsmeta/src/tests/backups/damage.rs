//! Objects that are missing or damaged, in the target and in the filesystem.

use super::*;

#[tokio::test]
async fn a_restore_names_every_bad_object_and_keeps_mounts_out_until_they_are_back() {
    let (cluster, fs, target) = varied_filesystem().await;
    cluster.back_up(&target).await;
    let first_run = target.names("/pages/");
    fs.unlink(fs.resolve("d/inner").await, b"sparse").await.unwrap();
    let (report, intact) = (cluster.back_up(&target).await, target.objects.lock().clone());
    let page = target.names("-records-").into_iter().find(|it| !first_run.contains(it)).unwrap();
    let large = target.names(&format!("/{:x}-", fs.resolve("large").await.0));
    let (index, missing, flipped) = (&target.names("-index-")[0], &large[0], &large[1]);
    target.objects.lock().remove(missing);
    [flipped, &page, index].into_iter().for_each(|name| target.flip_a_bit(name));
    let mut expected = [flipped, &page, index].map(|name| format!("{name} is damaged")).to_vec();
    expected.push(format!("{missing} is missing"));

    let (new, checked, restored) = (Cluster::start().await, Notices::default(), Notices::default());
    assert_says(check_backup(&target, None, &|it| checked.note(it)).await, "has 4 missing");
    assert_says(
        restore(&new.admin, &target, named(&report), &|it| restored.note(it)).await,
        "has 3",
    );
    assert!(expected.iter().all(|line| checked.mention(line) && restored.mention(line)));
    let mounting = Filesystem::mount(new.admin.clone(), Options::default()).await;
    assert_says(mounting.map(drop), "is being restored");

    // The deleted file showed through the bad page, and must not stay.
    *target.objects.lock() = intact;
    new.restore(&target, named(&report)).await.unwrap();
    assert_eq!(new.restored_tree().await, fs.tree().await);

    target.flip_a_bit(flipped);
    let partial = Cluster::start().await;
    partial.restore(&target, RestoreOptions { partial: true, ..named(&report) }).await.unwrap();
    let problems = partial.fsck(false).await.problems;
    assert_eq!(Vec::from_iter(problems.iter().map(|it| it.kind)), [ProblemKind::LostBlob]);
}

#[tokio::test]
async fn a_backup_does_not_rely_on_what_it_can_see_is_bad() {
    let (cluster, fs, target) = varied_filesystem().await;
    cluster.back_up(&target).await;
    let remove = |name: &str| _ = target.objects.lock().remove(name);
    let shorten = |name: &str| target.objects.lock().get_mut(name).unwrap().truncate(3);
    let flip = |name: &str| target.flip_a_bit(name);
    let blows = [
        ("/blobs/", &remove as &dyn Fn(&str), false),
        ("/blobs/", &shorten, false),
        ("-records-", &remove, false),
        ("-records-", &shorten, false),
        ("-index-", &flip, false),
        ("/manifests/", &flip, false),
        ("/blobs/", &flip, true),
        ("-records-", &flip, true),
    ];
    for (part, blow, full) in blows {
        blow(&target.names(part)[0]);
        assert_says(check_backup(&target, None, &|_| {}).await, "damaged");
        cluster.try_back_up(&target, BackupOptions { full, ..keeping(1) }).await.unwrap();
        check_backup(&target, None, &|_| {}).await.unwrap();
        assert_eq!(target.names("/pages/").len(), 2);
    }
    assert_eq!(latest_tree_in(&target).await, fs.tree().await);
}

#[tokio::test]
async fn nothing_is_swept_while_damage_hides_what_a_kept_backup_needs() {
    let (cluster, fs, target) = varied_filesystem().await;
    cluster.back_up(&target).await;
    let (kept, tree) = (cluster.back_up(&target).await, fs.tree().await);
    target.flip_a_bit(&target.names("-index-")[0]);
    fs.unlink(ROOT, b"large").await.unwrap();

    assert_eq!(cluster.try_back_up(&target, keeping(2)).await.unwrap().pruned.len(), 1);

    assert_eq!(tree_in(&target, named(&kept)).await, tree);
    cluster.try_back_up(&target, keeping(2)).await.unwrap();
    assert_eq!((target.names("/blobs/").len(), target.names("/markers/").len()), (1, 0));
}

#[tokio::test]
async fn a_blob_that_the_filesystem_has_lost_is_named_and_stops_only_the_pruning() {
    let (cluster, fs, target) = varied_filesystem().await;
    cluster.back_up(&target).await;
    let ino = fs.make_file(ROOT, "lost", &pattern(CHUNK)).await;
    let blobs = cluster.blobs().list(|blob| blob.ino == ino).await.unwrap();
    cluster.blobs().delete_all(Vec::from_iter(blobs)).await.unwrap();

    let notices = Notices::default();
    let report =
        back_up(&cluster.admin, &target, keeping(1), &|it| notices.note(it), pending()).await;

    assert!(notices.mention(&format!("chunk 0 of inode {ino} cannot be read")));
    assert_eq!(report.unwrap().lost_blobs, 1);
    assert_eq!(list_backups(&target).await.unwrap().len(), 2);
}

#[tokio::test]
async fn versions_are_not_compared_with_a_backup_that_the_cluster_does_not_remember() {
    let (cluster, _fs, target) = varied_filesystem().await;
    cluster.back_up(&target).await;
    // As if the nodes' data had been put back from an earlier copy.
    cluster.delete_all_under(keys::receipts()).await;

    cluster.back_up(&target).await;

    assert_eq!(target.names("-records-").len(), 2);
}
