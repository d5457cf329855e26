//! Rules of consensus that can be seen on the wire, long before a caller would notice a breach.

use std::collections::BTreeMap;

use bizur::internals::{
    Ballot, BucketMessage, Message, NodeId, PeerMessage, ShardId, ShardMessage,
};

#[derive(Default)]
pub(super) struct Referee {
    leaders: BTreeMap<(ShardId, Ballot), NodeId>,
    votes: BTreeMap<(NodeId, ShardId, Ballot), NodeId>,
}

impl Referee {
    pub(super) fn watch(&mut self, message: &Message) {
        let &Message::Peer { from, to, ref message, .. } = message else { return };
        match message {
            PeerMessage::Confirm { shards, .. } => {
                shards.iter().for_each(|&(shard, ballot)| self.leads(from, shard, ballot));
            }
            PeerMessage::Bucket(bucket, BucketMessage::ReplicaWrite { write, .. }) => {
                self.leads(from, bucket.shard, write.version.ballot);
            }
            &PeerMessage::Shard(shard, ShardMessage::Survey { ballot }) => {
                self.leads(from, shard, ballot)
            }
            &PeerMessage::Shard(shard, ShardMessage::AckVote { ballot }) => {
                let first = *self.votes.entry((from, shard, ballot)).or_insert(to);
                assert_eq!(first, to, "a node voted twice in {ballot:?} of shard {shard}");
            }
            _ => {}
        }
    }

    fn leads(&mut self, node: NodeId, shard: ShardId, ballot: Ballot) {
        let first = *self.leaders.entry((shard, ballot)).or_insert(node);
        assert_eq!(first, node, "two nodes lead shard {shard} under {ballot:?}");
    }
}
