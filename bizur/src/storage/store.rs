//! Everything that one node stores, on a disk or in memory.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::directory::Directory;
use super::payloads::{MemoryPayloads, Payloads};
use super::{Engine, MemoryStorage, Storage};
use crate::protocol::Batch;
use crate::{ServerError, Space};

/// Room for the engine's journal, a flush and the blobs in flight.
const LEAST_RESERVE_BYTES: u64 = 128 << 20;
/// Room for the largest compaction too.
const MOST_RESERVE_BYTES: u64 = 2 << 30;

/// A node's records and the payloads of its blobs.
pub struct Store {
    /// Behind journals, if on a disk.
    pub records: Arc<dyn Storage>,
    pub(crate) payloads: Box<dyn Payloads>,
    /// Last, so that the lock outlives the engine.
    directory: Option<Directory>,
}

impl Store {
    pub(crate) fn in_memory() -> Self {
        let payloads = Box::new(MemoryPayloads::default());
        Self { records: Arc::new(MemoryStorage::default()), payloads, directory: None }
    }

    /// Locks a data directory, and sets it up if it is empty.
    pub fn open(path: &Path, engine: Option<Engine>) -> Result<Self, ServerError> {
        let directory = Directory::lock(path)?;
        let (records, payloads) = directory.open(engine)?;
        Ok(Self { records, payloads: Box::new(payloads), directory: Some(directory) })
    }

    /// Applies a batch in the order that leaves no record without its payload after a crash.
    pub(crate) fn apply(&self, batch: &Batch) -> io::Result<()> {
        self.payloads.write(&batch.new_payloads)?;
        if !batch.changes.is_empty() {
            self.records.commit(&batch.changes)?;
        }
        batch.dropped_payloads.iter().try_for_each(|id| self.payloads.remove(id))
    }

    /// The size of the filesystem, or of the machine's memory, and how much of it is free.
    pub(crate) fn space(&self) -> io::Result<Space> {
        let Some(directory) = &self.directory else { return memory_space() };
        let filesystem = nix::sys::statvfs::fstatvfs(directory.handle())?;
        Ok(Space {
            total_bytes: filesystem.blocks() * filesystem.fragment_size(),
            free_bytes: filesystem.blocks_available() * filesystem.fragment_size(),
        })
    }

    pub(crate) fn failure(&self, cause: &io::Error) -> ServerError {
        ServerError::disk(
            self.directory.as_ref().map_or(Path::new("memory"), Directory::path),
            cause,
        )
    }
}

/// The free space that only deleting and the node's own upkeep may use.
pub(crate) fn reserve_bytes(space: &Space) -> u64 {
    let share = (space.total_bytes / 20).clamp(LEAST_RESERVE_BYTES, MOST_RESERVE_BYTES);
    share.min(space.total_bytes / 2)
}

fn memory_space() -> io::Result<Space> {
    let report = std::fs::read_to_string("/proc/meminfo")?;
    let bytes_of = |name: &str| {
        let figure = report.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"));
        let kibibytes = figure.and_then(|figure| figure.trim().parse::<u64>().ok());
        kibibytes.map(|n| n << 10).ok_or_else(|| io::Error::other("/proc/meminfo is incomplete"))
    };
    Ok(Space { total_bytes: bytes_of("MemTotal:")?, free_bytes: bytes_of("MemAvailable:")? })
}
