//! How much of a disk a node keeps back. Clients work it out too, from the size that it reports.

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

pub(crate) fn reserve_inodes(total: u64) -> u64 {
    reserve_of(total, LEAST_RESERVE_INODES, MOST_RESERVE_INODES)
}

fn reserve_of(total: u64, least: u64, most: u64) -> u64 {
    (total / 20).clamp(least, most).min(total / 2)
}
