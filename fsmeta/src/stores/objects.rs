//! One object store.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;

use crate::layout::{Blob, Superblock};
use crate::{Error, Result};

const PROBES: &str = "probes";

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

    /// Some bytes of an object, or `None` if the store will not give just those. The whole object is
    /// then read, so a missing one need not be told from a short one.
    fn get_range(&self, _name: String, _range: Range<u32>) -> BoxFuture<'_, Result<Option<Bytes>>> {
        Box::pin(async { Ok(None) })
    }

    /// Deletes an object, if it exists.
    fn delete(&self, name: String) -> BoxFuture<'_, Result<()>>;

    /// The full names of all objects that start with `directory` and a slash.
    fn list(&self, directory: String) -> BoxStream<'_, Result<String>>;

    /// What is wrong with it now, for [`mount_reports`](crate::mount_reports). The words are stored
    /// in the cluster, so they must hold no secret.
    fn trouble(&self) -> Option<String> {
        None
    }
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

    /// The blobs here, which is the store at `position`.
    pub fn blobs(&self, position: u16) -> BoxStream<'_, Result<Blob>> {
        let prefix = self.path("");
        let blob =
            move |path: String| Blob::from_object_name(position, path.strip_prefix(&prefix)?);
        let paths = self.store.list(self.directory.clone());
        Box::pin(paths.try_filter_map(move |path| std::future::ready(Ok(blob(path)))))
    }

    /// One small request, which changes nothing.
    pub async fn list_probes(&self) -> Result<Vec<String>> {
        self.store.list(self.path(PROBES)).try_collect().await
    }

    /// Writes, reads, lists and deletes one object.
    pub async fn probe(&self, nonce: u64) -> Result<()> {
        let name = self.path(&format!("{PROBES}/{nonce:016x}"));
        let contents = Bytes::copy_from_slice(name.as_bytes());
        self.store.put(name.clone(), contents.clone()).await?;
        let read = self.store.get(name.clone()).await;
        let listed = self.list_probes().await;
        self.store.delete(name.clone()).await?;
        if read? == Some(contents) && listed?.contains(&name) {
            return Ok(());
        }
        Err(Error::ObjectStore("it does not show an object that was just written to it".into()))
    }
}
