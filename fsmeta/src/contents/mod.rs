//! File contents: buffered here, committed as chunk records, stored inline or in blobs.

mod allocate;
mod blob_cache;
mod buffer;
mod commit;
mod gathering;
mod losses;
mod read;
mod read_ahead;
mod uploads;
mod write;
mod write_back;
mod write_time;

use std::ops::Range;

pub use blob_cache::BlobCache;
pub use buffer::Buffer;
pub use losses::{Losses, Unreported};
pub use read_ahead::ReadAhead;
pub use write_back::WriteBack;

use crate::filesystem::Mount;
use crate::layout::{Extents, Inode, Value, keys};
use crate::records::{self, Seen};
use crate::{Error, Ino, Result, limits};

/// The end of `len` bytes at `offset`, if a file can reach that far.
fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= limits::FILE_BYTES).ok_or(Error::FileTooLarge)
}

impl Mount {
    fn chunk_range(&self, index: u64) -> Range<u64> {
        let start = index.saturating_mul(self.chunk_bytes);
        start..start.saturating_add(self.chunk_bytes)
    }

    fn chunks_covering(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start / self.chunk_bytes..bytes.end.div_ceil(self.chunk_bytes)
    }

    fn decode_chunk(&self, index: u64, value: &[u8]) -> Result<Extents> {
        let (chunk, range) = (Extents::decode(value)?, self.chunk_range(index));
        if chunk.span().start < range.start || range.end < chunk.span().end {
            return Err(Error::Corrupt(format!("chunk {index} holds bytes of another")));
        }
        Ok(chunk)
    }

    /// The stored chunks from `first` on, by index, and whether more follow.
    async fn scan_chunks(
        &self,
        ino: Ino,
        first: u64,
        limit: usize,
    ) -> Result<(Vec<(u64, Extents)>, bool)> {
        let from = keys::chunk(ino, first).bytes().clone();
        let scan = bizur::Scan::prefix(keys::chunks(ino)).starting_at(from).limit(limit);
        let page = self.client.scan(&scan).await?;
        let chunks = page.entries.iter().map(|entry| {
            let index = keys::chunk_index_of(&entry.key)?;
            Ok((index, self.decode_chunk(index, &entry.record.value)?))
        });
        Ok((chunks.collect::<Result<_>>()?, page.more))
    }

    /// `None` in place of a lost blob, if the file has changed since `inode` was read: whoever
    /// changed it may have deleted the blob, so the caller must look again.
    async fn unless_superseded<T>(
        &self,
        ino: Ino,
        inode: &Seen<Inode>,
        result: Result<T>,
    ) -> Result<Option<T>> {
        if matches!(result, Err(Error::Corrupt(_)))
            && records::version_of(&self.client, &keys::inode(ino)).await? != Some(inode.version)
        {
            return Ok(None);
        }
        result.map(Some)
    }
}
