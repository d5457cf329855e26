//! How files are cut into chunks, and reading the chunks' records.

use std::ops::Range;

use bizur::Client;

use crate::layout::{Extents, Inode, Value, keys};
use crate::records::{self, Seen};
use crate::{Error, Ino, Result};

#[derive(Clone)]
pub struct Chunks {
    client: Client,
    chunk_bytes: u64,
}

impl Chunks {
    pub fn new(client: Client, chunk_bytes: u64) -> Self {
        Self { client, chunk_bytes }
    }

    pub fn bytes_each(&self) -> u64 {
        self.chunk_bytes
    }

    pub fn range(&self, index: u64) -> Range<u64> {
        let start = index.saturating_mul(self.chunk_bytes);
        start..start.saturating_add(self.chunk_bytes)
    }

    pub fn covering(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start / self.chunk_bytes..bytes.end.div_ceil(self.chunk_bytes)
    }

    pub fn with_data(&self, data: &Extents) -> Vec<u64> {
        let ranges = data.iter().map(|(start, piece)| start..start + piece.len());
        let mut indexes: Vec<u64> = ranges.flat_map(|bytes| self.covering(&bytes)).collect();
        indexes.dedup();
        indexes
    }

    pub fn decode(&self, index: u64, value: &[u8]) -> Result<Extents> {
        let (chunk, range) = (Extents::decode(value)?, self.range(index));
        if chunk.span().start < range.start || range.end < chunk.span().end {
            return Err(Error::Corrupt(format!("chunk {index} holds bytes of another")));
        }
        Ok(chunk)
    }

    /// The stored chunks from `first` on, by index, and whether more follow.
    pub async fn scan(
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
            Ok((index, self.decode(index, &entry.record.value)?))
        });
        Ok((chunks.collect::<Result<_>>()?, page.more))
    }

    /// `None` in place of a lost blob, if the file has changed since `inode` was read: whoever
    /// changed it may have deleted the blob, so the caller must look again.
    pub async fn unless_superseded<T>(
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
