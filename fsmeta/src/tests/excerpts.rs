//! Reading parts of blobs, which takes chunks of the real size.

use std::sync::atomic::Ordering;

use super::*;
use crate::layout::{Blob, Extents, Value, keys};

const LARGE: usize = 1 << 20;
const PAGE: usize = 4096;

/// A file of one blob in the store.
struct Stored {
    cluster: Cluster,
    ino: Ino,
    data: Vec<u8>,
}

impl Stored {
    async fn new() -> Self {
        let (cluster, data) = (Cluster::start().await, pattern(LARGE));
        let fs = cluster.mount_with(Tuning::default()).await;
        cluster.use_store().await.unwrap();
        Self { ino: fs.make_file(ROOT, "f", &data).await, cluster, data }
    }

    /// Reads through a new mount, and returns how many bytes the store gave for that.
    async fn read(&self, offset: usize, len: usize) -> Result<usize> {
        let fs = self.cluster.mount_with(Tuning::default()).await;
        let handle = fs.opened(self.ino).await;
        self.cluster.store.served_bytes.store(0, Ordering::Relaxed);
        assert!(fs.read(handle, offset as u64, len).await? == self.data[offset..offset + len]);
        Ok(self.cluster.store.served_bytes.load(Ordering::Relaxed))
    }

    fn edit_object(&self, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut objects = self.cluster.store.objects.lock();
        let object = objects.values_mut().next().unwrap();
        let mut bytes = object.to_vec();
        edit(&mut bytes);
        *object = bytes.into();
    }
}

#[tokio::test]
async fn a_small_read_fetches_its_blocks_and_their_sums_and_a_large_one_the_blob() {
    let stored = Stored::new().await;
    for (offset, len, blocks) in [(0, 1, 1), (9 * PAGE, PAGE, 1), (LARGE - PAGE - 1, PAGE + 1, 2)] {
        assert_eq!(stored.read(offset, len).await.unwrap(), blocks * PAGE + 2048);
    }
    assert_eq!(stored.read(PAGE, LARGE / 2).await.unwrap(), LARGE + 2048);
}

#[tokio::test]
async fn a_damaged_block_or_sum_is_never_served_and_spares_the_other_blocks() {
    let stored = Stored::new().await;
    stored.edit_object(|bytes| [3 * PAGE, LARGE + 5 * 8].into_iter().for_each(|at| bytes[at] ^= 1));
    for block in [3, 5] {
        assert_fails(stored.read(block * PAGE + 9, 1).await, libc::EIO);
    }
    stored.read(4 * PAGE, PAGE).await.unwrap();
    stored.edit_object(|bytes| bytes.truncate(LARGE));
    assert_fails(stored.read(4 * PAGE, PAGE).await, libc::EIO);
}

#[tokio::test]
async fn a_blob_of_the_first_release_has_no_sums_and_is_read_whole() {
    let stored = Stored::new().await;
    let (fs, key) = (stored.cluster.mount().await, keys::chunk(stored.ino, 0));
    let chunk = records::read::<Extents>(fs.client(), &key).await.unwrap().unwrap();
    let checksum = xxhash_rust::xxh3::xxh3_64(&stored.data);
    let blob = Blob { size: LARGE as u32, checksum, ..*chunk.blobs().first().unwrap() };
    stored.cluster.blobs().put(&blob, stored.data.clone().into()).await.unwrap();
    let mut chunk = Extents::of(0, stored.data.clone().into());
    chunk.move_inline_to(blob);
    fs.client().set(key, chunk.encode()).await.unwrap();

    for offset in [9 * PAGE, LARGE - PAGE] {
        assert!(stored.read(offset, PAGE).await.unwrap() >= LARGE);
    }
}
