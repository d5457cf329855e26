//! What counts against a quota, and what it refuses.

use bizur::Transaction;

use super::*;
use crate::layout::keys;

impl Cluster {
    pub(super) async fn limit(&self, directory: Ino, bytes: u64, files: u64) -> Result<()> {
        let limits = Quota { bytes: Some(bytes), files: Some(files) };
        set_quota(&self.admin, directory, limits, &|_| {}).await
    }

    /// Bytes and files.
    pub(super) async fn used(&self, directory: Ino) -> (u64, u64) {
        let report = quota_of(&self.admin, directory).await.unwrap().unwrap();
        (report.used_bytes, report.used_files)
    }
}

/// The mount moves nothing into the totals, so they are right only if pending usage is counted.
async fn limited(bytes: u64, files: u64) -> (Cluster, Filesystem, Ino) {
    let cluster = Cluster::start().await;
    let fs = cluster.mount_with(frozen()).await;
    let team = fs.make_directory(ROOT, "team").await;
    cluster.limit(team, bytes, files).await.unwrap();
    (cluster, fs, team)
}

async fn write(fs: &Filesystem, handle: Handle, offset: u64, len: usize) -> Result<()> {
    fs.write(handle, offset, pattern(len).into(), WriteMode::default()).await.map(drop)
}

#[tokio::test]
async fn usage_follows_each_change_at_once() {
    let (cluster, fs, team) = limited(10_000, 10).await;
    let inner = fs.make_directory(team, "inner").await;
    let file = fs.make_file(inner, "file", &pattern(700)).await;
    fs.link(file, team, b"again").await.unwrap();
    fs.symlink(team, b"soft", b"again", OWNER).await.unwrap();
    let (with_link, _) = cluster.used(team).await;
    fs.unlink(team, b"soft").await.unwrap();
    assert_eq!((with_link, cluster.used(team).await), (700, (700, 2)));

    fs.resize(file, 300).await.unwrap();
    assert_eq!(cluster.used(team).await, (300, 2));
    fs.resize(file, 1 << 30).await.unwrap();
    assert_eq!(cluster.used(team).await, (300, 2), "a hole is free");
    let (nameless, handle) = fs.tmpfile(team, OWNER).await.unwrap();
    write(&fs, handle, 0, 50).await.unwrap();
    fs.flush(handle).await.unwrap();
    fs.link(nameless.ino, team, b"named").await.unwrap();
    assert_eq!(cluster.used(team).await, (350, 3));
    fs.rename(team, b"named", inner, b"file", RenameMode::Replace).await.unwrap();
    fs.unlink(team, b"again").await.unwrap();
    assert_eq!(cluster.used(team).await, (50, 2));
    cluster.sound().await;
}

#[tokio::test]
async fn one_mount_stops_exactly_at_the_limit_and_can_always_remove() {
    let (cluster, fs, team) = limited(1_000, 2).await;
    let (file, handle) = fs.create(team, b"file", OWNER).await.unwrap();
    write(&fs, handle, 0, 600).await.unwrap();
    assert_fails(write(&fs, handle, 600, 401).await, libc::EDQUOT);
    write(&fs, handle, 600, 400).await.unwrap();
    assert_fails(fs.write(handle, 0, "x".into(), APPEND).await, libc::EDQUOT);
    assert_fails(fs.append_buffered(handle, "x".into()).await, libc::EDQUOT);
    write(&fs, handle, 100, 500).await.expect("overwriting takes no room");
    fs.release(handle).await.unwrap();

    fs.make_directory(team, "second").await;
    assert_fails(fs.create(team, b"third", OWNER).await, libc::EDQUOT);
    assert_fails(fs.mkdir(team, b"third", OWNER).await, libc::EDQUOT);
    assert_fails(fs.symlink(team, b"third", b"x", OWNER).await, libc::EDQUOT);
    assert_eq!(cluster.used(team).await, (1_000, 2));

    cluster.limit(team, 1, 1).await.unwrap();
    fs.resize(file.ino, 500).await.unwrap();
    fs.rename(team, b"file", team, b"renamed", RenameMode::Replace).await.unwrap();
    let other = cluster.mount_with(frozen()).await;
    other.unlink(team, b"renamed").await.unwrap();
    other.rmdir(team, b"second").await.unwrap();
    fs.make_file(team, "room at once", b"x").await;
    cluster.sound().await;
}

#[tokio::test]
async fn only_a_file_with_one_name_crosses_the_border() {
    let (cluster, fs, team) = limited(100, 10).await;
    let into_team = async |name: &str| {
        fs.rename(ROOT, name.as_bytes(), team, name.as_bytes(), RenameMode::Replace).await
    };
    fs.make_directory(ROOT, "directory").await;
    fs.make_file(ROOT, "large", &pattern(101)).await;
    fs.make_file(ROOT, "small", &pattern(60)).await;
    let linked = fs.make_file(ROOT, "linked", b"").await;
    assert_fails(fs.link(linked, team, b"link").await, libc::EXDEV);
    fs.link(linked, ROOT, b"twice").await.unwrap();
    assert_fails(into_team("directory").await, libc::EXDEV);
    assert_fails(into_team("linked").await, libc::EXDEV);
    assert_fails(into_team("large").await, libc::EDQUOT);
    into_team("small").await.unwrap();
    fs.make_file(ROOT, "small", &pattern(90)).await;
    into_team("small").await.expect("what it replaces makes room");
    assert_eq!(cluster.used(team).await, (90, 1));

    fs.rename(team, b"small", ROOT, b"out", RenameMode::Replace).await.unwrap();
    fs.rename(ROOT, b"team", ROOT, b"renamed", RenameMode::Replace).await.unwrap();
    assert_eq!(cluster.used(team).await, (0, 0));
    assert_eq!(quotas(&cluster.admin).await.unwrap()[0].path, b"/renamed");
    cluster.sound().await;
}

#[tokio::test]
async fn a_full_directory_gets_a_quota_and_loses_it_without_a_trace() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let team = fs.make_directory(ROOT, "team").await;
    let inner = fs.make_directory(team, "inner").await;
    for name in 0..300 {
        fs.make_file([team, inner][name % 2], &name.to_string(), b"ab").await;
    }
    fs.link(fs.resolve("team/0").await, team, b"0 again").await.unwrap();
    let open = fs.opened(fs.resolve("team/0").await).await;
    cluster.limit(team, 700, 999).await.unwrap();
    assert_eq!(cluster.used(team).await, (600, 301));
    for nested in [ROOT, inner] {
        let refusal = cluster.limit(nested, 1, 1).await.unwrap_err().to_string();
        assert!(refusal.contains("\"/team\"") && refusal.contains("nested"), "{refusal}");
    }
    write(&fs, open, 0, 50).await.unwrap();
    fs.flush(open).await.unwrap();
    assert_fails(write(&fs, open, 0, 500).await, libc::EDQUOT);

    remove_quota(&cluster.admin, team, &|_| {}).await.unwrap();
    write(&fs, open, 0, 500).await.unwrap();
    assert_eq!(quotas(&cluster.admin).await.unwrap(), []);
    let mut inodes = cluster.admin.entries(&[keys::INODE]);
    while let Some(inode) = futures_util::TryStreamExt::try_next(&mut inodes).await.unwrap() {
        assert_eq!(inode.record.value[0], 1, "an old mount could not read {:?}", inode.key);
    }
    cluster.sound().await;
}

#[tokio::test]
async fn a_hard_link_from_before_the_quota_takes_no_directory_out_and_outlives_it() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount_caching(frozen(), 0).await;
    let team = fs.make_directory(ROOT, "team").await;
    let file = fs.make_file(team, "inside", b"").await;
    fs.link(file, ROOT, b"outside").await.unwrap();
    fs.make_directory(team, "inner").await;
    cluster.limit(team, 9, 9).await.unwrap();
    let swap = fs.rename(ROOT, b"outside", team, b"inner", RenameMode::Exchange);
    assert_fails(swap.await, libc::EXDEV);

    fs.unlink(team, b"inside").await.unwrap();
    fs.rmdir(team, b"inner").await.unwrap();
    fs.rmdir(ROOT, b"team").await.unwrap();
    let fs = cluster.mount_caching(frozen(), 0).await;
    let handle = fs.opened(file).await;
    write(&fs, handle, 0, 50).await.unwrap();
    let requests = fs.client().stats().requests;
    write(&fs, handle, 50, 50).await.unwrap();
    assert_eq!(fs.client().stats().requests, requests);
    fs.link(file, ROOT, b"again").await.expect("its quota has gone");
}

#[tokio::test]
async fn what_left_during_an_unfinished_removal_is_not_under_the_next_quota() {
    let (cluster, fs, team) = limited(9, 9).await;
    let inner = fs.make_directory(team, "inner").await;
    let old = records::read_inode(&cluster.admin, team).await.unwrap();
    let lifted = records::Steps::update(Transaction::new(), team, &old, &old.in_project(None));
    cluster.admin.commit(lifted).await.unwrap();
    fs.rename(team, b"inner", ROOT, b"outer", RenameMode::Replace).await.unwrap();
    cluster.limit(team, 9, 9).await.unwrap();
    assert_eq!(quota_of(&cluster.admin, inner).await.unwrap(), None);
    assert_eq!(cluster.used(team).await, (0, 0));
}

#[tokio::test]
async fn fsck_finds_and_mends_a_wrong_count() {
    let (cluster, fs, team) = limited(1_000, 10).await;
    fs.make_file(team, "file", b"four").await;
    let [bytes, _] = keys::usage(keys::TOTALS_BUCKET, team);
    cluster.admin.commit(Transaction::new().add(bytes, 7)).await.unwrap();
    let found = cluster.fsck(true).await.problems;
    assert_eq!(Vec::from_iter(found.iter().map(|it| it.kind)), [ProblemKind::WrongUsage]);
    assert_eq!(cluster.used(team).await, (4, 1));
    cluster.sound().await;
}
