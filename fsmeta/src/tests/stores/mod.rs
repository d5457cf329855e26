//! Contents in an object store that can fail, or stall with a write half done.

mod troubles;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, join};
use parking_lot::Mutex;

use super::*;
use crate::layout::{Blob, keys};

const URL: &str = "s3://bucket";

#[derive(Default)]
pub struct MemoryStore {
    pub objects: Mutex<BTreeMap<String, Bytes>>,
    pub served_bytes: AtomicUsize,
    /// Puts fail, after taking effect.
    failing: AtomicBool,
    /// While this is held, puts take effect but do not return.
    stall: tokio::sync::Mutex<()>,
    /// It says that it is failing.
    complains: AtomicBool,
    /// Deleting and listing fail.
    gone: AtomicBool,
}

impl StoreProvider for Arc<MemoryStore> {
    fn open(&self, _: &str) -> Result<Arc<dyn BlobStore>> {
        Ok(self.clone())
    }
}

impl BlobStore for MemoryStore {
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, Result<()>> {
        self.objects.lock().insert(name, contents);
        let answer = |_| match self.failing.load(Ordering::Relaxed) {
            true => Err(Error::ObjectStore("out of order".into())),
            false => Ok(()),
        };
        self.stall.lock().map(answer).boxed()
    }

    fn get(&self, name: String) -> BoxFuture<'_, Result<Option<Bytes>>> {
        async move { Ok(self.serve(self.objects.lock().get(&name).cloned())) }.boxed()
    }

    fn get_range(&self, name: String, range: Range<u32>) -> BoxFuture<'_, Result<Option<Bytes>>> {
        let range = range.start as usize..range.end as usize;
        let part = |whole: &Bytes| whole.get(range).map(Bytes::copy_from_slice);
        async move { Ok(self.serve(self.objects.lock().get(&name).and_then(part))) }.boxed()
    }

    fn delete(&self, name: String) -> BoxFuture<'_, Result<()>> {
        let deleted = self.require_present().map(|()| drop(self.objects.lock().remove(&name)));
        async { deleted }.boxed()
    }

    fn list(&self, directory: String) -> BoxStream<'_, Result<String>> {
        let mut names: Vec<String> = self.objects.lock().keys().cloned().collect();
        names.retain(|name| name.starts_with(&format!("{directory}/")));
        stream::iter(names)
            .map(Ok)
            .chain(stream::iter(self.require_present().err().map(Err)))
            .boxed()
    }

    fn trouble(&self) -> Option<String> {
        self.complains.load(Ordering::Relaxed).then(|| "out of order".into())
    }
}

impl MemoryStore {
    fn serve(&self, bytes: Option<Bytes>) -> Option<Bytes> {
        bytes.inspect(|bytes| _ = self.served_bytes.fetch_add(bytes.len(), Ordering::Relaxed))
    }

    fn require_present(&self) -> Result<()> {
        match self.gone.load(Ordering::Relaxed) {
            true => Err(Error::ObjectStore("no such bucket".into())),
            false => Ok(()),
        }
    }
}

impl Cluster {
    pub async fn use_store(&self) -> Result<()> {
        let store = ContentsLocation::Store(URL.into());
        set_contents_location(&self.admin, store, self.stores()).await
    }

    fn objects(&self) -> usize {
        self.store.objects.lock().len()
    }
}

#[tokio::test]
async fn files_read_wherever_they_were_written() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let data = pattern(2 * CHUNK);
    cluster.store.failing.store(true, Ordering::Relaxed);
    assert_fails(cluster.use_store().await, libc::EIO);
    assert_eq!(contents_location(&cluster.admin).await.unwrap(), ContentsLocation::Cluster);
    cluster.store.failing.store(false, Ordering::Relaxed);
    cluster.store.objects.lock().clear();

    let before = fs.make_file(ROOT, "before", &data).await;
    cluster.use_store().await.unwrap();
    let during = fs.make_file(ROOT, "during", &data).await;
    fs.make_file(ROOT, "small", b"small").await;
    set_contents_location(&cluster.admin, ContentsLocation::Cluster, None).await.unwrap();
    let after = fs.make_file(ROOT, "after", &data).await;
    assert_eq!(cluster.objects(), 2);
    for ino in [before, during, after] {
        assert_eq!(fs.contents(ino).await, data);
    }
    fs.unlink(ROOT, b"during").await.unwrap();
    cluster.shrinks_to(2 * data.len() + 5).await;
    assert_eq!(cluster.objects(), 0);
}

#[tokio::test]
async fn a_failed_write_is_reported_once_to_each_handle_and_changes_nothing() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    cluster.use_store().await.unwrap();
    let ino = fs.make_file(ROOT, "f", &pattern(CHUNK)).await;
    let handles = [fs.opened(ino).await, fs.opened(ino).await];
    cluster.store.failing.store(true, Ordering::Relaxed);
    fs.put(handles[0], 0, &[7; 2 * CHUNK]).await;
    eventually("the write to fail", async || fs.attr(ino).await.size == CHUNK as u64).await;
    for handle in handles {
        assert_fails(fs.flush(handle).await, libc::EIO);
        fs.release(handle).await.unwrap();
    }
    assert_eq!(fs.contents(ino).await, pattern(CHUNK));
    cluster.shrinks_to(CHUNK).await;
}

#[tokio::test]
async fn a_file_gets_no_name_if_the_commit_under_way_fails() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    cluster.use_store().await.unwrap();
    let (file, handle) = fs.tmpfile(ROOT, OWNER).await.unwrap();
    let stall = cluster.store.stall.lock().await;
    fs.put(handle, 0, &pattern(CHUNK)).await;
    eventually("the upload", async || cluster.objects() == 1).await;

    let mut link = Box::pin(fs.link(file.ino, ROOT, b"f"));
    assert!(futures_util::poll!(&mut link).is_pending());
    cluster.store.failing.store(true, Ordering::Relaxed);
    drop(stall);
    assert_fails(link.await, libc::EIO);
    assert_fails(fs.flush(handle).await, libc::EIO);
}

#[tokio::test]
async fn a_writer_that_wakes_after_its_blob_was_reclaimed_writes_it_again() {
    let cluster = Cluster::start().await;
    let sleeper = cluster.mount_with(frozen()).await;
    cluster.use_store().await.unwrap();
    let (file, handle) = sleeper.create(ROOT, b"f", OWNER).await.unwrap();
    sleeper.put(handle, 0, &pattern(CHUNK)).await;

    let stall = cluster.store.stall.lock().await;
    let evict = async {
        eventually("the upload", async || cluster.objects() == 1).await;
        cluster.sound().await;
        let sweeper = cluster.mount_with(evicting()).await;
        eventually("the sweep", async || cluster.objects() == 0).await;
        sweeper.shutdown().await.unwrap();
        drop(stall);
    };
    join!(sleeper.flush(handle), evict).0.unwrap();
    assert_eq!(sleeper.contents(file.ino).await, pattern(CHUNK));
    cluster.sound().await;
}

#[tokio::test]
async fn uploads_that_land_after_their_cleanup_are_deleted_in_the_end() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount_with(Tuning { eviction: Duration::from_millis(1), ..frozen() }).await;
    cluster.use_store().await.unwrap();
    let kept = fs.make_file(ROOT, "kept", &pattern(CHUNK)).await;
    let owned = cluster.blobs().list(|_| true).await.unwrap().pop_first().unwrap();
    let given_up = Blob { serial: fs.layers.registration.start_blob(), ..owned };
    fs.layers.registration.settle_blobs([&given_up]);
    let dead = registry::reserve(&cluster.admin).await.unwrap();
    let of_the_dead = Blob { writer: dead, ino: Ino(99 << 17), store: Blob::CLUSTER, ..owned };
    let of_the_next = Blob { writer: dead + 1, ..owned };
    for blob in [given_up, of_the_dead, of_the_next] {
        cluster.blobs().put(&blob, pattern(CHUNK).into()).await.unwrap();
    }
    // This publishes the settled blobs, and shows the mount that the duty is its own.
    fs.layers.registration.heartbeat().await.unwrap();
    eventually("the search", async || cluster.fsck(false).await.problems.is_empty()).await;
    cluster.shrinks_to(CHUNK).await;
    assert_eq!(fs.contents(kept).await, pattern(CHUNK));
    let fence = keys::fence(kept.bucket(), of_the_next.writer);
    assert!(cluster.admin.get(&fence).await.unwrap().is_none());
}

#[tokio::test]
async fn the_search_for_leaks_spares_or_fences_a_blob_that_awaits_its_commit() {
    let cluster = Cluster::start().await;
    let (writer, searcher) = (cluster.mount_with(frozen()).await, cluster.mount().await);
    cluster.use_store().await.unwrap();
    for (name, evicted) in [(b"a", false), (b"b", true)] {
        let (file, handle) = writer.create(ROOT, name, OWNER).await.unwrap();
        writer.put(handle, 0, &pattern(CHUNK)).await;
        let (before, stall) = (cluster.objects(), cluster.store.stall.lock().await);
        let search = async {
            eventually("the upload", async || cluster.objects() > before).await;
            if evicted {
                registry::forget(searcher.client(), writer.layers.registration.id()).await.unwrap();
            }
            searcher.layers.reclaimer.jobs().leaks.delete_leaks().await.unwrap();
            assert_eq!(cluster.objects(), before + usize::from(!evicted));
            drop(stall);
        };
        join!(writer.flush(handle), search).0.unwrap();
        assert_eq!(searcher.contents(file.ino).await, pattern(CHUNK));
    }
}
