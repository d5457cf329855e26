//! Rules of consensus that can be seen on the wire, long before a caller would notice a breach.

use std::collections::BTreeMap;
use std::time::Duration;

use bizur::internals::{
    Ballot, BucketMessage, CutRequest, Message, NodeId, Operation, Outcome, PeerMessage, ShardId,
    ShardMessage,
};

use super::Peer;

#[derive(Default)]
pub(super) struct Referee {
    leaders: BTreeMap<(ShardId, Ballot), NodeId>,
    votes: BTreeMap<(NodeId, ShardId, Ballot), NodeId>,
    /// By client, number and ballot: whether that ballot was over when the request was first sent.
    requests: BTreeMap<(Peer, u64, Ballot), bool>,
    pub(super) last_election: Duration,
}

impl Referee {
    /// Nobody votes twice, and no election has two winners.
    pub(super) fn watch_peers(&mut self, now: Duration, message: &Message) {
        let elections = self.leaders.len();
        let &Message::Peer { from, to, ref message, .. } = message else { return };
        match message {
            PeerMessage::Confirm { shards, .. } => {
                shards.iter().for_each(|&(shard, ballot)| self.leads(from, shard, ballot));
            }
            PeerMessage::Bucket(bucket, BucketMessage::ReplicaWrite { write, .. }) => {
                self.leads(from, bucket.shard, write.version.ballot);
            }
            PeerMessage::Bucket(bucket, BucketMessage::PatchedWrite(patched)) => {
                self.leads(from, bucket.shard, patched.outline.version.ballot);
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
        if self.leaders.len() > elections {
            self.last_election = now;
        }
    }

    /// A leader answers nothing that it was asked after its successor's election, but for a read in
    /// a session, which its client judges, and a hold, which counts only if its cut commits.
    pub(super) fn watch_calls(&mut self, from: Peer, to: Peer, message: &Message) {
        match message {
            Message::Request(request) => {
                let is_over = self.is_over(request.bucket.shard, request.ballot)
                    && !matches!(
                        *request.operation,
                        Operation::ReadInSession { .. } | Operation::Cuts(CutRequest::Hold { .. })
                    );
                self.requests.entry((from, request.seq, request.ballot)).or_insert(is_over);
            }
            Message::Reply(reply)
                if !matches!(
                    reply.outcome,
                    Outcome::NotLeader | Outcome::Rejected(_) | Outcome::Resend
                ) =>
            {
                let was_over = self.requests.get(&(to, reply.seq, reply.ballot)) == Some(&true);
                assert!(!was_over, "{from} answers for a shard that it has lost: {reply:?}");
            }
            _ => {}
        }
    }

    /// Whether the same members have elected a later leader.
    fn is_over(&self, shard: ShardId, ballot: Ballot) -> bool {
        let last = Ballot { election: u64::MAX, ..ballot };
        self.leaders.range((shard, ballot)..=(shard, last)).any(|(&(_, won), _)| won > ballot)
    }

    fn leads(&mut self, node: NodeId, shard: ShardId, ballot: Ballot) {
        let first = *self.leaders.entry((shard, ballot)).or_insert(node);
        assert_eq!(first, node, "two nodes lead shard {shard} under {ballot:?}");
    }
}
