//! The records that belong to the whole filesystem.

use serde::{Deserialize, Serialize};

use super::{Blob, Value};
use crate::{Timestamp, Workload};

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

/// One registration of one mount. A mount that was evicted comes back under a new id.
pub type MountId = u64;

/// A mount's entry in the registry, rewritten by each heartbeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountRecord {
    pub host: String,
    pub mount_point: String,
    pub since: Timestamp,
    /// False once it was evicted or has left. The record stays until a sweep has cleaned up.
    pub live: bool,
    pub beat: u64,
    /// Each of its blobs with a lower serial number has been owned by a file, or is deleted.
    pub blobs_settled: u64,
}

impl MountRecord {
    /// `blobs_settled` of a mount that left with no blob in doubt.
    pub const ALL_SETTLED: u64 = u64::MAX;
}

impl Value for MountRecord {
    const NAME: &'static str = "mount";

    fn is_valid(&self) -> bool {
        self.since.is_valid()
    }
}

/// What a mount says of itself beside its record. Mounts of version 0.1.0 write none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountNote {
    pub version: String,
    /// The object stores that it cannot use, and why.
    pub troubles: Vec<(u16, String)>,
    /// The object stores that hold, or are being sent, blobs that it is about to commit.
    pub writing_to: Vec<u16>,
    /// Its client's id, if the nodes can tell by that whether it is still there.
    pub client: Option<u64>,
    /// What is wrong with paths that it uses all the same.
    pub paths: Vec<bizur::Trouble>,
    pub workload: Workload,
}

impl Value for MountNote {
    const NAME: &'static str = "mount note";
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::keys;

    #[test]
    fn a_note_is_pinned() {
        let troubles = vec![(1, "x".into())];
        let workload = Workload {
            operations: vec![("o".into(), bizur::Tally { count: 4, micros: 5 })],
            processes: vec![("p".into(), 6)],
        };
        let (version, writing_to, client) = ("0.2".into(), vec![2], Some(3));
        let note = MountNote { version, troubles, writing_to, client, paths: vec![], workload };
        let bytes = b"\x01\x030.2\x01\x01\x01x\x01\x02\x01\x03\0\x01\x01o\x04\x05\x01\x01p\x06";
        assert_eq!(note.encode(), &bytes[..]);
        assert_eq!(keys::note(7).bytes(), &b"v\0\0\0\0\0\0\0\x07"[..]);
        assert_eq!(keys::note(7).bucket(), keys::mount(7).bucket());
    }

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
