//! Blobs, wherever they are stored.

use std::collections::BTreeSet;
use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::Arc;

use bizur::Client;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use crate::layout::{Blob, Superblock};
use crate::{Error, Result, records};

const PARALLEL_DELETES: usize = 16;

/// The way to object stores. It finds its own credentials: the cluster holds only addresses.
pub trait StoreProvider: Send + Sync + 'static {
    /// The store at an address such as `s3://bucket/prefix`.
    fn open(&self, url: &str) -> Result<Arc<dyn BlobStore>>;
}

/// An object store. Names are relative to its address.
pub trait BlobStore: Send + Sync + 'static {
    /// Stores an object durably.
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, Result<()>>;

    /// The whole object, or `None` if there is none.
    fn get(&self, name: String) -> BoxFuture<'_, Result<Option<Bytes>>>;

    /// Deletes an object, if it exists.
    fn delete(&self, name: String) -> BoxFuture<'_, Result<()>>;

    /// The full names of all objects that start with `directory` and a slash.
    fn list(&self, directory: String) -> BoxStream<'_, Result<String>>;
}

/// One filesystem's directory in a store. Nothing outside it is ever listed or deleted.
pub struct Objects {
    pub store: Arc<dyn BlobStore>,
    directory: String,
}

impl Objects {
    pub fn open(
        provider: Option<&Arc<dyn StoreProvider>>,
        superblock: &Superblock,
        url: &str,
    ) -> Result<Self> {
        let provider = provider.ok_or_else(|| {
            Error::ObjectStore(format!("this program has no way to reach {}", url.escape_debug()))
        })?;
        Ok(Self {
            store: provider.open(url)?,
            directory: format!("bizurfs-{:016x}", superblock.id),
        })
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.directory)
    }
}

/// Puts, gets, deletes and lists blobs in the cluster and in the filesystem's object stores.
pub struct Blobs {
    client: Client,
    provider: Option<Arc<dyn StoreProvider>>,
    opened: Mutex<BTreeMap<u16, Arc<Objects>>>,
}

impl Blobs {
    pub fn new(client: Client, provider: Option<Arc<dyn StoreProvider>>) -> Self {
        Self { client, provider, opened: Mutex::default() }
    }

    async fn superblock(&self) -> Result<Superblock> {
        let superblock = records::read_superblock(&self.client).await?;
        Ok(superblock.ok_or(Error::Corrupt("the superblock is missing".into()))?.value)
    }

    /// `None` for the cluster itself.
    async fn objects(&self, store: u16) -> Result<Option<Arc<Objects>>> {
        if store == Blob::CLUSTER {
            return Ok(None);
        }
        if let Some(objects) = self.opened.lock().get(&store) {
            return Ok(Some(objects.clone()));
        }
        let superblock = self.superblock().await?;
        let url = superblock.store_url(store);
        let url = url.ok_or_else(|| Error::Corrupt(format!("store {store} is not known")))?;
        Ok(Some(match self.opened.lock().entry(store) {
            Entry::Occupied(opened) => opened.get().clone(),
            Entry::Vacant(slot) => {
                let objects = Objects::open(self.provider.as_ref(), &superblock, url)?;
                slot.insert(Arc::new(objects)).clone()
            }
        }))
    }

    /// Where new blobs go. Fails if this process cannot even try to put them there.
    pub async fn current_store(&self) -> Result<u16> {
        let store = self.superblock().await?.current_store;
        self.objects(store).await?;
        Ok(store)
    }

    pub async fn put(&self, blob: &Blob, contents: Bytes) -> Result<()> {
        match self.objects(blob.store).await? {
            None => Ok(self.client.put_blob(&blob.id(), contents).await?),
            Some(objects) => objects.store.put(objects.path(&blob.object_name()), contents).await,
        }
    }

    /// The verified contents. A blob that is missing or has no good copy is [`Error::Corrupt`],
    /// which is the truth only if its file still refers to it.
    pub async fn get(&self, blob: &Blob) -> Result<Bytes> {
        let lost = |how| Error::Corrupt(format!("blob {} is {how}", blob.object_name()));
        let found = match self.objects(blob.store).await? {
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

    async fn delete(&self, blob: Blob) -> Result<()> {
        match self.objects(blob.store).await? {
            None => Ok(self.client.delete_blob(&blob.id()).await?),
            Some(objects) => objects.store.delete(objects.path(&blob.object_name())).await,
        }
    }

    pub async fn delete_all(&self, blobs: Vec<Blob>) -> Result<()> {
        let deletes = stream::iter(blobs).map(|blob| self.delete(blob));
        deletes.buffer_unordered(PARALLEL_DELETES).try_collect().await
    }

    /// The blobs that `wanted` picks.
    pub async fn list(&self, wanted: impl Fn(&Blob) -> bool + Sync) -> Result<BTreeSet<Blob>> {
        let mut blobs = BTreeSet::new();
        self.for_each(|blob| blobs.extend(Some(blob).filter(&wanted))).await?;
        Ok(blobs)
    }

    /// Visits the blobs in the cluster and in every object store ever used.
    pub async fn for_each(&self, mut visit: impl FnMut(Blob)) -> Result<()> {
        let stores = self.superblock().await?.stores.len() as u16;
        for store in Blob::CLUSTER..=stores {
            let Some(objects) = self.objects(store).await? else {
                let mut ids = self.client.blobs();
                while let Some(id) = ids.try_next().await? {
                    Blob::from_id(&id).into_iter().for_each(&mut visit);
                }
                continue;
            };
            let prefix = objects.path("");
            let mut paths = objects.store.list(objects.directory.clone());
            while let Some(path) = paths.try_next().await? {
                let name = path.strip_prefix(&prefix);
                let blob = name.and_then(|name| Blob::from_object_name(store, name));
                blob.into_iter().for_each(&mut visit);
            }
        }
        Ok(())
    }
}
