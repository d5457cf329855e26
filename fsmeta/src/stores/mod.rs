//! The filesystem's object stores, as one process sees them.

mod objects;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;

use bizur::Client;
use parking_lot::Mutex;

pub use self::objects::{BlobStore, Objects, StoreProvider};
use crate::layout::{Blob, Superblock};
use crate::{Error, Result, records};

/// A store, or why it could not be opened.
type OpenedStore = std::result::Result<Arc<Objects>, String>;

/// The stores, by their position in the superblock.
pub struct Stores {
    client: Client,
    provider: Option<Arc<dyn StoreProvider>>,
    opened: Mutex<BTreeMap<u16, OpenedStore>>,
    writing: Mutex<BTreeMap<u16, WritingToStore>>,
}

/// While a clone of it lives, the mount tells others that it is writing to a store.
#[derive(Clone, Default)]
pub struct WritingToStore(Arc<()>);

impl Stores {
    pub fn new(client: Client, provider: Option<Arc<dyn StoreProvider>>) -> Self {
        let (opened, writing) = Default::default();
        Self { client, provider, opened, writing }
    }

    pub async fn superblock(&self) -> Result<Superblock> {
        let superblock = records::read_superblock(&self.client).await?;
        Ok(superblock.ok_or(Error::Corrupt("the superblock is missing".into()))?.value)
    }

    /// `None` for the cluster itself.
    pub async fn objects(&self, store: u16) -> Result<Option<Arc<Objects>>> {
        if store == Blob::CLUSTER {
            return Ok(None);
        }
        if let Some(Ok(objects)) = self.opened.lock().get(&store) {
            return Ok(Some(objects.clone()));
        }
        self.open(&self.superblock().await?, store).map(Some)
    }

    fn open(&self, superblock: &Superblock, store: u16) -> Result<Arc<Objects>> {
        let url = superblock.store_url(store);
        let url = url.ok_or_else(|| Error::Corrupt(format!("store {store} is not known")))?;
        let mut opened = self.opened.lock();
        if let Some(Ok(objects)) = opened.get(&store) {
            return Ok(objects.clone());
        }
        let objects = Objects::open(self.provider.as_ref(), superblock, url).map(Arc::new);
        let why = |error| match error {
            Error::ObjectStore(why) => why,
            other => other.to_string(),
        };
        opened.insert(store, objects.clone().map_err(why));
        objects
    }

    pub fn begin_writing(&self, store: u16) -> Option<WritingToStore> {
        (store != Blob::CLUSTER).then(|| self.writing.lock().entry(store).or_default().clone())
    }

    pub fn writing_to(&self) -> Vec<u16> {
        let mut writing = self.writing.lock();
        writing.retain(|_, WritingToStore(clones)| Arc::strong_count(clones) > 1);
        writing.keys().copied().collect()
    }

    /// The stores that are known not to work, and why.
    pub fn troubles(&self) -> Vec<(u16, String)> {
        let trouble = |(&store, opened): (&u16, &OpenedStore)| match opened {
            Ok(objects) => Some((store, objects.store.trouble()?)),
            Err(why) => Some((store, why.clone())),
        };
        self.opened.lock().iter().filter_map(trouble).collect()
    }

    pub fn is_in_trouble(&self, store: u16) -> bool {
        self.troubles().iter().any(|&(troubled, _)| troubled == store)
    }
}
