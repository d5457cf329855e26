//! How a mount is set up.

use std::sync::Arc;
use std::time::Duration;

use crate::{NewInode, StoreProvider, timers};

/// How a mount is set up.
#[derive(Clone)]
pub struct Options {
    /// The host's name, as [`mounts`](crate::mounts) shows it.
    pub host: String,
    /// The mount point, likewise.
    pub mount_point: String,
    /// The owner and mode of the root directory, if this is the filesystem's first mount.
    pub root: NewInode,
    /// The way to object stores. Without it, contents that were sent there cannot be reached.
    pub stores: Option<Arc<dyn StoreProvider>>,
    /// Sizes and timings.
    pub tuning: Tuning,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            host: String::new(),
            mount_point: String::new(),
            root: NewInode { mode: 0o755, uid: 0, gid: 0 },
            stores: None,
            tuning: Tuning::default(),
        }
    }
}

/// Sizes and timings. Tests shrink them, so that a few bytes and moments reach every path.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// The span of one chunk record, and so the largest blob. The first mount fixes it.
    pub chunk_bytes: u32,
    /// How much of a chunk may sit in its record before it moves to a blob.
    pub inline_bytes: usize,
    /// How many extents a chunk may have before it is compacted.
    pub extents_per_chunk: usize,
    /// Written bytes that are not yet committed, over all files.
    pub write_buffer_bytes: usize,
    /// Blobs kept for reading, read-ahead included.
    pub read_cache_bytes: usize,
    /// How long a write may stay buffered.
    pub write_delay: Duration,
    /// How often a mount reports that it lives, and what it has open.
    pub heartbeat: Duration,
    /// How long a mount may be silent before the others release what it holds.
    pub eviction: Duration,
    /// How long an unlinked inode stays for those who have just looked it up.
    pub orphan_grace: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            chunk_bytes: 1 << 20,
            inline_bytes: 64 << 10,
            extents_per_chunk: 64,
            write_buffer_bytes: 64 << 20,
            read_cache_bytes: 32 << 20,
            write_delay: timers::DEFAULT_WRITE_DELAY,
            heartbeat: timers::DEFAULT_HEARTBEAT,
            eviction: timers::DEFAULT_EVICTION,
            orphan_grace: timers::DEFAULT_ORPHAN_GRACE,
        }
    }
}
