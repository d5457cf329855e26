//! Telling a stream from random reads, and how far to fetch ahead of it.

use std::ops::Range;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A stream may be this many chunks ahead, however many others there are.
const LEAST_WINDOW: usize = 4;

/// The half of the blob cache that streams share.
pub struct Prefetching {
    chunks: usize,
    under_way: Arc<Semaphore>,
    /// Each stream holds a clone.
    streams: Arc<()>,
}

impl Prefetching {
    pub fn new(cache_bytes: usize, chunk_bytes: usize) -> Self {
        let chunks = (cache_bytes / chunk_bytes / 2).min(Semaphore::MAX_PERMITS);
        Self { chunks, under_way: Arc::new(Semaphore::new(chunks)), streams: Arc::default() }
    }

    /// Leave to fetch one chunk, unless so many are under way that they would evict each other.
    pub fn allow_one(&self) -> Option<OwnedSemaphorePermit> {
        self.under_way.clone().try_acquire_owned().ok()
    }

    fn widest_window(&self) -> u64 {
        let streams = (Arc::strong_count(&self.streams) - 1).max(1);
        (self.chunks / streams).max(LEAST_WINDOW) as u64
    }
}

/// Where one handle's reader seems to be going.
#[derive(Default)]
pub struct ReadAhead {
    run: Range<u64>,
    /// How much of the run was read.
    bytes: u64,
    next_chunk: u64,
    stream: Option<Arc<()>>,
}

impl ReadAhead {
    /// Notes a read, and returns the chunks to fetch now. The window grows with the run, so that a
    /// look at a file's start, or a random read, fetches nothing extra.
    pub fn advance(
        &mut self,
        read: &Range<u64>,
        chunk_bytes: u64,
        all: &Prefetching,
    ) -> Range<u64> {
        let len = read.end - read.start;
        // The kernel's own read-ahead sends neighbouring requests at once, in any order.
        if read.start.abs_diff(self.run.end) > chunk_bytes {
            *self = Self { run: read.clone(), bytes: len, ..Self::default() };
            return 0..0;
        }
        self.run.end = self.run.end.max(read.end);
        self.bytes = self.bytes.saturating_add(len).min(self.run.end - self.run.start);
        let window = self.bytes / chunk_bytes.div_ceil(2);
        if window > 0 {
            self.stream.get_or_insert_with(|| all.streams.clone());
        }
        let following = self.run.end.div_ceil(chunk_bytes);
        let chunks = self.next_chunk.max(following)..following + window.min(all.widest_window());
        self.next_chunk = self.next_chunk.max(chunks.end);
        chunks
    }

    /// Whether the rest of a blob will probably be read too. That is likelier from a file's start.
    pub fn wants_whole_blobs(&self, chunk_bytes: u64) -> bool {
        self.bytes > chunk_bytes / if self.run.start == 0 { 32 } else { 8 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The chunks that it asks for while it reads this many.
    fn stream(reader: &mut ReadAhead, chunks: Range<u64>, all: &Prefetching) -> Vec<u64> {
        let steps = chunks.start * 10..chunks.end * 10;
        steps.flat_map(|step| reader.advance(&(step * 10..step * 10 + 10), 100, all)).collect()
    }

    #[test]
    fn a_stream_asks_for_each_chunk_once_and_a_jump_for_none() {
        let (mut reader, all) = (ReadAhead::default(), Prefetching::new(3200, 100));
        assert_eq!(stream(&mut reader, 0..20, &all), Vec::from_iter(1..20 + 16));
        assert!(reader.wants_whole_blobs(100));
        assert!(reader.advance(&(9000..9004), 100, &all).is_empty());
        assert!(reader.advance(&(9090..9094), 100, &all).is_empty());
        assert!(!reader.wants_whole_blobs(100));
    }

    #[test]
    fn streams_share_the_cache_while_they_last() {
        let (mut readers, all) = (<[ReadAhead; 2]>::default(), Prefetching::new(3200, 100));
        stream(&mut readers[0], 0..1, &all);
        assert_eq!(stream(&mut readers[1], 0..20, &all).last(), Some(&(19 + 8)));
        readers[0] = ReadAhead::default();
        assert_eq!(stream(&mut readers[1], 20..21, &all).last(), Some(&(20 + 16)));
    }
}
