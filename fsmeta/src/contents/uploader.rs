//! Bringing a changed chunk into its stored form: compacted if need be, and bulk moved to a blob.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::sync::Semaphore;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::blob_cache::BlobCache;
use super::chunks::Chunks;
use super::rewrites::Rewrites;
use crate::blobs::Blobs;
use crate::layout::{Blob, BlockSums, Extents};
use crate::registry::Registration;
use crate::stores::Stores;
use crate::uploads::Uploads;
use crate::{Error, Ino, Result, Tuning};

/// Compactions that may hold a chunk in memory at once.
const COMPACTIONS: usize = 16;
/// A blob costs about as much as rewriting this many appends along with each of them.
const APPENDS_PER_BLOB: u64 = 64;
/// Short appends may move to a blob at each such share of the most that a record holds. With more
/// steps, a log's chunk would have so many extents that it must be compacted.
const STEPS_OF_A_TAIL: u64 = 3;

/// Writes the blobs of changed chunks.
pub struct Uploader {
    chunks: Chunks,
    stores: Arc<Stores>,
    blobs: Arc<Blobs>,
    blob_cache: Arc<BlobCache>,
    rewrites: Arc<Rewrites>,
    registration: Arc<Registration>,
    inline_bytes: u64,
    extents_per_chunk: usize,
    compactions: Semaphore,
}

impl Uploader {
    pub fn new(
        chunks: Chunks,
        stores: Arc<Stores>,
        blobs: Arc<Blobs>,
        blob_cache: Arc<BlobCache>,
        rewrites: Arc<Rewrites>,
        registration: Arc<Registration>,
        tuning: &Tuning,
    ) -> Self {
        Self {
            chunks,
            stores,
            blobs,
            blob_cache,
            rewrites,
            registration,
            inline_bytes: tuning.inline_bytes as u64,
            extents_per_chunk: tuning.extents_per_chunk,
            compactions: Semaphore::new(COMPACTIONS),
        }
    }

    /// Uploads the chunks that `data` covers whole, for a commit that cannot begin yet. It will find
    /// them in `uploads` if they are still the same, and try again those that failed.
    pub async fn upload_ahead(&self, uploads: &Uploads, data: &Extents) {
        let indexes = self.chunks.with_data(data).into_iter();
        let chunks = indexes.map(|index| (index, data.window(self.chunks.range(index))));
        let whole = chunks.filter(|(_, chunk)| chunk.data_bytes() == self.chunks.bytes_each());
        join_all(whole.map(|(index, mut chunk)| async move {
            self.move_bulk_to_blob(uploads, index, &mut chunk).await.ok()
        }))
        .await;
    }

    /// `appended` is how many bytes this change adds by appending.
    pub async fn store(
        &self,
        uploads: &Uploads,
        index: u64,
        chunk: &mut Extents,
        appended: u64,
    ) -> Result<()> {
        chunk.coalesce();
        let fragmented = chunk.count() > self.extents_per_chunk;
        if fragmented || is_wasteful(chunk) {
            match self.compacted(uploads, index, chunk.clone()).await {
                Ok(compacted) => *chunk = compacted,
                Err(error) if fragmented => return Err(error),
                // Truncation must work on a full disk, which is when it is needed.
                Err(error) => {
                    tracing::debug!(ino = uploads.ino().0, %error, "compaction was skipped")
                }
            }
        }
        if self.is_tail_long(uploads.ino(), chunk.inline_bytes(), appended).await
            && let Err(error) = self.move_to_blob(uploads, index, chunk).await
        {
            tracing::debug!(ino = uploads.ino().0, %error, "appends stay in their record");
        }
        self.move_bulk_to_blob(uploads, index, chunk).await
    }

    /// Each append rewrites the inline bytes on every node's disk, so a log keeps few of them. Not
    /// with an object store, whose every object takes long and is paid for.
    async fn is_tail_long(&self, ino: Ino, inline_bytes: u64, appended: u64) -> bool {
        let step = (self.inline_bytes / STEPS_OF_A_TAIL).max(1);
        inline_bytes > APPENDS_PER_BLOB * appended
            && inline_bytes % step < appended
            && matches!(self.rewrites.store_for(ino).await, Ok(Blob::CLUSTER))
    }

    async fn compacted(
        &self,
        uploads: &Uploads,
        index: u64,
        mut chunk: Extents,
    ) -> Result<Extents> {
        let _permit = self.compactions.acquire().await;
        self.blob_cache.load_blobs(&mut chunk).await?;
        chunk.coalesce();
        if chunk.count() > self.extents_per_chunk / 2 {
            // The holes themselves fragment it.
            chunk = Extents::of(chunk.span().start, chunk.to_bytes(chunk.span()));
        }
        self.move_bulk_to_blob(uploads, index, &mut chunk).await?;
        Ok(chunk)
    }

    async fn move_bulk_to_blob(
        &self,
        uploads: &Uploads,
        index: u64,
        chunk: &mut Extents,
    ) -> Result<()> {
        if chunk.inline_bytes() <= self.inline_bytes {
            return Ok(());
        }
        self.move_to_blob(uploads, index, chunk).await
    }

    async fn move_to_blob(&self, uploads: &Uploads, index: u64, chunk: &mut Extents) -> Result<()> {
        let contents = chunk.packed_inline();
        let (writer, fingerprint) = (self.registration.id(), xxh3_128(&contents));

        // After a conflict, the same bytes need not travel again.
        if let Some(blob) = uploads.find(index, writer, fingerprint) {
            chunk.move_inline_to(blob);
            return Ok(());
        }

        let (store, ino) = (Blob::CLUSTER, uploads.ino());
        let blob = Blob { store, ino, chunk: index, writer, serial: 0, size: 0, checksum: 0 };
        let uploaded = match self.upload_to_current_store(uploads, blob, contents.clone()).await {
            Err(Error::ObjectStore(why)) if self.rewrites.divert(ino, &why) => {
                self.upload(uploads, blob, contents).await
            }
            uploaded => uploaded,
        };
        let blob = uploaded?;
        uploads.note_finished(blob, fingerprint);
        chunk.move_inline_to(blob);
        Ok(())
    }

    async fn upload_to_current_store(
        &self,
        uploads: &Uploads,
        blob: Blob,
        contents: Bytes,
    ) -> Result<Blob> {
        let store = self.rewrites.store_for(uploads.ino()).await?;
        if let Some(writing) = self.stores.begin_writing(store) {
            uploads.hold(writing);
        }
        self.upload(uploads, Blob { store, ..blob }, contents).await
    }

    /// Gives the blob its serial number, size and checksum, and stores it.
    async fn upload(&self, uploads: &Uploads, blob: Blob, data: Bytes) -> Result<Blob> {
        let blob = Blob { serial: self.registration.start_blob(), ..blob };
        let contents = BlockSums::append(&blob, data);
        let blob = Blob { size: contents.len() as u32, checksum: xxh3_64(&contents), ..blob };
        uploads.note_started(blob);
        self.blobs.put(&blob, contents).await?;
        Ok(blob)
    }
}

/// Whether a third of what the chunk's blobs hold is overwritten or cut off.
fn is_wasteful(chunk: &Extents) -> bool {
    let held: u64 = chunk.blobs().iter().map(|blob| u64::from(blob.size)).sum();
    let used = chunk.data_bytes() - chunk.inline_bytes();
    held.saturating_sub(used) > chunk.data_bytes() / 2
}
