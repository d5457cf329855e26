//! Reading committed contents, reading ahead, and finding holes.

use std::ops::Range;
use std::sync::Arc;

use bizur::Client;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::blob_cache::BlobCache;
use super::chunks::Chunks;
use crate::layout::{Extents, Inode, keys};
use crate::open_files::{Prefetching, ReadAhead};
use crate::records::{self, Seen};
use crate::tasks::Tasks;
use crate::{Error, Ino, Result, Seek, limits};

/// With inline data at its largest, this many chunk records still fit one reply.
const CHUNKS_PER_REQUEST: u64 = 64;
const PARALLEL_PARTS: usize = 64;

/// Writes that are yet to be committed.
#[derive(Default)]
pub struct Overlay {
    /// What they hold in the range that is being read.
    pub data: Extents,
    /// Where the last of them ends, in that range or not.
    pub end: u64,
}

/// Reads files as one client sees them.
pub struct StoredContents {
    client: Client,
    tasks: Tasks,
    chunks: Chunks,
    blob_cache: Arc<BlobCache>,
    prefetching: Arc<Prefetching>,
}

impl StoredContents {
    pub fn new(
        client: Client,
        tasks: Tasks,
        chunks: Chunks,
        blob_cache: Arc<BlobCache>,
        cache_bytes: usize,
    ) -> Self {
        let prefetching = Arc::new(Prefetching::new(cache_bytes, chunks.bytes_each() as usize));
        Self { client, tasks, chunks, blob_cache, prefetching }
    }

    /// Takes records from another client of the same filesystem, and shares the cache of blobs.
    pub fn through(&self, client: Client) -> Self {
        Self {
            chunks: Chunks::new(client.clone(), self.chunks.bytes_each()),
            client,
            tasks: self.tasks.clone(),
            blob_cache: self.blob_cache.clone(),
            prefetching: self.prefetching.clone(),
        }
    }

    pub async fn read(
        self: &Arc<Self>,
        ino: Ino,
        ahead: &Mutex<ReadAhead>,
        (offset, len): (u64, usize),
        overlay: impl Fn(&Range<u64>) -> Result<Overlay>,
    ) -> Result<Bytes> {
        let end = offset.saturating_add(len as u64).min(limits::FILE_BYTES);
        let range = offset.min(end)..end;
        loop {
            // First, or a commit in between would hide these writes from both looks.
            let buffered = overlay(&range)?;
            let (inode, mut extents) = self.read_extents(ino, &range).await?;
            let end = range.end.min(inode.size.max(buffered.end));
            if end <= range.start {
                return Ok(Bytes::new());
            }
            let is_stream = inode.blobs > 0 && self.read_ahead(ino, ahead, &range, inode.size);
            extents.overlay(buffered.data);
            let loaded = match is_stream {
                true => self.blob_cache.load_blobs(&mut extents).await,
                false => self.blob_cache.load_excerpts(&mut extents).await,
            };
            if self.chunks.unless_superseded(ino, &inode, loaded).await?.is_some() {
                return Ok(extents.to_bytes(range.start..end));
            }
        }
    }

    pub async fn seek(&self, ino: Ino, offset: u64, wanted: Seek) -> Result<u64> {
        let inode = records::read_inode(&self.client, ino).await?;
        inode.require_file()?;
        if offset >= inode.size {
            return Err(Error::PastEnd);
        }
        match wanted {
            Seek::Data => {
                // The chunk at `offset` may have data only before it; the next one cannot.
                let (chunks, _) =
                    self.chunks.scan(ino, offset / self.chunks.bytes_each(), 1).await?;
                let mut found = chunks.iter().find_map(|(_, chunk)| chunk.next_data(offset));
                if let (None, Some((index, _))) = (found, chunks.first()) {
                    let (chunks, _) = self.chunks.scan(ino, index + 1, 1).await?;
                    found = chunks.first().map(|(_, chunk)| chunk.span().start);
                }
                found.filter(|&found| found < inode.size).ok_or(Error::PastEnd)
            }
            Seek::Hole if inode.data_bytes == inode.size && !inode.trimming => Ok(inode.size),
            Seek::Hole => Ok(self.next_hole(ino, offset).await?.min(inode.size)),
        }
    }

    async fn next_hole(&self, ino: Ino, mut hole: u64) -> Result<u64> {
        loop {
            let first = hole / self.chunks.bytes_each();
            let (chunks, more) = self.chunks.scan(ino, first, CHUNKS_PER_REQUEST as usize).await?;
            for (index, chunk) in &chunks {
                hole = chunk.next_hole(hole);
                if hole < self.chunks.range(*index).end {
                    return Ok(hole);
                }
            }
            if !more {
                return Ok(hole);
            }
        }
    }

    /// The inode and what it holds in `range`, as of one instant.
    async fn read_extents(&self, ino: Ino, range: &Range<u64>) -> Result<(Seen<Inode>, Extents)> {
        let part_bytes = CHUNKS_PER_REQUEST * self.chunks.bytes_each();
        let mut part_count = 1;
        loop {
            // All are asked for at once, so that even a steady writer seldom comes between two.
            let starts = (0..part_count).map(|part| range.start + part * part_bytes);
            let reads = stream::iter(starts)
                .map(|start| self.read_part(ino, start..range.end.min(start + part_bytes)));
            let parts: Vec<_> = reads.buffered(PARALLEL_PARTS).try_collect().await?;
            let inode = parts[0].0;
            let length = range.end.min(inode.size).saturating_sub(range.start);
            let needed = length.div_ceil(part_bytes).max(1);
            if needed <= part_count && parts.iter().all(|(seen, _)| seen.version == inode.version) {
                let mut extents = Extents::default();
                parts.into_iter().for_each(|(_, part)| extents.overlay(part));
                return Ok((inode, extents));
            }
            part_count = needed;
        }
    }

    /// As much as one request can carry.
    async fn read_part(&self, ino: Ino, range: Range<u64>) -> Result<(Seen<Inode>, Extents)> {
        let indexes = self.chunks.covering(&range);
        let chunk_keys = indexes.clone().map(|index| keys::chunk(ino, index));
        let wanted: Vec<_> = [keys::inode(ino)].into_iter().chain(chunk_keys).collect();
        let mut records = records::read_together(&self.client, wanted).await?.records.into_iter();
        let inode = Seen::<Inode>::decode(&records.next().flatten().ok_or(Error::Stale)?)?;
        inode.require_file()?;
        let mut extents = Extents::default();
        for (index, record) in indexes.zip(records) {
            if let Some(record) = record {
                let chunk = self.chunks.decode(index, &record.value)?;
                extents.overlay(chunk.window(range.start..range.end.min(inode.size)));
            }
        }
        Ok((inode, extents))
    }

    /// Returns whether the reader wants whole blobs.
    fn read_ahead(
        self: &Arc<Self>,
        ino: Ino,
        ahead: &Mutex<ReadAhead>,
        read: &Range<u64>,
        size: u64,
    ) -> bool {
        let chunk_bytes = self.chunks.bytes_each();
        let (chunks, is_stream) = {
            let mut ahead = ahead.lock();
            let chunks = ahead.advance(read, chunk_bytes, &self.prefetching);
            (chunks, ahead.wants_whole_blobs(chunk_bytes))
        };
        for index in chunks.start..chunks.end.min(size.div_ceil(chunk_bytes)) {
            let Some(permit) = self.prefetching.allow_one() else { break };
            let (reader, range) = (self.clone(), self.chunks.range(index));
            self.tasks.spawn(async move {
                // If this fails, so will the read that needs it, which has someone to tell.
                if let Ok((_, mut chunk)) = reader.read_extents(ino, &range).await {
                    reader.blob_cache.load_blobs(&mut chunk).await.ok();
                }
                drop(permit);
            });
        }
        is_stream
    }
}
