//! The names and version numbers that nodes and clients exchange.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{BlobId, Bucket};

/// Drawn at random with a data directory: a node that lost its state is a new node.
pub type NodeId = u64;
/// Drawn at random by each client.
pub type ClientId = u64;
pub type ShardId = u16;

/// A bucket's place in its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Slot {
    Records(u16),
    Blobs(u8),
    Control,
}

impl Slot {
    pub const BLOB_SLOTS: u8 = 16;

    pub fn holds_blobs(self) -> bool {
        matches!(self, Self::Blobs(_))
    }

    pub fn same_kind(self, other: Self) -> bool {
        std::mem::discriminant(&self) == std::mem::discriminant(&other)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BucketId {
    pub shard: ShardId,
    pub slot: Slot,
}

impl BucketId {
    /// Has the roster, and the lists of snapshots.
    pub const CATALOGUES: Self = Self { shard: 0, slot: Slot::Records(0) };

    pub fn of_records(bucket: Bucket, shards: u16) -> Self {
        Self { shard: bucket.index() % shards, slot: Slot::Records(bucket.index() / shards) }
    }

    pub fn of_blob(id: &BlobId, shards: u16) -> Self {
        let hash = xxh3_64(id.name());
        Self {
            shard: hash as u16 % shards,
            slot: Slot::Blobs((hash >> 16) as u8 % Slot::BLOB_SLOTS),
        }
    }

    /// The name that callers know a record bucket by.
    pub fn public(self, shards: u16) -> Option<Bucket> {
        let Slot::Records(slot) = self.slot else { return None };
        slot.checked_mul(shards)?.checked_add(self.shard).map(Bucket::new)
    }
}

/// An election within one instance of a shard. Each has at most one winner, and every election
/// of a successor instance outranks all of its predecessor's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ballot {
    pub instance: u64,
    pub election: u64,
}

/// Equal versions of a bucket have equal contents. The default is that of an unwritten bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BucketVersion {
    pub ballot: Ballot,
    pub counter: u64,
}

impl BucketVersion {
    pub fn next(self, ballot: Ballot) -> Self {
        Self { ballot, counter: if self.ballot == ballot { self.counter + 1 } else { 0 } }
    }
}

/// One attempt at a transaction across buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TransactionId {
    /// Grows with the client's clock, so that one number can fence off all stalled transactions.
    pub stamp: u64,
    pub client: ClientId,
}
