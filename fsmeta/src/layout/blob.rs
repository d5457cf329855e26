//! The identity of a blob.

use bizur::{BlobId, SnapshotId};
use serde::{Deserialize, Serialize};

use super::{MountId, Value};
use crate::Ino;

/// An immutable piece of one chunk of one file.
///
/// Its name alone tells which record would own it and whether its writer could still make that
/// happen. That is all a reclaimer needs to know about a blob which it finds lying around.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Blob {
    /// Where it is: [`Blob::CLUSTER`], or a position in the superblock's stores, counted from 1.
    pub store: u16,
    pub ino: Ino,
    pub chunk: u64,
    pub writer: MountId,
    pub serial: u64,
    pub size: u32,
    pub checksum: u64,
}

impl Blob {
    pub const CLUSTER: u16 = 0;

    pub(super) fn name(&self) -> Vec<u8> {
        [self.ino.0, self.chunk, self.writer, self.serial].map(u64::to_be_bytes).concat()
    }

    pub fn id(&self) -> BlobId {
        BlobId::from_parts(&self.name(), self.size as usize, self.checksum)
    }

    pub fn from_id(id: &BlobId) -> Option<Self> {
        let (&[ino, chunk, writer, serial], []) = id.name().as_chunks() else { return None };
        let [ino, chunk, writer, serial] = [ino, chunk, writer, serial].map(u64::from_be_bytes);
        let (size, checksum) = (id.size().try_into().ok()?, id.checksum());
        Some(Self { store: Self::CLUSTER, ino: Ino(ino), chunk, writer, serial, size, checksum })
    }

    pub fn object_name(&self) -> String {
        let Self { ino: Ino(ino), chunk, writer, serial, size, checksum, .. } = self;
        format!("{ino:x}-{chunk:x}-{writer:x}-{serial:x}-{size:x}-{checksum:016x}")
    }

    /// `None` for any name that [`Self::object_name`] would not have made.
    pub fn from_object_name(store: u16, name: &str) -> Option<Self> {
        let numbers = name.split('-').map(|number| u64::from_str_radix(number, 16).ok());
        let [ino, chunk, writer, serial, size, checksum] =
            numbers.collect::<Option<Vec<_>>>()?.try_into().ok()?;
        let size = size.try_into().ok()?;
        let blob = Self { store, ino: Ino(ino), chunk, writer, serial, size, checksum };
        (blob.object_name() == name).then_some(blob)
    }
}

/// Blobs that a commit dropped from a file, and that are still to be deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Garbage(pub Vec<Blob>);

impl Garbage {
    /// A transaction takes no further chunk once it drops this many. They fit a record, even held.
    pub const BLOBS: usize = 2048;
}

impl Value for Garbage {
    const NAME: &'static str = "garbage";
}

/// Garbage that stays for now, each blob with the newest snapshot that had it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held(pub Vec<(Blob, SnapshotId)>);

impl Value for Held {
    const NAME: &'static str = "held garbage";
}
