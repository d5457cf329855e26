//! What a mount tells the others about the inodes that it has open.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Value;
use crate::Ino;

const BYTES_PER_INODE: usize = 4;
const MIN_BYTES: usize = 64;
const MAX_BYTES: usize = 128 << 10;
const PROBES: u64 = 4;

/// A Bloom filter, so that it fits one record however many files are open. A false hit only delays
/// the reclaiming of an orphan, until the mount picks its next salt.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenSet {
    salt: u64,
    bits: Bytes,
}

impl Value for OpenSet {
    const NAME: &'static str = "open set";
}

impl OpenSet {
    pub fn new(open: &[Ino], salt: u64) -> Self {
        if open.is_empty() {
            return Self::default();
        }
        let mut bits = vec![0; (open.len() * BYTES_PER_INODE).clamp(MIN_BYTES, MAX_BYTES)];
        for &ino in open {
            for (byte, mask) in probes(ino, salt, bits.len()) {
                bits[byte] |= mask;
            }
        }
        Self { salt, bits: bits.into() }
    }

    pub fn may_contain(&self, ino: Ino) -> bool {
        !self.bits.is_empty()
            && probes(ino, self.salt, self.bits.len())
                .all(|(byte, mask)| self.bits[byte] & mask != 0)
    }
}

fn probes(ino: Ino, salt: u64, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    (0..PROBES).map(move |probe| {
        // Not as XXH3's seed: on short input, close seeds give close numbers the same hashes.
        let hash = xxh3_64([ino.0, salt, probe].map(u64::to_be_bytes).as_flattened());
        (((hash >> 3) % bytes as u64) as usize, 1 << (hash & 7))
    })
}
