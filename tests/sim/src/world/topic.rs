//! What a message is about, so that a fault can be timed by it.

use bizur::internals::{
    BucketMessage, CutRequest, LeaseMessage, Message, Operation, PeerMessage, ShardMessage,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Commit,
    Reply,
    Lease,
    Write,
    BlobWrite,
    Acknowledgement,
    Repair,
    Settlement,
    Vote,
    Survey,
    Move,
    Hold,
    Cut,
}

impl Topic {
    pub const OF_SNAPSHOTS: [Topic; 2] = [Topic::Hold, Topic::Cut];
    /// Those that any run has.
    pub const ALL: [Topic; 11] = [
        Topic::Commit,
        Topic::Reply,
        Topic::Lease,
        Topic::Write,
        Topic::BlobWrite,
        Topic::Acknowledgement,
        Topic::Repair,
        Topic::Settlement,
        Topic::Vote,
        Topic::Survey,
        Topic::Move,
    ];

    pub(super) fn covers(self, message: &Message) -> bool {
        Topic::of(message) == Some(self)
    }

    fn of(message: &Message) -> Option<Topic> {
        Some(match message {
            Message::Request(request) => match *request.operation {
                Operation::Commit(_) => Topic::Commit,
                Operation::Cuts(CutRequest::Hold { .. }) => Topic::Hold,
                Operation::Cuts(CutRequest::Cut { .. }) => Topic::Cut,
                _ => return None,
            },
            Message::Reply(_) => Topic::Reply,
            Message::Lease {
                message: LeaseMessage::Renewed { .. } | LeaseMessage::Recall(_),
                ..
            } => Topic::Lease,
            Message::Peer { message: PeerMessage::Bucket(bucket, message), .. } => match message {
                BucketMessage::ReplicaWrite { .. } if bucket.slot.holds_blobs() => Topic::BlobWrite,
                BucketMessage::ReplicaWrite { .. } | BucketMessage::PatchedWrite(_) => Topic::Write,
                BucketMessage::AckWrite { .. } => Topic::Acknowledgement,
                BucketMessage::Fetched { .. } => Topic::Repair,
                BucketMessage::Settle { .. } | BucketMessage::Resolve { .. } => Topic::Settlement,
                _ => return None,
            },
            Message::Peer { message: PeerMessage::Shard(_, message), .. } => match message {
                ShardMessage::AckVote { .. } | ShardMessage::Handover { .. } => Topic::Vote,
                ShardMessage::Surveyed { .. } => Topic::Survey,
                ShardMessage::Config(config) if !config.previous.is_empty() => Topic::Move,
                _ => return None,
            },
            _ => return None,
        })
    }
}
