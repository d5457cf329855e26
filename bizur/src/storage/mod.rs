//! Where a node keeps its state: an ordered map with atomic, durable commits.

mod blocks;
#[cfg(test)]
mod contract;
mod directory;
mod files;
mod fjall;
mod journal;
mod journaled;
mod layer;
mod memory;
mod overlay;
mod payloads;
mod sled;
mod store;

use std::{fmt, io};

use bytes::Bytes;

pub use memory::MemoryStorage;
pub(crate) use overlay::scan_overlaid;
pub use store::Store;
pub(crate) use store::reserve_bytes;

/// The library that keeps a node's records on disk. A data directory keeps its first one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Engine {
    /// fjall, a log-structured merge tree.
    #[default]
    Fjall,
    /// sled. Each checkpoint syncs its whole filesystem, and a drive that reorders cached writes
    /// may still lose data in a power cut.
    Sled,
}

impl Engine {
    fn name(self) -> &'static str {
        match self {
            Self::Fjall => "fjall",
            Self::Sled => "sled",
        }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// An ordered map of bytes. Reads may run beside a commit, and may then see any part of it.
pub trait Storage: Send + Sync + 'static {
    /// The value of `key`.
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;

    /// Visits the keys in `from..to` in order, for as long as `visit` returns true. `visit` may
    /// itself read the storage. `from` must be less than `to`.
    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()>;

    /// Puts (`Some`) and deletes (`None`) distinct, non-empty keys. After a crash all the changes
    /// are there or none is; once this returns, all are. Threads may commit at the same time.
    fn commit(&self, changes: &[(Bytes, Option<Bytes>)]) -> io::Result<()>;

    /// How many changes per commit suit the engine. More are allowed.
    fn batch_limit(&self) -> usize;

    /// Gives the space of deleted records back, if the engine needs telling and `free_bytes` is
    /// room enough to do it. May take long; called when commits have paused.
    fn reclaim(&self, _free_bytes: u64) -> io::Result<()> {
        Ok(())
    }
}
