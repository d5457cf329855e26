//! The record that belongs to the whole filesystem.

use serde::{Deserialize, Serialize};

use super::{Blob, Value};

/// Stands before an address. Versions that do not know it take the whole for a bad address, and so
/// never write there.
const FORGOTTEN: &str = "forgotten ";

/// What is fixed when the filesystem is made, and where contents go.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superblock {
    /// Random. It keeps apart the objects of filesystems that share a store.
    pub id: u64,
    pub chunk_bytes: u32,
    /// The address of every object store ever used. Blobs refer to them by position, so
    /// one that is forgotten keeps its place, marked by [`FORGOTTEN`].
    pub stores: Vec<String>,
    /// Where new blobs go, as in [`Blob::store`].
    pub current_store: u16,
}

impl Value for Superblock {
    const NAME: &'static str = "superblock";

    fn is_valid(&self) -> bool {
        (1..=bizur::limits::BLOB_BYTES).contains(&(self.chunk_bytes as usize))
            && self.stores.len() < usize::from(u16::MAX)
            && usize::from(self.current_store) <= self.stores.len()
    }
}

impl Superblock {
    /// The address of a store, even of a forgotten one.
    pub fn store_url(&self, store: u16) -> Option<&str> {
        let url = self.stores.get(usize::from(store.checked_sub(1)?))?;
        Some(url.strip_prefix(FORGOTTEN).unwrap_or(url))
    }

    /// The object stores that are not forgotten.
    pub fn stores_in_use(&self) -> impl Iterator<Item = (u16, &str)> {
        (1..)
            .zip(self.stores.iter().map(String::as_str))
            .filter(|(_, url)| !url.starts_with(FORGOTTEN))
    }

    pub fn is_in_use(&self, store: u16) -> bool {
        store == Blob::CLUSTER || self.stores_in_use().any(|(used, _)| used == store)
    }

    /// What to tell an operator of a store's trouble. Nothing, if it is forgotten.
    pub fn advice(&self, store: u16, trouble: &str) -> Option<String> {
        let (_, url) = self.stores_in_use().find(|&(used, _)| used == store)?;
        if store == self.current_store {
            return Some(trouble.into());
        }
        let word = url.replace(char::is_control, "?").replace('\'', r"'\''");
        Some(format!("{trouble}. If no file needs it any more: bizurfs contents forget '{word}'"))
    }

    /// The positions of an address, however many slashes it ended in.
    pub fn positions_of(&self, url: &str) -> Vec<u16> {
        let is_same = |known: &str| known.trim_end_matches('/') == url.trim_end_matches('/');
        let stores = 1..=self.stores.len() as u16;
        stores.filter(|&store| self.store_url(store).is_some_and(is_same)).collect()
    }

    /// Makes `url` the current store, in its old place if it had one.
    pub fn choose_store(&mut self, url: &str) {
        self.current_store = self.positions_of(url).pop().unwrap_or_else(|| {
            self.stores.push(String::new());
            self.stores.len() as u16
        });
        self.stores[usize::from(self.current_store) - 1] = url.into();
    }

    pub fn forget_store(&mut self, store: u16) {
        if let Some(url) = self.store_url(store) {
            self.stores[usize::from(store) - 1] = format!("{FORGOTTEN}{url}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_keeps_its_place_for_good() {
        let mut block = Superblock { id: 0, chunk_bytes: 1, stores: Vec::new(), current_store: 0 };
        block.choose_store("s3://a");
        block.forget_store(1);
        block.choose_store("s3://b");
        assert_eq!(block.stores, ["forgotten s3://a", "s3://b"]);
        assert_eq!((block.store_url(1), block.is_in_use(1)), (Some("s3://a"), false));
        block.choose_store("s3://a/");
        assert_eq!((block.current_store, block.is_in_use(1)), (1, true));
    }
}
