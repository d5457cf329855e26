//! What a single node is asked, and its answers.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Levels;
use crate::ids::{BucketId, BucketVersion, ClientId, NodeId, ShardId, Slot};
use crate::map::ClusterMap;
use crate::{Activity, BlobId, Space, Trouble};

/// Asked of one node, outside consensus.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    Status,
    Digests {
        shard: ShardId,
        from: Cursor,
    },
    /// Whether the node lists this blob, and so should have its contents.
    Lists(BlobId),
    Heal {
        id: BlobId,
        contents: Bytes,
    },
    /// Replace the bucket with the copy on `source` of the same version, unless that loses a key.
    Recopy {
        bucket: BucketId,
        source: NodeId,
    },
    /// `Status` with more in the answer.
    Health,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Status(Box<NodeReport>),
    Digests { spans: Vec<SpanDigest>, next: Option<Cursor> },
    Flag(bool),
    Health(Box<NodeReport>, Box<Health>),
}

/// A place among a shard's keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    pub slot: Slot,
    pub key: Bytes,
}

impl Cursor {
    pub fn start_of(slot: Slot) -> Self {
        Self { slot, key: Bytes::new() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpanDigest {
    pub start: Cursor,
    pub version: BucketVersion,
    pub digest: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeReport {
    pub node: NodeId,
    pub map: ClusterMap,
    pub space: Space,
    pub full: bool,
    pub disk_stalled: bool,
    pub leads: Vec<ShardReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardReport {
    pub shard: ShardId,
    /// Members that lack writes, and in how many buckets.
    pub behind: Vec<(NodeId, usize)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Health {
    /// Of the program, such as `0.2.0`.
    pub release: String,
    pub speaks: u16,
    pub levels: Levels,
    pub scrub: ScrubReport,
    pub troubles: Vec<Trouble>,
    /// The caching clients that it has heard lately.
    pub clients: Vec<ClientId>,
    /// The node's driver fills this in.
    pub activity: Activity,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ScrubReport {
    /// Since the last pass ended, if one has since the node started.
    pub age: Option<Duration>,
    pub repaired: u64,
    pub lost_blobs: u64,
    pub differing_buckets: u64,
    pub keeps_damaged_files: bool,
}
