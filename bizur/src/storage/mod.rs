//! Where a node keeps its state: an ordered map with atomic, durable commits.

mod aside;
mod backlog;
mod blocks;
mod device;
mod directory;
mod error;
mod files;
mod fjall;
mod format1;
mod journal;
mod journaled;
mod layer;
mod marker;
mod memory;
mod node_data;
mod overlay;
mod payloads;
mod progress;
mod remains;
mod salvage;
mod sled;
mod space;
#[cfg(test)]
mod tests;

use std::{fmt, io};

use bytes::Bytes;

pub use error::StorageError;
pub use memory::MemoryStorage;
pub use node_data::NodeData;
pub(crate) use overlay::scan_overlaid;
pub(crate) use remains::Remains;
pub(crate) use salvage::writable_over;

/// The key under which an engine holds the number of the last filling of a journal that it was
/// given. No other key sorts after it.
const SEAL: &[u8] = &[0xff; 16];

/// Is told how many more bytes were read, and returns false to stop the reading.
type OnRead<'a> = &'a mut dyn FnMut(u64) -> bool;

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
/// Damage is an error of the kind `InvalidData`.
pub trait Storage: Send + Sync + 'static {
    /// The value of `key`.
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;

    /// Visits the keys in `from..to` in order, for as long as `visit` returns true. `visit` may
    /// itself read the storage. An empty or reversed range holds no keys.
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

    /// Gives some space of deleted records back, if the engine needs telling, and uses less than
    /// `free_bytes` to do it. May take seconds; called again and again.
    fn reclaim(&self, _free_bytes: u64) -> io::Result<()> {
        Ok(())
    }

    /// Reads all files from the disk again, and checks them.
    fn verify(&self, _on_read: OnRead) -> io::Result<()> {
        Ok(())
    }
}
