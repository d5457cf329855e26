//! What stands in the superblock's place while a restore fills the filesystem.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Superblock, Value};
use crate::Result;

/// Comes before the value. Versions that do not know it take it for a later format, and stay out.
const TAG: u8 = 0xff;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RestoreBar {
    /// That of the restore which wrote this.
    pub claim: u64,
    /// The backup that all records and blobs are from, if they are.
    pub filled_from: Option<u64>,
    /// What is to replace this.
    pub superblock: Superblock,
}

impl Value for RestoreBar {
    const NAME: &'static str = "restore";

    fn is_valid(&self) -> bool {
        self.superblock.is_valid()
    }
}

impl RestoreBar {
    pub fn to_stored(&self) -> Bytes {
        [&[TAG][..], &self.encode()].concat().into()
    }

    /// `None` for a superblock.
    pub fn from_stored(stored: &[u8]) -> Option<Result<Self>> {
        stored.strip_prefix(&[TAG]).map(Self::decode)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;
    use crate::layout::keys;

    #[test]
    fn the_records_of_backups_and_restores_are_pinned() {
        let superblock = Superblock { id: 4, chunk_bytes: 5, stores: Vec::new(), current_store: 0 };
        let stored = RestoreBar { claim: 2, filled_from: Some(3), superblock }.to_stored();
        assert_eq!(stored, &b"\xff\x01\x02\x01\x03\x04\x05\0\0"[..]);
        assert!(matches!(Superblock::decode(&stored), Err(Error::Incompatible(_))));
        for (key, letter) in [(keys::claim(7), b'b'), (keys::receipt(7), b'k')] {
            assert_eq!(key.bytes(), &[letter, 0, 0, 0, 0, 0, 0, 0, 7][..]);
            assert_eq!(key.bucket().index(), 0xfffc);
        }
    }
}
