//! Every message of the protocol. All of them may be lost, repeated or reordered.

mod cuts;
mod levels;
mod patch;
mod payload;
mod peer;
mod permission;
mod question;
mod read;
mod relay;
mod request;
mod versions;

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::cuts::*;
pub use self::levels::*;
pub use self::patch::*;
pub use self::payload::*;
pub use self::peer::*;
pub use self::permission::*;
pub use self::question::*;
pub use self::read::*;
pub use self::relay::*;
pub use self::request::*;
use crate::ids::{Ballot, BucketId, ClientId, NodeId, ShardId, TransactionId};
use crate::map::ClusterMap;
use crate::{Address, BlobId, Space};

/// The way that a message came, and so the way to answer it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Route {
    /// Our connection to this address.
    Dialed(Address),
    /// A connection that somebody made to us.
    Accepted(u64),
    /// From `client` to `node`, which is us, through the node that made that connection.
    Relayed { connection: u64, client: ClientId, node: NodeId },
}

/// Messages on different channels do not wait for each other. The number picks a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Channel {
    /// Heartbeats, votes and leases.
    Control,
    /// Requests and writes of records.
    Small(u32),
    /// Blob contents and copies of buckets.
    Bulk(u32),
}

impl Channel {
    fn small(bucket: BucketId) -> Self {
        Self::Small(bucket.shard.into())
    }

    /// The channel of a bucket's writes.
    fn of(bucket: BucketId) -> Self {
        if bucket.slot.holds_blobs() {
            Self::Bulk(bucket.shard.into())
        } else {
            Self::small(bucket)
        }
    }
}

/// What travels between two processes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// `to` keeps a node from taking what was meant for its predecessor at the same address.
    Peer {
        cluster: u64,
        from: NodeId,
        to: NodeId,
        message: PeerMessage,
    },
    Request(Request),
    Reply(Reply),
    Lease {
        client: ClientId,
        message: LeaseMessage,
    },
    /// Every participant has durably cleared this committed transaction's intent.
    Cleared {
        primary: BucketId,
        id: TransactionId,
    },
    Ping {
        client: Option<ClientId>,
    },
    Pong(Pong),
    GetMap,
    Map(Box<ClusterMap>),
    GetPayload(BlobId),
    Payload {
        id: BlobId,
        #[serde(deserialize_with = "crate::codec::shared")]
        contents: Option<Bytes>,
    },
    Question {
        seq: u64,
        question: Question,
    },
    Answer {
        seq: u64,
        answer: Answer,
    },
    /// Each commit of this client below `floor` was answered, so none needs its receipt.
    Finished {
        client: ClientId,
        floor: u64,
    },
    /// What a `Pong` has no room for. It also shows that the node speaks version 2.
    Postscript {
        /// The highest sequence number that any client is known to have used.
        newest_seq: u64,
        /// What the node's data takes of its disk, if it knows.
        stored_bytes: Option<u64>,
    },
    Relayed(Relayed),
    /// Stands in for a second `GetPayload`. The answer queues behind the contents, if those are on
    /// their way. So only an asker that still lacks them then needs to ask again.
    ChasePayload(BlobId),
    PayloadChased(BlobId),
    /// It is chased like a `GetPayload`.
    GetExcerpt(Excerpt),
    Excerpt {
        excerpt: Excerpt,
        #[serde(deserialize_with = "crate::codec::shared")]
        contents: Option<Bytes>,
    },
    /// The nodes of this cluster will never serve the grant that the receiver has.
    Barred {
        cluster: u64,
        reason: String,
    },
}

const _: () =
    assert!(size_of::<Message>() <= 136, "messages are often moved: box rare, large ones");

impl Message {
    /// The blob that it asks for, in whole or in part.
    pub fn wanted_blob(&self) -> Option<&BlobId> {
        match self {
            Self::GetPayload(id) | Self::GetExcerpt(Excerpt { id, .. }) => Some(id),
            _ => None,
        }
    }

    /// The stream that suits this message.
    pub fn channel(&self) -> Channel {
        match self {
            Self::Peer { message, .. } => message.channel(),
            Self::Request(request) => Channel::of(request.bucket),
            Self::Reply(reply) => Channel::Small(reply.shard.into()),
            Self::Cleared { primary, .. } => Channel::small(*primary),
            Self::Payload { id, .. }
            | Self::Excerpt { excerpt: Excerpt { id, .. }, .. }
            | Self::PayloadChased(id) => Channel::Bulk(id.checksum() as u32),
            Self::Relayed(relayed) => relayed.channel,
            Self::Question { question: Question::Heal { .. }, .. } => Channel::Bulk(0),
            Self::Map(_)
            | Self::GetPayload(_)
            | Self::GetExcerpt(_)
            | Self::ChasePayload(_)
            | Self::Question { .. }
            | Self::Answer { .. } => Channel::Small(0),
            Self::Lease { .. }
            | Self::Finished { .. }
            | Self::Postscript { .. }
            | Self::Barred { .. }
            | Self::Ping { .. }
            | Self::Pong(_)
            | Self::GetMap => Channel::Control,
        }
    }

    /// What it carries of the contents of blobs.
    pub fn contents(&self) -> Vec<&Bytes> {
        match self {
            Self::Request(request) => match &*request.operation {
                Operation::Commit(commit) => commit.payload.iter().collect(),
                _ => Vec::new(),
            },
            Self::Peer {
                message: PeerMessage::Bucket(_, BucketMessage::ReplicaWrite { payloads, .. }),
                ..
            } => payloads.iter().map(|(_, contents)| contents).collect(),
            Self::Payload { contents, .. } | Self::Excerpt { contents, .. } => {
                contents.iter().collect()
            }
            _ => Vec::new(),
        }
    }

    /// Roughly the length of the encoding, for bounding queues.
    pub fn size_hint(&self) -> usize {
        64 + match self {
            Self::Peer { message, .. } => message.size_hint(),
            Self::Request(request) => request.operation.size_hint(),
            Self::Reply(reply) => reply.outcome.size_hint(),
            Self::Payload { contents, .. } | Self::Excerpt { contents, .. } => {
                contents.as_ref().map_or(0, Bytes::len)
            }
            Self::Question { question: Question::Heal { contents, .. }, .. } => contents.len(),
            Self::Relayed(relayed) => relayed.inner.len(),
            Self::Map(_) | Self::Answer { .. } => 16 << 10,
            _ => 0,
        }
    }
}

/// Who a node is and what it leads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pong {
    pub node: NodeId,
    pub standing: Standing,
    pub map_digest: u64,
    pub leads: Vec<(ShardId, Ballot)>,
    pub space: Space,
}

impl Pong {
    /// Why this is not the node that `map` has at `address`, if it certainly is another. One that
    /// the map does not know may be the successor of a wiped one.
    pub fn misdirection(&self, map: &ClusterMap, address: &Address) -> Option<String> {
        map.plan.active_at(address)?;
        match (self.standing, map.plan.node(self.node)) {
            (Standing::InCluster(cluster), _) if cluster != map.cluster => {
                Some(format!("a node of cluster {cluster:016x} answers there"))
            }
            (_, Some(node)) if node.address != *address => {
                Some(format!("{} answers there", node.address))
            }
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// Waiting for the other founders, who must have been started alike.
    Founding {
        founders: usize,
        replicas: usize,
    },
    Joining,
    InCluster(u64),
}

/// One client's leases in one shard. They are renewed and lapse together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Session {
    pub ballot: Ballot,
    pub number: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LeaseMessage {
    Renew {
        sent_at: Duration,
        sessions: Vec<(ShardId, Session)>,
    },
    Renewed {
        sent_at: Duration,
        shard: ShardId,
        session: Session,
    },
    Recall(Recall),
    Released(Recall),
    /// The client has dropped its whole cache, for good.
    Goodbye,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Recall {
    Bucket {
        bucket: BucketId,
        ballot: Ballot,
        number: u64,
    },
    /// All that earlier leaders granted.
    Shard {
        shard: ShardId,
        ballot: Ballot,
    },
}
