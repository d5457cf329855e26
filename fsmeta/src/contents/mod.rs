//! File contents: buffered here, committed as chunk records, stored inline or in blobs.
//!
//! A write goes from [`FileWriter`] through [`WriteBack`] to [`Committer`], which has [`Uploader`]
//! store its blobs. A read goes from [`FileReader`] through [`StoredContents`] to [`Chunks`] and
//! [`BlobCache`].

mod blob_cache;
mod capabilities;
mod chunks;
mod commit;
mod reader;
mod rewrites;
mod stored;
mod uploader;
mod write_back;
mod writer;

pub use self::blob_cache::BlobCache;
pub use self::capabilities::CAPABILITIES;
pub use self::chunks::Chunks;
pub use self::commit::Committer;
pub use self::reader::FileReader;
pub use self::rewrites::Rewrites;
pub use self::stored::{Overlay, StoredContents};
pub use self::uploader::Uploader;
pub use self::write_back::WriteBack;
pub use self::writer::{FileWriter, WriteRoom};
use crate::{Error, Result, limits};

/// The end of `len` bytes at `offset`, if a file can reach that far.
fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= limits::FILE_BYTES).ok_or(Error::FileTooLarge)
}
