//! Who hears of buffered writes that were lost, and how often.

use bizur::Transaction;

use super::*;

/// Makes a write's commit fail, by hiding the inode from it. No handle is told.
async fn lose_a_write(cluster: &Cluster, fs: &Filesystem, ino: Ino, handle: Handle) {
    let key = layout::keys::inode(ino);
    let inode = cluster.admin.get(&key).await.unwrap().unwrap().value;
    fs.put(handle, 0, b"lost").await;
    cluster.admin.commit(Transaction::new().delete(key.clone())).await.unwrap();
    assert_fails(fs.layers.write_back.flush_file(&fs.layers.files.pin(ino)).await, libc::ESTALE);
    cluster.admin.commit(Transaction::new().put(key, inode)).await.unwrap();
}

#[tokio::test]
async fn only_a_flush_uses_an_error_up() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount_with(frozen()).await;
    let ino = fs.make_file(ROOT, "f", b"").await;
    let (writer, bystander) = (fs.opened(ino).await, fs.opened(ino).await);
    lose_a_write(&cluster, &fs, ino, writer).await;
    for handle in [writer, bystander] {
        assert_fails(fs.flush_on_close(handle).await, libc::ESTALE);
        assert_fails(fs.flush_on_close(handle).await, libc::ESTALE);
        assert_fails(fs.flush(handle).await, libc::ESTALE);
        fs.flush(handle).await.unwrap();
        fs.release(handle).await.unwrap();
    }
    fs.flush(fs.opened(ino).await).await.unwrap();
}

#[tokio::test]
async fn a_loss_that_no_flush_has_reported_waits_for_a_later_opener() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount_with(frozen()).await;
    let ino = fs.make_file(ROOT, "f", b"").await;
    for is_emptied in [false, true] {
        let writer = fs.opened(ino).await;
        lose_a_write(&cluster, &fs, ino, writer).await;
        assert_fails(fs.release(writer).await, libc::ESTALE);
        assert_eq!(fs.contents(ino).await, "");

        let later = fs.opened(ino).await;
        if is_emptied {
            fs.resize(ino, 0).await.unwrap();
        }
        assert_eq!(fs.flush(later).await.is_ok(), is_emptied);
        fs.flush(later).await.unwrap();
        fs.release(later).await.unwrap();
    }
}
