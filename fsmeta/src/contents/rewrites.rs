//! Saving over a file while the object store does not work.
//!
//! A program empties the file first and writes it then, so a failed upload would leave neither the
//! old contents nor the new. A large file is therefore not emptied while the store is known to
//! fail. And once a file has been emptied, what the store does not take goes to the nodes.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use bizur::Client;
use parking_lot::Mutex;

use crate::layout::Blob;
use crate::open_files::OpenFile;
use crate::stores::Stores;
use crate::{Ino, Result, records};

/// The files that were emptied here and have been open since.
pub struct Rewrites {
    client: Client,
    stores: Arc<Stores>,
    files: Mutex<BTreeMap<Ino, Rewrite>>,
}

struct Rewrite {
    file: Weak<OpenFile>,
    /// It has waited for the store in vain, and does not wait again.
    is_diverted: bool,
}

impl Rewrite {
    fn is_open(&self) -> bool {
        self.file.strong_count() > 0
    }
}

impl Rewrites {
    pub fn new(client: Client, stores: Arc<Stores>) -> Self {
        Self { client, stores, files: Mutex::default() }
    }

    /// Fails, rather than let a large file be emptied for contents that could not be stored.
    pub async fn prepare_emptying(&self, file: &Arc<OpenFile>) -> Result<()> {
        let (stores, ino) = (&self.stores, file.ino);
        if !stores.troubles().is_empty() && records::read_inode(&self.client, ino).await?.blobs > 0
        {
            let store = stores.superblock().await?.current_store;
            if let Some(objects) = stores.objects(store).await?
                && stores.is_in_trouble(store)
            {
                objects.probe(self.client.runtime().random()).await?;
            }
        }
        self.begin(file);
        Ok(())
    }

    fn begin(&self, file: &Arc<OpenFile>) {
        let mut rewrites = self.files.lock();
        rewrites.retain(|_, rewrite| rewrite.is_open());
        rewrites.insert(file.ino, Rewrite { file: Arc::downgrade(file), is_diverted: false });
    }

    /// Where a file's new blobs go. Fails if this process cannot even try to put them there.
    pub async fn store_for(&self, ino: Ino) -> Result<u16> {
        let store = self.stores.superblock().await?.current_store;
        if self.is_diverted(ino) && self.stores.is_in_trouble(store) {
            return Ok(Blob::CLUSTER);
        }
        self.stores.objects(store).await?;
        Ok(store)
    }

    /// Whether a blob of this file may go to the nodes, now that the store has failed it.
    pub fn divert(&self, ino: Ino, why: &str) -> bool {
        let mut rewrites = self.files.lock();
        let Some(rewrite) = rewrites.get_mut(&ino).filter(|rewrite| rewrite.is_open()) else {
            return false;
        };
        if !std::mem::replace(&mut rewrite.is_diverted, true) {
            tracing::warn!(ino = ino.0, "a file that is being saved over goes to the nodes: {why}");
        }
        true
    }

    fn is_diverted(&self, ino: Ino) -> bool {
        self.files.lock().get(&ino).is_some_and(|rewrite| rewrite.is_diverted && rewrite.is_open())
    }
}
