//! A bound on the memory that all connections of an endpoint hold together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Bytes that may still be taken.
#[derive(Clone)]
pub struct MemoryQuota(Arc<AtomicUsize>);

/// Bytes taken from a [`MemoryQuota`], which return to it on drop.
pub struct Share {
    quota: MemoryQuota,
    bytes: usize,
}

impl MemoryQuota {
    /// A quota of `bytes`.
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(AtomicUsize::new(bytes)))
    }

    /// `None` if fewer are left.
    pub fn take(&self, bytes: usize) -> Option<Share> {
        let less = |left: usize| left.checked_sub(bytes);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less).ok()?;
        Some(Share { quota: self.clone(), bytes })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.quota.0.fetch_add(self.bytes, Ordering::Relaxed);
    }
}
