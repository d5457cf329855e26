//! Blobs, wherever they are stored.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bizur::Client;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::layout::{Blob, Inode, keys};
use crate::stores::Stores;
use crate::{Error, Result, records};

const PARALLEL_DELETES: usize = 16;

/// Puts, gets, deletes and lists blobs in the cluster and in the filesystem's object stores.
pub struct Blobs {
    client: Client,
    stores: Arc<Stores>,
}

impl Blobs {
    pub fn new(client: Client, stores: Arc<Stores>) -> Self {
        Self { client, stores }
    }

    pub async fn put(&self, blob: &Blob, contents: Bytes) -> Result<()> {
        match self.stores.objects(blob.store).await? {
            None => Ok(self.client.put_blob(&blob.id(), contents).await?),
            Some(objects) => objects.store.put(objects.path(&blob.object_name()), contents).await,
        }
    }

    /// The verified contents. A blob that is missing or has no good copy is [`Error::Corrupt`],
    /// which is the truth only if its file still refers to it.
    pub async fn get(&self, blob: &Blob) -> Result<Bytes> {
        let lost = |how| Error::Corrupt(format!("blob {} is {how}", blob.object_name()));
        let found = match self.stores.objects(blob.store).await? {
            None => match self.client.get_blob(&blob.id()).await {
                Err(bizur::Error::CorruptBlob) => return Err(lost("corrupt")),
                found => found?,
            },
            Some(objects) => match objects.store.get(objects.path(&blob.object_name())).await? {
                Some(contents) if !blob.id().matches(&contents) => return Err(lost("corrupt")),
                found => found,
            },
        };
        found.ok_or_else(|| lost("missing"))
    }

    /// Some of the contents, unverified. After `None`, [`Self::get`] may still succeed.
    pub async fn peek(&self, blob: &Blob, range: Range<u32>) -> Result<Option<Bytes>> {
        match self.stores.objects(blob.store).await? {
            None => Ok(self.client.peek_blob(&blob.id(), range).await?),
            Some(objects) => {
                objects.store.get_range(objects.path(&blob.object_name()), range).await
            }
        }
    }

    async fn delete(&self, blob: Blob) -> Result<()> {
        match self.stores.objects(blob.store).await? {
            None => Ok(self.client.delete_blob(&blob.id()).await?),
            Some(objects) => objects.store.delete(objects.path(&blob.object_name())).await,
        }
    }

    /// Blobs in a forgotten store count as deleted.
    pub async fn delete_all(&self, mut blobs: Vec<Blob>) -> Result<()> {
        if blobs.iter().any(|blob| blob.store != Blob::CLUSTER) {
            let superblock = self.stores.superblock().await?;
            blobs.retain(|blob| superblock.is_in_use(blob.store));
        }
        let deletes = stream::iter(blobs).map(|blob| self.delete(blob));
        deletes.buffer_unordered(PARALLEL_DELETES).try_collect().await
    }

    /// Whether the blob is in a forgotten store, and its file has no name or ends before it.
    pub async fn is_abandoned(&self, blob: &Blob) -> Result<bool> {
        let superblock = self.stores.superblock().await?;
        if superblock.is_in_use(blob.store) {
            return Ok(false);
        }
        let start = blob.chunk.saturating_mul(superblock.chunk_bytes.into());
        let inode = records::read::<Inode>(&self.client, &keys::inode(blob.ino)).await?;
        Ok(inode.is_none_or(|inode| inode.links == 0 || inode.size <= start))
    }

    /// The blobs that `wanted` picks.
    pub async fn list(&self, wanted: impl Fn(&Blob) -> bool + Sync) -> Result<BTreeSet<Blob>> {
        let mut blobs = BTreeSet::new();
        self.for_each(|blob| blobs.extend(Some(blob).filter(&wanted))).await?;
        Ok(blobs)
    }

    /// Visits the blobs in the cluster and in every object store that is not forgotten.
    pub async fn for_each(&self, mut visit: impl FnMut(Blob)) -> Result<()> {
        let mut ids = self.client.blobs();
        while let Some(id) = ids.try_next().await? {
            Blob::from_id(&id).into_iter().for_each(&mut visit);
        }
        let superblock = self.stores.superblock().await?;
        for store in Vec::from_iter(superblock.stores_in_use().map(|(store, _)| store)) {
            self.for_each_in(store, &mut visit).await.map_err(|error| match error {
                Error::ObjectStore(why) => {
                    Error::ObjectStore(superblock.advice(store, &why).unwrap_or(why))
                }
                other => other,
            })?;
        }
        Ok(())
    }

    async fn for_each_in(&self, store: u16, visit: &mut impl FnMut(Blob)) -> Result<()> {
        let Some(objects) = self.stores.objects(store).await? else { return Ok(()) };
        let mut blobs = objects.blobs(store);
        while let Some(blob) = blobs.try_next().await? {
            visit(blob);
        }
        Ok(())
    }
}
