//! Reading contents, reading ahead, and finding holes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::filesystem::Mount;
use crate::layout::{Blob, Extents, Inode, keys};
use crate::open_files::OpenHandle;
use crate::records::{self, Seen};
use crate::{Error, Filesystem, Handle, Ino, Result, Seek, limits};

/// With inline data at its largest, this many chunk records still fit one reply.
const CHUNKS_PER_REQUEST: u64 = 64;
const PARALLEL_PARTS: usize = 64;
const PARALLEL_FETCHES: usize = 16;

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
        self.commit_gathered(ino).await;
        loop {
            // First, or a commit in between would hide these writes from both looks.
            let (mut buffered, mut buffered_end) = (Extents::default(), 0);
            {
                let state = handle.file.state.lock();
                state.require_no_lost_lock(Some(handle.id))?;
                for buffer in state.placed_buffers() {
                    buffered.overlay(buffer.data.window(range.clone()));
                    buffered_end = buffered_end.max(buffer.data.span().end);
                }
            }
            let (inode, mut extents) = self.read_extents(ino, &range).await?;
            let end = range.end.min(inode.size.max(buffered_end));
            if end <= range.start {
                return Ok(Bytes::new());
            }
            let is_stream = inode.blobs > 0 && self.read_ahead(handle, &range, inode.size);
            extents.overlay(buffered);
            let loaded = match is_stream {
                true => self.load_blobs(&mut extents).await,
                false => self.load_excerpts(&mut extents).await,
            };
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
        let whole = extents.blobs().into_iter().map(|blob| (blob, 0..blob.size)).collect();
        self.load(extents, whole).await
    }

    /// The same, and fetches little besides.
    async fn load_excerpts(&self, extents: &mut Extents) -> Result<()> {
        self.load(extents, extents.blob_ranges()).await
    }

    async fn load(&self, extents: &mut Extents, wanted: BTreeMap<Blob, Range<u32>>) -> Result<()> {
        let fetches = stream::iter(wanted).map(|(blob, range)| async move {
            Ok::<_, Error>((blob, self.blob_cache.get_around(&self.blobs, &blob, range).await?))
        });
        let mut fetched = fetches.buffer_unordered(PARALLEL_FETCHES);
        while let Some((blob, (start, contents))) = fetched.try_next().await? {
            extents.fill_from(&blob, start, &contents);
        }
        Ok(())
    }

    /// Returns whether the reader wants whole blobs.
    fn read_ahead(self: &Arc<Self>, handle: &OpenHandle, read: &Range<u64>, size: u64) -> bool {
        let (chunks, is_stream) = {
            let mut reader = handle.read_ahead.lock();
            let chunks = reader.advance(read, self.chunk_bytes, &self.blob_cache.prefetching);
            (chunks, reader.wants_whole_blobs(self.chunk_bytes))
        };
        for index in chunks.start..chunks.end.min(size.div_ceil(self.chunk_bytes)) {
            let Some(permit) = self.blob_cache.prefetching.allow_one() else { break };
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
        is_stream
    }
}
