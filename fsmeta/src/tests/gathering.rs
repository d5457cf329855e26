//! Appends that are buffered.

use futures_util::FutureExt;

use super::*;

async fn gather(fs: &Filesystem, handle: Handle, text: &'static str) {
    fs.append_buffered(handle, text.into()).await.unwrap();
}

#[tokio::test]
async fn they_share_one_commit_and_land_whole_after_other_mounts_appends() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount_with(frozen()).await, cluster.mount().await);
    let ino = a.make_file(ROOT, "log", b"").await;
    let (ours, theirs) = (a.opened(ino).await, b.opened(ino).await);
    let rounds = a.client().stats().durable_rounds;
    gather(&a, ours, "one ").await;
    b.write(theirs, 0, "rival ".into(), APPEND).await.unwrap();
    gather(&a, ours, "two ").await;
    assert_eq!(a.client().stats().durable_rounds, rounds);
    assert_eq!(b.contents(ino).await, "rival ");
    a.flush(ours).await.unwrap();
    assert_eq!(b.contents(ino).await, "rival one two ");
}

#[tokio::test]
async fn their_mount_sees_them_at_once_and_in_order_with_its_other_changes() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount_with(frozen()).await;
    let ino = fs.make_file(ROOT, "log", b"").await;
    let handle = fs.opened(ino).await;
    gather(&fs, handle, "ab").await;
    assert_eq!(fs.lookup(ROOT, b"log").await.unwrap().attr.size, 2);
    gather(&fs, handle, "cd").await;
    assert_eq!(fs.read(handle, 0, 9).await.unwrap(), "abcd");
    gather(&fs, handle, "ef").await;
    fs.put(handle, 5, b"FG").await;
    gather(&fs, handle, "h").await;
    assert_eq!(fs.write(handle, 0, "i".into(), APPEND).await.unwrap(), 8);
    gather(&fs, handle, "jk").await;
    fs.resize(ino, 10).await.unwrap();
    gather(&fs, handle, "l").await;
    assert_eq!(fs.contents(ino).await, "abcdeFGhijl");
}

#[tokio::test]
async fn many_are_committed_in_bounded_batches_and_the_last_by_itself() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount_with(Tuning::default()).await, cluster.mount().await);
    let (ino, data) = (a.make_file(ROOT, "log", b"").await, pattern(3 << 20));
    let handle = a.opened(ino).await;
    for line in data.chunks(1000) {
        a.append_buffered(handle, Bytes::copy_from_slice(line)).await.unwrap();
    }
    assert!(b.attr(ino).await.size > 0);
    eventually("the rest", async || b.attr(ino).await.size == data.len() as u64).await;
    assert!(b.contents(ino).await == data);
}

#[tokio::test]
async fn a_flush_that_is_cut_short_at_any_point_neither_loses_nor_repeats_them() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount_caching(frozen(), 0).await;
    let (attr, handle) = fs.create(ROOT, b"log", OWNER).await.unwrap();
    for polls in 1..10 {
        gather(&fs, handle, "once").await;
        let mut flush = Box::pin(fs.flush(handle));
        for _ in 0..polls {
            if (&mut flush).now_or_never().is_some() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        drop(flush);
        fs.flush(handle).await.unwrap();
        assert_eq!(fs.contents(attr.ino).await, "once".repeat(polls));
    }
}
