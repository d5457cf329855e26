//! Stores that are only read, for a filesystem whose records may be incomplete.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use fsmeta::{BlobStore, Error, Result, StoreProvider};
use futures_util::future::{self, BoxFuture};
use futures_util::stream::BoxStream;

/// Without its record an object looks leaked, and the mount would delete it.
pub fn read_only(provider: Arc<dyn StoreProvider>) -> Arc<dyn StoreProvider> {
    Arc::new(ReadOnly(provider))
}

struct ReadOnly<T>(T);

impl StoreProvider for ReadOnly<Arc<dyn StoreProvider>> {
    fn open(&self, url: &str) -> Result<Arc<dyn BlobStore>> {
        Ok(Arc::new(ReadOnly(self.0.open(url)?)))
    }
}

impl BlobStore for ReadOnly<Arc<dyn BlobStore>> {
    fn put(&self, _: String, _: Bytes) -> BoxFuture<'_, Result<()>> {
        Box::pin(future::err(Error::ObjectStore("salvage changes nothing".into())))
    }

    fn get(&self, name: String) -> BoxFuture<'_, Result<Option<Bytes>>> {
        self.0.get(name)
    }

    fn get_range(&self, name: String, range: Range<u32>) -> BoxFuture<'_, Result<Option<Bytes>>> {
        self.0.get_range(name, range)
    }

    /// Succeeds, or the reclaimer would try again for ever.
    fn delete(&self, _: String) -> BoxFuture<'_, Result<()>> {
        Box::pin(future::ok(()))
    }

    fn list(&self, directory: String) -> BoxStream<'_, Result<String>> {
        self.0.list(directory)
    }

    fn trouble(&self) -> Option<String> {
        self.0.trouble()
    }
}
