//! Keys, the buckets that hold them, and the records that they name.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// One of 65,536 independently replicated, ordered sets of keys.
///
/// A transaction inside one bucket costs one durable round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Bucket(u16);

impl Bucket {
    /// The bucket with this index.
    pub const fn new(index: u16) -> Self {
        Self(index)
    }

    /// The bucket that a plain key hashes to: the low 16 bits of its XXH3-64.
    pub fn of(key: &[u8]) -> Self {
        Self(xxh3_64(key) as u16)
    }

    /// The index given to [`Bucket::new`].
    pub const fn index(self) -> u16 {
        self.0
    }
}

/// A byte string within a bucket. The same bytes in two buckets are two keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    bucket: Bucket,
    bytes: Bytes,
}

impl Key {
    /// A key in a bucket of the caller's choice.
    pub fn new(bucket: Bucket, bytes: impl Into<Bytes>) -> Self {
        Self { bucket, bytes: bytes.into() }
    }

    /// A key in the bucket that it hashes to.
    pub fn hashed(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self { bucket: Bucket::of(&bytes), bytes }
    }

    /// Where the key lives.
    pub fn bucket(&self) -> Bucket {
        self.bucket
    }

    /// The key's name within its bucket.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

/// Names the transaction that last wrote a key. It never repeats within a bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version(pub(crate) u64);

impl Version {
    /// The version as a number, fit to be a fencing token.
    pub const fn get(self) -> u64 {
        self.0
    }
}

/// What a key holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// Changes with every write of the key.
    pub version: Version,
    /// The bytes last written.
    pub value: Bytes,
}

/// The first key after all those that start with `prefix`.
pub(crate) fn prefix_end(prefix: &[u8]) -> Bytes {
    let Some(last) = prefix.iter().rposition(|&byte| byte != u8::MAX) else {
        return vec![u8::MAX; crate::limits::KEY_BYTES + 2].into();
    };
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    end.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_hash_is_fixed() {
        // XXH3-64 of no bytes is 0x2d06800538d394c2.
        assert_eq!(Bucket::of(b""), Bucket::new(0x94c2));
    }

    #[test]
    fn a_prefix_ends_after_its_last_key() {
        assert_eq!(prefix_end(b"ab"), &b"ac"[..]);
        assert_eq!(prefix_end(b"a\xff"), &b"b"[..]);
        assert!(prefix_end(b"\xff") > vec![u8::MAX; crate::limits::KEY_BYTES + 1]);
    }
}
