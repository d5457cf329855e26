//! Blobs that were read lately. They never change, so they need no lease.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};

use crate::Result;
use crate::blobs::Blobs;
use crate::layout::Blob;

/// A bound on a slot's overhead, so that tiny blobs cannot outgrow the cache.
const SLOT_BYTES: usize = 256;

pub struct BlobCache {
    capacity_bytes: usize,
    slots: Mutex<Slots>,
    prefetches: Arc<Semaphore>,
}

/// First in, first out: the kernel keeps what is read often, so this serves streams.
#[derive(Default)]
struct Slots {
    by_blob: FxHashMap<Blob, Arc<OnceCell<Bytes>>>,
    oldest_first: VecDeque<Blob>,
    bytes: usize,
}

impl BlobCache {
    pub fn new(capacity_bytes: usize, chunk_bytes: usize) -> Self {
        let prefetches = Arc::new(Semaphore::new(capacity_bytes / chunk_bytes / 2));
        Self { capacity_bytes, slots: Mutex::default(), prefetches }
    }

    /// Readers of one blob share one fetch.
    pub async fn get(&self, blobs: &Blobs, blob: &Blob) -> Result<Bytes> {
        self.slot(blob).get_or_try_init(|| blobs.get(blob)).await.cloned()
    }

    /// Leave to fetch one chunk ahead, unless so many are under way that they would evict each other.
    pub fn allow_prefetch(&self) -> Option<OwnedSemaphorePermit> {
        self.prefetches.clone().try_acquire_owned().ok()
    }

    fn slot(&self, blob: &Blob) -> Arc<OnceCell<Bytes>> {
        let mut slots = self.slots.lock();
        if let Some(slot) = slots.by_blob.get(blob) {
            return slot.clone();
        }
        let slot = Arc::<OnceCell<Bytes>>::default();
        slots.by_blob.insert(*blob, slot.clone());
        slots.oldest_first.push_back(*blob);
        slots.bytes += blob.size as usize + SLOT_BYTES;
        while slots.bytes > self.capacity_bytes
            && let Some(oldest) = slots.oldest_first.pop_front()
        {
            slots.by_blob.remove(&oldest);
            slots.bytes -= oldest.size as usize + SLOT_BYTES;
        }
        slot
    }
}
