//! Reading a snapshot through a mount.

use super::*;
use crate::layout::keys;

async fn snapshot(cluster: &Cluster, fs: &Filesystem) -> ReadOnlyView {
    fs.snapshot(create_snapshot(&cluster.admin, "s").await.unwrap().id)
}

#[tokio::test]
async fn a_view_reads_blobs_in_a_store_that_the_mount_has_left() {
    let cluster = Cluster::start().await;
    let (writer, data) = (cluster.mount().await, pattern(5 * CHUNK));
    cluster.use_store().await.unwrap();
    let ino = writer.make_file(ROOT, "f", &data).await;
    let reader = cluster.mount().await;
    let view = snapshot(&cluster, &reader).await;
    set_contents_location(&cluster.admin, ContentsLocation::Cluster, None).await.unwrap();
    writer.unlink(ROOT, b"f").await.unwrap();
    let is_reclaimed = async || cluster.admin.get(&keys::inode(ino)).await.unwrap().is_none();
    eventually("the inode to go", is_reclaimed).await;

    let attr = view.lookup(ROOT, b"f").await.unwrap();
    assert_eq!((attr.ino, attr.size), (ino, data.len() as u64));
    assert_eq!(view.open(ino).read(0, usize::MAX).await.unwrap(), data);
}

#[tokio::test]
async fn a_listing_brings_the_attributes_of_its_files() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let (directory, file) =
        (fs.make_directory(ROOT, "d").await, fs.make_file(ROOT, "f", b"x").await);
    let then = [fs.attr(directory).await, fs.attr(file).await];
    let view = snapshot(&cluster, &fs).await;
    fs.make_directory(directory, "later").await;
    fs.resize(file, 9).await.unwrap();

    let listed = view.readdir(ROOT, None, 9).await.unwrap().entries;
    let listed = Vec::from_iter(listed.into_iter().map(|(entry, attr)| (entry.ino, attr)));
    assert_eq!(listed, [(directory, None), (file, Some(then[1]))]);
    assert_eq!(view.lookup(ROOT, b"d").await.unwrap(), then[0]);
    assert_fails(view.lookup(directory, b"later").await, libc::ENOENT);
}

#[tokio::test]
async fn a_lost_blob_is_damage_only_while_its_snapshot_lasts() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    cluster.use_store().await.unwrap();
    let ino = fs.make_file(ROOT, "f", &pattern(CHUNK)).await;
    let reader = cluster.mount().await;
    let file = snapshot(&cluster, &reader).await.open(ino);
    cluster.store.objects.lock().clear();
    assert_fails(file.read(0, CHUNK).await, libc::EIO);
    cluster.admin.delete_snapshot("s").await.unwrap();
    assert_fails(file.read(0, CHUNK).await, libc::ESTALE);
}

#[tokio::test]
async fn a_snapshot_from_before_the_first_mount_is_empty() {
    let cluster = Cluster::start().await;
    let id = cluster.admin.create_snapshot("early").await.unwrap().id;
    let fs = cluster.mount().await;
    fs.make_file(ROOT, "f", b"").await;
    let view = fs.snapshot(id);
    assert_eq!(view.getattr(ROOT).await.unwrap().kind, Kind::Directory);
    assert!(view.readdir(ROOT, None, 9).await.unwrap().entries.is_empty());
    assert!(view.list_xattrs(ROOT).await.unwrap().is_empty());
}
