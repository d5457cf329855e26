//! Reading contents, reading ahead, and finding holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::filesystem::Mount;
use crate::layout::{Extents, Inode, keys};
use crate::open_files::OpenHandle;
use crate::records::{self, Seen};
use crate::{Error, Filesystem, Handle, Ino, Result, Seek, limits};

/// With inline data at its largest, this many chunk records still fit one reply.
const CHUNKS_PER_REQUEST: u64 = 64;
const PARALLEL_PARTS: usize = 64;
const PARALLEL_FETCHES: usize = 16;
const READ_AHEAD_CHUNKS: u64 = 4;

/// Where one handle's reader seems to be going.
#[derive(Default)]
pub struct ReadAhead {
    run: Range<u64>,
    next_chunk: u64,
}

impl ReadAhead {
    /// Notes a read, and returns the chunks to fetch now. The window grows with the run, so that a
    /// look at a file's start, or a random read, fetches nothing extra.
    fn advance(&mut self, read: &Range<u64>, chunk_bytes: u64) -> Range<u64> {
        // The kernel's own read-ahead sends neighbouring requests at once, in any order.
        if read.start.abs_diff(self.run.end) > chunk_bytes {
            *self = Self { run: read.clone(), next_chunk: 0 };
            return 0..0;
        }
        self.run.end = self.run.end.max(read.end);
        let window =
            ((self.run.end - self.run.start) / chunk_bytes.div_ceil(2)).min(READ_AHEAD_CHUNKS);
        let following = self.run.end.div_ceil(chunk_bytes);
        let chunks = self.next_chunk.max(following)..following + window;
        self.next_chunk = self.next_chunk.max(chunks.end);
        chunks
    }
}

impl Filesystem {
    /// Up to `len` bytes; fewer only at the end of the file. They are current, and include this
    /// mount's buffered writes.
    pub async fn read(&self, handle: Handle, offset: u64, len: usize) -> Result<Bytes> {
        let mount = &self.mount;
        let handle = mount.files.handle(handle)?;
        let end = offset.saturating_add(len as u64).min(limits::FILE_BYTES);
        mount.read_range(&handle, offset.min(end)..end).await
    }

    /// The first offset at or after `offset` that holds data, or that lies in a hole.
    pub async fn seek(&self, handle: Handle, offset: u64, wanted: Seek) -> Result<u64> {
        let mount = &self.mount;
        let file = mount.files.handle(handle)?.file.clone();
        mount.flush_file(&file).await?;
        let inode = records::read_inode(self.client(), file.ino).await?;
        inode.require_file()?;
        if offset >= inode.size {
            return Err(Error::PastEnd);
        }
        match wanted {
            Seek::Data => {
                // The chunk at `offset` may have data only before it; the next one cannot.
                let (chunks, _) =
                    mount.scan_chunks(file.ino, offset / mount.chunk_bytes, 1).await?;
                let mut found = chunks.iter().find_map(|(_, chunk)| chunk.next_data(offset));
                if let (None, Some((index, _))) = (found, chunks.first()) {
                    let (chunks, _) = mount.scan_chunks(file.ino, index + 1, 1).await?;
                    found = chunks.first().map(|(_, chunk)| chunk.span().start);
                }
                found.filter(|&found| found < inode.size).ok_or(Error::PastEnd)
            }
            Seek::Hole if inode.data_bytes == inode.size && !inode.trimming => Ok(inode.size),
            Seek::Hole => Ok(mount.next_hole(file.ino, offset).await?.min(inode.size)),
        }
    }
}

impl Mount {
    async fn next_hole(&self, ino: Ino, mut hole: u64) -> Result<u64> {
        loop {
            let first = hole / self.chunk_bytes;
            let (chunks, more) = self.scan_chunks(ino, first, CHUNKS_PER_REQUEST as usize).await?;
            for (index, chunk) in &chunks {
                hole = chunk.next_hole(hole);
                if hole < self.chunk_range(*index).end {
                    return Ok(hole);
                }
            }
            if !more {
                return Ok(hole);
            }
        }
    }

    async fn read_range(self: &Arc<Self>, handle: &OpenHandle, range: Range<u64>) -> Result<Bytes> {
        let ino = handle.file.ino;
        loop {
            // First, or a commit in between would hide these writes from both looks.
            let (mut buffered, mut buffered_end) = (Extents::default(), 0);
            {
                let state = handle.file.state.lock();
                state.require_no_lost_lock(Some(handle.id))?;
                for buffer in state.buffers() {
                    buffered.overlay(buffer.data.window(range.clone()));
                    buffered_end = buffered_end.max(buffer.data.span().end);
                }
            }
            let (inode, mut extents) = self.read_extents(ino, &range).await?;
            let end = range.end.min(inode.size.max(buffered_end));
            if end <= range.start {
                return Ok(Bytes::new());
            }
            if inode.blobs > 0 {
                self.read_ahead(handle, &range, inode.size);
            }
            extents.overlay(buffered);
            let loaded = self.load_blobs(&mut extents).await;
            if self.unless_superseded(ino, &inode, loaded).await?.is_some() {
                return Ok(extents.to_bytes(range.start..end));
            }
        }
    }

    /// The inode and what it holds in `range`, as of one instant.
    async fn read_extents(&self, ino: Ino, range: &Range<u64>) -> Result<(Seen<Inode>, Extents)> {
        let part_bytes = CHUNKS_PER_REQUEST * self.chunk_bytes;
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
        let indexes = self.chunks_covering(&range);
        let chunk_keys = indexes.clone().map(|index| keys::chunk(ino, index));
        let wanted: Vec<_> = [keys::inode(ino)].into_iter().chain(chunk_keys).collect();
        let mut records = records::read_together(&self.client, wanted).await?.records.into_iter();
        let inode = Seen::<Inode>::decode(&records.next().flatten().ok_or(Error::Stale)?)?;
        inode.require_file()?;
        let mut extents = Extents::default();
        for (index, record) in indexes.zip(records) {
            if let Some(record) = record {
                let chunk = self.decode_chunk(index, &record.value)?;
                extents.overlay(chunk.window(range.start..range.end.min(inode.size)));
            }
        }
        Ok((inode, extents))
    }

    /// Makes every piece inline.
    pub(super) async fn load_blobs(&self, extents: &mut Extents) -> Result<()> {
        let fetches = stream::iter(extents.blobs()).map(|blob| async move {
            Ok::<_, Error>((blob, self.blob_cache.get(&self.blobs, &blob).await?))
        });
        let mut fetched = fetches.buffer_unordered(PARALLEL_FETCHES);
        while let Some((blob, contents)) = fetched.try_next().await? {
            extents.fill_from(&blob, &contents);
        }
        Ok(())
    }

    fn read_ahead(self: &Arc<Self>, handle: &OpenHandle, read: &Range<u64>, size: u64) {
        let chunks = handle.read_ahead.lock().advance(read, self.chunk_bytes);
        for index in chunks.start..chunks.end.min(size.div_ceil(self.chunk_bytes)) {
            let Some(permit) = self.blob_cache.allow_prefetch() else { return };
            let (mount, ino) = (self.clone(), handle.file.ino);
            self.spawn(async move {
                // If this fails, so will the read that needs it, which has someone to tell.
                if let Ok((_, mut chunk)) = mount.read_extents(ino, &mount.chunk_range(index)).await
                {
                    mount.load_blobs(&mut chunk).await.ok();
                }
                drop(permit);
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_asks_for_each_chunk_once_and_a_jump_for_none() {
        let mut reader = ReadAhead::default();
        assert!(reader.advance(&(0..10), 100).is_empty());
        let asked: Vec<u64> =
            (1..50).flat_map(|step| reader.advance(&(step * 10..step * 10 + 10), 100)).collect();
        assert_eq!(asked, (1..5 + READ_AHEAD_CHUNKS).collect::<Vec<_>>());
        assert!(reader.advance(&(9000..9010), 100).is_empty());
    }
}
