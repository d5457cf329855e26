//! The records that belong to the whole filesystem.

use serde::{Deserialize, Serialize};

use super::Value;
use crate::Timestamp;

/// What is fixed when the filesystem is made, and where contents go.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superblock {
    /// Random. It keeps apart the objects of filesystems that share a store.
    pub id: u64,
    pub chunk_bytes: u32,
    /// The address of every object store ever used. Blobs refer to them by position.
    pub stores: Vec<String>,
    /// Where new blobs go, as in [`Blob::store`](super::Blob::store).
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
    pub fn store_url(&self, store: u16) -> Option<&String> {
        self.stores.get(usize::from(store.checked_sub(1)?))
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
