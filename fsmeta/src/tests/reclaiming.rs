//! Space comes back, and never too early.

use bizur::Key;
use futures_util::TryStreamExt;

use super::*;
use crate::layout::keys;

/// The kinds of all keys in the buckets of inodes.
async fn key_kinds(cluster: &Cluster) -> String {
    let keys: Vec<Key> =
        cluster.admin.entries(b"").map_ok(|it| it.key).try_collect().await.unwrap();
    let of_inodes = keys.iter().filter(|key| key.bucket().index() < keys::INODE_BUCKETS);
    of_inodes.map(|key| char::from(key.bytes()[0])).collect()
}

#[tokio::test]
async fn removing_everything_leaves_no_key_behind() {
    let cluster = Cluster::start().await;
    let (a, _b) = (cluster.mount().await, cluster.mount().await);
    let directory = a.make_directory(ROOT, "d").await;
    let sub = a.make_directory(directory, "sub").await;
    a.set_xattr(sub, b"user.a", b"1", XattrMode::Any).await.unwrap();
    a.rmdir(directory, b"sub").await.unwrap();
    a.symlink(directory, b"link", b"target", OWNER).await.unwrap();
    a.make_file(directory, "small", b"small").await;
    a.make_file(directory, "large", &pattern(300 * CHUNK)).await;
    for index in 0..250 {
        a.make_file(directory, &index.to_string(), b"").await;
    }
    let (_, nameless) = a.tmpfile(directory, OWNER).await.unwrap();
    a.put(nameless, 0, &pattern(CHUNK)).await;
    a.try_lock(nameless, Lock { owner: 1, kind: LockKind::Shared, start: 0, end: 0, pid: 1 })
        .await
        .unwrap();
    a.release(nameless).await.unwrap();
    for entry in a.readdir(directory, None, 1000).await.unwrap().entries {
        a.unlink(directory, &entry.name).await.unwrap();
    }
    a.rmdir(ROOT, b"d").await.unwrap();
    cluster.shrinks_to(0).await;
    assert_eq!(key_kinds(&cluster).await, "int", "only the root's own");
    assert_fails(a.getattr(directory).await, libc::ESTALE);
}

#[tokio::test]
async fn overwriting_and_truncating_free_the_old_blobs() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let ino = fs.make_file(ROOT, "f", &pattern(10 * CHUNK)).await;
    let handle = fs.opened(ino).await;
    fs.put(handle, 0, &vec![9; 10 * CHUNK]).await;
    fs.flush(handle).await.unwrap();
    cluster.shrinks_to(10 * CHUNK).await;
    fs.resize(ino, CHUNK + 40).await.unwrap();
    cluster.shrinks_to(CHUNK + 40).await;
}

#[tokio::test]
async fn an_open_file_outlives_its_name_on_any_mount() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let data = pattern(3 * CHUNK);
    let (near, far) =
        (a.make_file(ROOT, "near", &data).await, a.make_file(ROOT, "far", &data).await);
    let witness = a.make_file(ROOT, "witness", &data).await;
    let (on_a, on_b) = (a.opened(near).await, b.opened(far).await);
    for name in ["near", "far", "witness"] {
        a.unlink(ROOT, name.as_bytes()).await.unwrap();
    }
    eventually("the closed file to go", async || a.getattr(witness).await.is_err()).await;
    a.beats(3).await;
    assert_eq!(a.read(on_a, 0, usize::MAX).await.unwrap(), data);
    assert_eq!(b.resize(far, CHUNK).await.unwrap().nlink, 0);
    assert_eq!(b.read(on_b, 0, usize::MAX).await.unwrap(), data[..CHUNK]);
    a.release(on_a).await.unwrap();
    b.release(on_b).await.unwrap();
    cluster.shrinks_to(0).await;
}

#[tokio::test]
async fn an_orphan_that_is_opened_after_the_last_heartbeat_stays() {
    let cluster = Cluster::start().await;
    let a = cluster.mount().await;
    let late = cluster.mount_with(frozen()).await;
    let (ino, witness) = (a.make_file(ROOT, "f", b"kept").await, a.make_file(ROOT, "w", b"").await);
    let holding = [a.opened(ino).await, a.opened(witness).await];
    a.unlink(ROOT, b"f").await.unwrap();
    a.unlink(ROOT, b"w").await.unwrap();
    a.beats(2).await;
    for _ in 0..2 {
        late.layers.registration.heartbeat().await.unwrap();
    }
    let handle = late.opened(ino).await;
    for handle in holding {
        a.release(handle).await.unwrap();
    }
    eventually("the other orphan to go", async || a.getattr(witness).await.is_err()).await;
    assert_eq!(late.read(handle, 0, 9).await.unwrap(), "kept");
}

#[tokio::test]
async fn a_temporary_file_may_be_named_once() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let (file, handle) = fs.tmpfile(ROOT, OWNER).await.unwrap();
    fs.put(handle, 0, b"kept").await;
    assert_eq!(fs.link(file.ino, ROOT, b"f").await.unwrap().size, 4);
    fs.release(handle).await.unwrap();
    fs.beats(6).await;
    assert_eq!(fs.contents(file.ino).await, "kept");
    cluster.shrinks_to(4).await;
}

#[tokio::test]
async fn what_a_dead_mount_held_is_released() {
    let cluster = Cluster::start().await;
    let dying = cluster.mount_with(frozen()).await;
    let kept = dying.make_file(ROOT, "kept", &pattern(2 * CHUNK)).await;
    dying.resize(kept, CHUNK).await.unwrap();
    let lock = Lock { owner: 1, kind: LockKind::Exclusive, start: 0, end: 0, pid: 1 };
    dying.try_lock(dying.opened(kept).await, lock).await.unwrap();
    dying.opened(dying.make_file(ROOT, "open", &pattern(CHUNK)).await).await;
    dying.unlink(ROOT, b"open").await.unwrap();
    drop(dying);

    let heir = cluster.mount_with(evicting()).await;
    cluster.shrinks_to(CHUNK).await;
    eventually("the sweep", async || {
        records::read_registry(&cluster.admin).await.unwrap().len() == 1
    })
    .await;
    assert!(!key_kinds(&cluster).await.contains('l'));
    assert_eq!(mounts(&cluster.admin).await.unwrap().len(), 1);
    assert_eq!(heir.contents(kept).await, pattern(CHUNK));
}

#[tokio::test]
async fn a_mount_that_leaves_reclaims_or_hands_over() {
    let cluster = Cluster::start().await;
    let (leaving, staying) = (cluster.mount_with(frozen()).await, cluster.mount().await);
    let (file, handle) = leaving.create(ROOT, b"buffered", OWNER).await.unwrap();
    leaving.put(handle, 0, b"kept").await;
    leaving.make_file(ROOT, "f", &pattern(CHUNK)).await;
    leaving.unlink(ROOT, b"f").await.unwrap();
    leaving.shutdown().await.unwrap();
    assert_eq!(staying.contents(file.ino).await, "kept");
    cluster.shrinks_to(4).await;

    staying.unlink(ROOT, b"buffered").await.unwrap();
    staying.shutdown().await.unwrap();
    assert_eq!(mounts(&cluster.admin).await.unwrap(), []);
    let _next = cluster.mount().await;
    cluster.shrinks_to(0).await;
}
