//! Bringing a changed chunk into its stored form: compacted if need be, and bulk moved to a blob.

use std::collections::BTreeSet;

use bizur::BlobId;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::filesystem::Mount;
use crate::layout::{Blob, Extents};
use crate::reclaim::Chore;
use crate::stores::Writing;
use crate::{Error, Ino, Result};

/// The blobs written for one change of one file. Those that no commit is known to own when this is
/// dropped go to the reclaimer.
pub struct Uploads<'a> {
    mount: &'a Mount,
    ino: Ino,
    /// Each with whether its upload finished.
    unowned: Mutex<Vec<(Blob, bool)>>,
    writing: Mutex<Vec<Writing>>,
}

impl<'a> Uploads<'a> {
    pub fn new(mount: &'a Mount, ino: Ino) -> Self {
        Self { mount, ino, unowned: Mutex::default(), writing: Mutex::default() }
    }

    pub async fn store(&self, index: u64, chunk: &mut Extents) -> Result<()> {
        chunk.coalesce();
        let fragmented = chunk.count() > self.mount.tuning.extents_per_chunk;
        if fragmented || is_wasteful(chunk) {
            match self.compacted(index, chunk.clone()).await {
                Ok(compacted) => *chunk = compacted,
                Err(error) if fragmented => return Err(error),
                // Truncation must work on a full disk, which is when it is needed.
                Err(error) => tracing::debug!(ino = self.ino.0, %error, "compaction was skipped"),
            }
        }
        self.move_bulk_to_blob(index, chunk).await
    }

    pub fn mark_owned(&self, owned: &BTreeSet<Blob>) {
        self.unowned.lock().retain(|(blob, _)| !owned.contains(blob));
        self.mount.registration.settle_blobs(owned);
    }

    async fn compacted(&self, index: u64, mut chunk: Extents) -> Result<Extents> {
        let _permit = self.mount.compactions.acquire().await;
        self.mount.load_blobs(&mut chunk).await?;
        chunk.coalesce();
        if chunk.count() > self.mount.tuning.extents_per_chunk / 2 {
            // The holes themselves fragment it.
            chunk = Extents::of(chunk.span().start, chunk.to_bytes(chunk.span()));
        }
        self.move_bulk_to_blob(index, &mut chunk).await?;
        Ok(chunk)
    }

    async fn move_bulk_to_blob(&self, index: u64, chunk: &mut Extents) -> Result<()> {
        let mount = self.mount;
        if chunk.inline_bytes() <= mount.tuning.inline_bytes as u64 {
            return Ok(());
        }
        let contents = chunk.packed_inline();
        let (size, checksum) = (contents.len() as u32, BlobId::of(b"-", &contents).checksum());
        let writer = mount.registration.id();

        // After a conflict, the same bytes need not travel again.
        let same = |(blob, uploaded): &&(Blob, bool)| {
            *uploaded
                && (blob.chunk, blob.writer) == (index, writer)
                && (blob.size, blob.checksum) == (size, checksum)
        };
        if let Some(&(blob, _)) = self.unowned.lock().iter().find(same) {
            chunk.move_inline_to(blob);
            return Ok(());
        }

        let store = Blob::CLUSTER;
        let blob = Blob { store, ino: self.ino, chunk: index, writer, serial: 0, size, checksum };
        let stores = &mount.blobs.stores;
        let uploaded = match self.upload_to_current_store(blob, contents.clone()).await {
            Err(Error::ObjectStore(why)) if stores.rewrites.divert(self.ino, &why) => {
                self.upload(blob, contents).await
            }
            uploaded => uploaded,
        };
        chunk.move_inline_to(uploaded?);
        Ok(())
    }

    async fn upload_to_current_store(&self, blob: Blob, contents: Bytes) -> Result<Blob> {
        let stores = &self.mount.blobs.stores;
        let store = stores.store_for(self.ino).await?;
        self.writing.lock().extend(stores.begin_writing(store));
        self.upload(Blob { store, ..blob }, contents).await
    }

    /// Gives the blob its serial number, and stores it.
    async fn upload(&self, blob: Blob, contents: Bytes) -> Result<Blob> {
        let blob = Blob { serial: self.mount.registration.start_blob(), ..blob };
        let position = {
            let mut unowned = self.unowned.lock();
            unowned.push((blob, false));
            unowned.len() - 1
        };
        self.mount.blobs.put(&blob, contents).await?;
        self.unowned.lock()[position].1 = true;
        Ok(blob)
    }
}

impl Drop for Uploads<'_> {
    fn drop(&mut self) {
        let strays: Vec<Blob> = self.unowned.get_mut().iter().map(|&(blob, _)| blob).collect();
        if !strays.is_empty() {
            self.mount.add_chore(Chore::Strays(self.ino, strays));
        }
    }
}

/// Whether a third of what the chunk's blobs hold is overwritten or cut off.
fn is_wasteful(chunk: &Extents) -> bool {
    let held: u64 = chunk.blobs().iter().map(|blob| u64::from(blob.size)).sum();
    let used = chunk.data_bytes() - chunk.inline_bytes();
    held.saturating_sub(used) > chunk.data_bytes() / 2
}
