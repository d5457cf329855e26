//! Which keys exist and what their values hold. Nothing here does I/O.

mod acl;
mod blob;
mod block_sums;
mod extents;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod inode;
pub mod keys;
mod lock_table;
mod mounts;
mod open_set;
mod quota;
mod restore_bar;
mod superblock;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use acl::{Acl, AclKind};
pub use blob::{Blob, Garbage, Held};
pub use block_sums::BlockSums;
pub use extents::{Extents, Piece};
pub use inode::{EntryTarget, Inode, QuotaMark};
pub use lock_table::{LockSet, LockTable, Waiter};
pub use mounts::{MountId, MountNote, MountRecord};
pub use open_set::OpenSet;
pub use quota::{Usage, changes_of_usage};
pub use restore_bar::RestoreBar;
pub use superblock::Superblock;

use crate::{Error, Kind, Result, Timestamp};

const FORMAT: u8 = 1;

/// Without a limit, a false length prefix would make the decoder allocate that much.
const DECODED_BYTES: usize = 16 * bizur::limits::VALUE_BYTES;

fn encoding() -> impl bincode::config::Config {
    bincode::config::standard().with_big_endian().with_limit::<DECODED_BYTES>()
}

/// A stored value: a format byte, then the fields in bincode.
pub trait Value: Serialize + DeserializeOwned {
    /// What to call it in an error.
    const NAME: &'static str;

    /// Whether it keeps the rules that the code relies on.
    fn is_valid(&self) -> bool {
        true
    }

    fn encode(&self) -> Bytes {
        encode_as(FORMAT, self)
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        decode_as(Self::NAME, FORMAT, bytes, Self::is_valid)
    }
}

fn encode_as(format: u8, fields: &impl Serialize) -> Bytes {
    let mut bytes = Vec::with_capacity(80);
    bytes.push(format);
    bincode::serde::encode_into_std_write(fields, &mut bytes, encoding())
        .expect("plain data always encodes into memory");
    bytes.into()
}

fn decode_as<T: DeserializeOwned>(
    name: &str,
    known: u8,
    bytes: &[u8],
    is_valid: impl FnOnce(&T) -> bool,
) -> Result<T> {
    let malformed = || Error::Corrupt(format!("a malformed {name} record"));
    match bytes.split_first() {
        Some((&format, fields)) if format == known => {
            let (value, used) =
                bincode::serde::decode_from_slice(fields, encoding()).map_err(|_| malformed())?;
            if used == fields.len() && is_valid(&value) { Ok(value) } else { Err(malformed()) }
        }
        Some((&format, _)) if format > known => Err(Error::Incompatible(format!(
            "a stored {name} record has format {format}, and this version reads format {known}"
        ))),
        _ => Err(malformed()),
    }
}

/// Marks, fences and the move counter say all by their presence and version.
impl Value for () {
    const NAME: &'static str = "mark";
}

/// The target of a symbolic link, or the value of an extended attribute.
impl Value for Bytes {
    const NAME: &'static str = "byte string";
}

impl Value for Kind {
    const NAME: &'static str = "entry";
}

impl Value for Timestamp {
    const NAME: &'static str = "directory time";

    fn is_valid(&self) -> bool {
        Timestamp::is_valid(*self)
    }
}

/// Reads a value that `Transaction::add` maintains.
pub fn decode_counter(bytes: &[u8]) -> Result<i64> {
    let bytes = bytes.try_into().map_err(|_| Error::Corrupt("a malformed counter".into()))?;
    Ok(i64::from_be_bytes(bytes))
}
