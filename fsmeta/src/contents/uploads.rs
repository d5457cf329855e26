//! Bringing a changed chunk into its stored form: compacted if need be, and bulk moved to a blob.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::filesystem::Mount;
use crate::layout::{Blob, BlockSums, Extents};
use crate::reclaim::Chore;
use crate::stores::WritingToStore;
use crate::{Error, Ino, Result};

const MANY_STRAYS: usize = 32;

/// The blobs written for one change of one file. Those that no commit is known to own when this is
/// dropped go to the reclaimer.
pub struct Uploads {
    /// Weak, since a write buffer may hold this.
    mount: Weak<Mount>,
    ino: Ino,
    /// Each with the fingerprint of its data, once its upload has finished.
    unowned: Mutex<Vec<(Blob, Option<u128>)>>,
    writing: Mutex<Vec<WritingToStore>>,
}

impl Uploads {
    pub fn new(mount: &Arc<Mount>, ino: Ino) -> Self {
        let (unowned, writing) = Default::default();
        Self { mount: Arc::downgrade(mount), ino, unowned, writing }
    }

    /// Uploads the chunks that `data` covers whole, for a commit that cannot begin yet. It will find
    /// them here if they are still the same, and try again those that failed.
    pub fn ahead_of_commit(mount: &Arc<Mount>, ino: Ino, data: Extents) -> oneshot::Receiver<Self> {
        let (sender, receiver) = oneshot::channel();
        let (uploads, its_mount) = (Self::new(mount, ino), mount.clone());
        mount.spawn(async move {
            let (mount, ahead) = (&*its_mount, &uploads);
            let chunks = mount
                .chunks_with_data(&data)
                .into_iter()
                .map(|index| (index, data.window(mount.chunk_range(index))));
            let whole = chunks.filter(|(_, chunk)| chunk.data_bytes() == mount.chunk_bytes);
            join_all(whole.map(|(index, mut chunk)| async move {
                ahead.move_bulk_to_blob(mount, index, &mut chunk).await.ok()
            }))
            .await;
            drop(sender.send(uploads));
        });
        receiver
    }

    pub async fn store(&self, mount: &Mount, index: u64, chunk: &mut Extents) -> Result<()> {
        chunk.coalesce();
        let fragmented = chunk.count() > mount.tuning.extents_per_chunk;
        if fragmented || is_wasteful(chunk) {
            match self.compacted(mount, index, chunk.clone()).await {
                Ok(compacted) => *chunk = compacted,
                Err(error) if fragmented => return Err(error),
                // Truncation must work on a full disk, which is when it is needed.
                Err(error) => tracing::debug!(ino = self.ino.0, %error, "compaction was skipped"),
            }
        }
        self.move_bulk_to_blob(mount, index, chunk).await
    }

    pub fn mark_owned(&self, mount: &Mount, owned: &BTreeSet<Blob>) {
        self.unowned.lock().retain(|(blob, _)| !owned.contains(blob));
        mount.registration.settle_blobs(owned);
    }

    /// Not after each conflict: reclaiming them rewrites the inode, which would cause the next.
    pub fn give_up_if_many(&self) {
        if self.unowned.lock().len() >= MANY_STRAYS {
            self.give_up();
        }
    }

    /// Hands the blobs that no commit is known to own to the reclaimer.
    fn give_up(&self) {
        let strays: Vec<Blob> = self.unowned.lock().drain(..).map(|(blob, _)| blob).collect();
        if let Some(mount) = self.mount.upgrade().filter(|_| !strays.is_empty()) {
            mount.add_chore(Chore::Strays(self.ino, strays));
        }
    }

    async fn compacted(&self, mount: &Mount, index: u64, mut chunk: Extents) -> Result<Extents> {
        let _permit = mount.compactions.acquire().await;
        mount.load_blobs(&mut chunk).await?;
        chunk.coalesce();
        if chunk.count() > mount.tuning.extents_per_chunk / 2 {
            // The holes themselves fragment it.
            chunk = Extents::of(chunk.span().start, chunk.to_bytes(chunk.span()));
        }
        self.move_bulk_to_blob(mount, index, &mut chunk).await?;
        Ok(chunk)
    }

    async fn move_bulk_to_blob(
        &self,
        mount: &Mount,
        index: u64,
        chunk: &mut Extents,
    ) -> Result<()> {
        if chunk.inline_bytes() <= mount.tuning.inline_bytes as u64 {
            return Ok(());
        }
        let contents = chunk.packed_inline();
        let (writer, fingerprint) = (mount.registration.id(), xxh3_128(&contents));

        // After a conflict, the same bytes need not travel again.
        let same = |(blob, uploaded): &&(Blob, Option<u128>)| {
            (blob.chunk, blob.writer, *uploaded) == (index, writer, Some(fingerprint))
        };
        if let Some(&(blob, _)) = self.unowned.lock().iter().find(same) {
            chunk.move_inline_to(blob);
            return Ok(());
        }

        let store = Blob::CLUSTER;
        let blob =
            Blob { store, ino: self.ino, chunk: index, writer, serial: 0, size: 0, checksum: 0 };
        let stores = &mount.blobs.stores;
        let uploaded = match self.upload_to_current_store(mount, blob, contents.clone()).await {
            Err(Error::ObjectStore(why)) if stores.rewrites.divert(self.ino, &why) => {
                self.upload(mount, blob, contents).await
            }
            uploaded => uploaded,
        };
        let blob = uploaded?;
        let mut unowned = self.unowned.lock();
        unowned.iter_mut().filter(|it| it.0 == blob).for_each(|it| it.1 = Some(fingerprint));
        chunk.move_inline_to(blob);
        Ok(())
    }

    async fn upload_to_current_store(
        &self,
        mount: &Mount,
        blob: Blob,
        contents: Bytes,
    ) -> Result<Blob> {
        let stores = &mount.blobs.stores;
        let store = stores.store_for(self.ino).await?;
        self.writing.lock().extend(stores.begin_writing(store));
        self.upload(mount, Blob { store, ..blob }, contents).await
    }

    /// Gives the blob its serial number, size and checksum, and stores it.
    async fn upload(&self, mount: &Mount, blob: Blob, data: Bytes) -> Result<Blob> {
        let blob = Blob { serial: mount.registration.start_blob(), ..blob };
        let contents = BlockSums::append(&blob, data);
        let blob = Blob { size: contents.len() as u32, checksum: xxh3_64(&contents), ..blob };
        self.unowned.lock().push((blob, None));
        mount.blobs.put(&blob, contents).await?;
        Ok(blob)
    }
}

impl Drop for Uploads {
    fn drop(&mut self) {
        self.give_up();
    }
}

/// Whether a third of what the chunk's blobs hold is overwritten or cut off.
fn is_wasteful(chunk: &Extents) -> bool {
    let held: u64 = chunk.blobs().iter().map(|blob| u64::from(blob.size)).sum();
    let used = chunk.data_bytes() - chunk.inline_bytes();
    held.saturating_sub(used) > chunk.data_bytes() / 2
}
