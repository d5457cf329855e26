//! The modification time moves forward with every change of contents, since page caches go by it.

use super::*;

#[tokio::test]
async fn a_write_that_commits_beneath_a_buffered_one_moves_the_time() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount_with(frozen()).await, cluster.mount_with(frozen()).await);
    let ino = a.make_file(ROOT, "f", b"").await;
    let (on_a, on_b) = (a.opened(ino).await, b.opened(ino).await);
    for (b_writes_first, a_looks) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut writers = [(&a, on_a, 0), (&b, on_b, 1)];
        writers.rotate_left(b_writes_first.into());
        for (fs, handle, offset) in writers {
            fs.put(handle, offset, b"x").await;
        }
        let before = a.attr(ino).await.mtime;
        b.flush(on_b).await.unwrap();
        let of_b = b.attr(ino).await.mtime;
        if a_looks {
            let shown = a.attr(ino).await.mtime;
            assert!(shown > before && shown >= of_b);
        }
        a.flush(on_a).await.unwrap();
        assert!(a.attr(ino).await.mtime > before.max(of_b));
    }
}

#[tokio::test]
async fn a_lone_writer_keeps_the_times_that_it_saw_and_undoes_one_that_was_set_ahead() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount_with(frozen()).await;
    let (file, handle) = fs.create(ROOT, b"f", OWNER).await.unwrap();
    let ahead = Timestamp { seconds: 1 << 40, nanos: 0 };
    let set_ahead = SetAttr { mtime: Some(SetTime::At(ahead)), ..SetAttr::default() };
    fs.setattr(file.ino, set_ahead).await.unwrap();
    fs.put(handle, 0, b"x").await;
    let seen = fs.attr(file.ino).await;
    fs.release(handle).await.unwrap();
    assert!(seen.mtime < ahead);
    assert_eq!(fs.attr(file.ino).await, seen);
}
