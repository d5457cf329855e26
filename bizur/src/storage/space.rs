//! How much room a node has, and how much of it is kept back.

use std::fs::File;
use std::io;

use crate::Space;

/// Room for a checkpoint, a compaction and the blobs in flight.
const LEAST_RESERVE_BYTES: u64 = 128 << 20;
const MOST_RESERVE_BYTES: u64 = 2 << 30;
/// Each blob in flight and each table needs an inode.
const LEAST_RESERVE_INODES: u64 = 1 << 10;
const MOST_RESERVE_INODES: u64 = 16 << 10;

/// The free space that only deleting and the node's own upkeep may use.
pub(crate) fn reserve_bytes(space: &Space) -> u64 {
    reserve_of(space.total_bytes, LEAST_RESERVE_BYTES, MOST_RESERVE_BYTES)
}

fn reserve_of(total: u64, least: u64, most: u64) -> u64 {
    (total / 20).clamp(least, most).min(total / 2)
}

pub(super) struct Room {
    pub(super) bytes: Space,
    /// Never true of a filesystem that makes inodes as it goes, and so counts none.
    pub(super) is_short_of_inodes: bool,
}

impl Room {
    pub(super) fn around(file: &File) -> io::Result<Self> {
        let filesystem = nix::sys::statvfs::fstatvfs(file)?;
        let reserve = reserve_of(filesystem.files(), LEAST_RESERVE_INODES, MOST_RESERVE_INODES);
        let bytes = Space {
            total_bytes: filesystem.blocks() * filesystem.fragment_size(),
            free_bytes: filesystem.blocks_available() * filesystem.fragment_size(),
        };
        Ok(Self { bytes, is_short_of_inodes: filesystem.files_available() < reserve })
    }

    pub(super) fn in_memory() -> io::Result<Self> {
        let report = std::fs::read_to_string("/proc/meminfo")?;
        let bytes_of = |name: &str| {
            let figure =
                report.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"));
            let kibibytes = figure.and_then(|figure| figure.trim().parse::<u64>().ok());
            kibibytes
                .map(|n| n << 10)
                .ok_or_else(|| io::Error::other("/proc/meminfo is incomplete"))
        };
        let bytes =
            Space { total_bytes: bytes_of("MemTotal:")?, free_bytes: bytes_of("MemAvailable:")? };
        Ok(Self { bytes, is_short_of_inodes: false })
    }

    /// Bytes are of no use without inodes.
    pub(super) fn usable(&self) -> Space {
        let free_bytes = if self.is_short_of_inodes { 0 } else { self.bytes.free_bytes };
        Space { free_bytes, ..self.bytes }
    }
}
