//! Blobs and blocks of blobs that were read lately. They never change, so they need no lease.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::OnceCell;

use crate::blobs::Blobs;
use crate::layout::{Blob, BlockSums, Extents};
use crate::{Error, Result};

/// A bound on a slot's overhead, so that tiny blobs cannot outgrow the cache.
const SLOT_BYTES: usize = 256;

/// Whoever wants more than this fraction of a blob gets all of it.
const EXCERPT_SHARE: u32 = 4;

const PARALLEL_FETCHES: usize = 16;

pub struct BlobCache {
    blobs: Arc<Blobs>,
    capacity_bytes: usize,
    slots: Mutex<CacheSlots>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum BlobPart {
    Whole,
    Sums,
    Block(u32),
}

type CacheSlot = Arc<OnceCell<Bytes>>;

/// First in, first out: the kernel keeps what is read often, so this serves streams.
#[derive(Default)]
struct CacheSlots {
    by_part: FxHashMap<(Blob, BlobPart), CacheSlot>,
    /// Each with what it counts for.
    oldest_first: VecDeque<((Blob, BlobPart), usize)>,
    bytes: usize,
}

impl BlobCache {
    pub fn new(blobs: Arc<Blobs>, capacity_bytes: usize) -> Self {
        Self { blobs, capacity_bytes, slots: Mutex::default() }
    }

    /// Makes every piece inline.
    pub async fn load_blobs(&self, extents: &mut Extents) -> Result<()> {
        let whole = extents.blobs().into_iter().map(|blob| (blob, 0..blob.size)).collect();
        self.load(extents, whole).await
    }

    /// The same, and fetches little besides.
    pub async fn load_excerpts(&self, extents: &mut Extents) -> Result<()> {
        self.load(extents, extents.blob_ranges()).await
    }

    async fn load(&self, extents: &mut Extents, wanted: BTreeMap<Blob, Range<u32>>) -> Result<()> {
        let fetches = stream::iter(wanted).map(|(blob, range)| async move {
            Ok::<_, Error>((blob, self.get_around(&blob, range).await?))
        });
        let mut fetched = fetches.buffer_unordered(PARALLEL_FETCHES);
        while let Some((blob, (start, contents))) = fetched.try_next().await? {
            extents.fill_from(&blob, start, &contents);
        }
        Ok(())
    }

    /// Readers of one blob share one fetch.
    async fn get(&self, blob: &Blob) -> Result<Bytes> {
        let slot = self.slot(blob, BlobPart::Whole, blob.size as usize);
        slot.get_or_try_init(|| self.blobs.get(blob)).await.cloned()
    }

    /// Verified contents that include `wanted`, and where in the blob they start.
    async fn get_around(&self, blob: &Blob, wanted: Range<u32>) -> Result<(u32, Bytes)> {
        if wanted.end - wanted.start <= blob.size / EXCERPT_SHARE
            && !self.slots.lock().by_part.contains_key(&(*blob, BlobPart::Whole))
            && let Some(layout) = BlockSums::of(blob)
            && let Some(blocks) = layout.blocks_covering(&wanted)
            && let Some(data) = self.get_blocks(blob, layout, &blocks).await?
        {
            return Ok((layout.bytes_of(&blocks).start, data));
        }
        // This also finds and mends a damaged copy.
        Ok((0, self.get(blob).await?))
    }

    /// `None` if they cannot be had, or do not match their sums.
    async fn get_blocks(
        &self,
        blob: &Blob,
        layout: BlockSums,
        blocks: &Range<u32>,
    ) -> Result<Option<Bytes>> {
        let known = blocks.clone().map(|index| self.known(blob, BlobPart::Block(index)));
        if let Some(known) = known.collect::<Option<Vec<_>>>() {
            return Ok(Some(known.concat().into()));
        }
        let sums = async {
            match self.known(blob, BlobPart::Sums) {
                None => self.blobs.peek(blob, layout.location()).await,
                known => Ok(known),
            }
        };
        let fetched = try_join(self.blobs.peek(blob, layout.bytes_of(blocks)), sums).await?;
        let (Some(data), Some(sums)) = fetched else { return Ok(None) };
        let Some(verified) = layout.verify(blocks, &data, &sums) else { return Ok(None) };
        self.keep(blob, BlobPart::Sums, &sums);
        for (index, block) in blocks.clone().zip(verified) {
            self.keep(blob, BlobPart::Block(index), &block);
        }
        Ok(Some(data))
    }

    fn known(&self, blob: &Blob, part: BlobPart) -> Option<Bytes> {
        self.slots.lock().by_part.get(&(*blob, part))?.get().cloned()
    }

    /// A copy, as `bytes` may be a slice of something much larger.
    fn keep(&self, blob: &Blob, part: BlobPart, bytes: &[u8]) {
        let slot = self.slot(blob, part, bytes.len());
        if !slot.initialized() {
            let _unless_another_reader_was_first = slot.set(Bytes::copy_from_slice(bytes));
        }
    }

    fn slot(&self, blob: &Blob, part: BlobPart, bytes: usize) -> CacheSlot {
        let (key, mut slots) = ((*blob, part), self.slots.lock());
        if let Some(slot) = slots.by_part.get(&key) {
            return slot.clone();
        }
        let slot = CacheSlot::default();
        slots.by_part.insert(key, slot.clone());
        slots.oldest_first.push_back((key, bytes + SLOT_BYTES));
        slots.bytes += bytes + SLOT_BYTES;
        while slots.bytes > self.capacity_bytes
            && let Some((oldest, bytes)) = slots.oldest_first.pop_front()
        {
            slots.by_part.remove(&oldest);
            slots.bytes -= bytes;
        }
        slot
    }
}
