//! The name of an immutable blob.

use bytes::{BufMut, Bytes};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// A caller's name for a blob, with the size and checksum of its contents.
///
/// An id fixes the contents, so any replica may serve them and any reader can verify them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlobId {
    name: Bytes,
    size: u32,
    checksum: u64,
}

impl BlobId {
    /// The id of `contents` under `name`.
    pub fn of(name: &[u8], contents: &[u8]) -> Self {
        Self::from_parts(name, contents.len(), xxh3_64(contents))
    }

    /// An id from parts that were stored elsewhere.
    pub fn from_parts(name: &[u8], size: usize, checksum: u64) -> Self {
        let size = u32::try_from(size).unwrap_or(u32::MAX);
        Self { name: Bytes::copy_from_slice(name), size, checksum }
    }

    /// The name that the caller chose.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// The length of the contents in bytes.
    pub fn size(&self) -> usize {
        self.size as usize
    }

    /// The XXH3-64 of the contents.
    pub fn checksum(&self) -> u64 {
        self.checksum
    }

    /// Whether these are the blob's contents.
    pub fn matches(&self, contents: &[u8]) -> bool {
        contents.len() == self.size() && xxh3_64(contents) == self.checksum
    }

    /// The name, then the size and the checksum, big-endian.
    pub fn to_bytes(&self) -> Bytes {
        let mut bytes = self.name.to_vec();
        bytes.put_u32(self.size);
        bytes.put_u64(self.checksum);
        bytes.into()
    }

    /// Undoes [`BlobId::to_bytes`].
    pub fn from_bytes(bytes: Bytes) -> Option<Self> {
        let (rest, checksum) = bytes.split_last_chunk()?;
        let (name, size) = rest.split_last_chunk()?;
        Some(Self {
            name: bytes.slice(..name.len()),
            size: u32::from_be_bytes(*size),
            checksum: u64::from_be_bytes(*checksum),
        })
    }
}
