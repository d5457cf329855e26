//! What a client asks of a shard's leader, and the leader's replies.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    AtCut, Cursor, CutRequest, HoldToken, Message, Patch, Read, Row, Rows, Session, Target,
};
use crate::Version;
use crate::ids::{Ballot, BucketId, ClientId, ShardId, Slot, TransactionId};
use crate::map::PlanChange;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub cluster: u64,
    pub client: ClientId,
    /// Grows with the client's clock, so that a bucket can forget its oldest clients first.
    pub seq: u64,
    pub bucket: BucketId,
    /// The one election in which this attempt may take effect.
    pub ballot: Ballot,
    /// Whether an attempt was made in an earlier election.
    pub carried_over: bool,
    /// The client has finished with all its earlier commits in this shard.
    pub shard_floor: u64,
    /// The same for this bucket, which a stall elsewhere in the shard does not hold back.
    pub bucket_floor: u64,
    pub operation: Arc<Operation>,
    /// Its client speaks only version 1. The link says so, not the client.
    #[serde(skip)]
    pub is_of_version_1: bool,
}

impl Request {
    pub fn reply(&self, outcome: Outcome) -> Message {
        Message::Reply(Reply {
            seq: self.seq,
            shard: self.bucket.shard,
            ballot: self.ballot,
            outcome,
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operation {
    Read {
        read: Read,
        lease: bool,
    },
    /// Keys with a prefix, from this bucket and as many of the shard's next ones as are at rest.
    Walk {
        prefix: Bytes,
        from: Bytes,
    },
    Commit(Commit),
    Resolve {
        id: TransactionId,
        commit: bool,
    },
    ChangePlan(PlanChange),
    /// Stands in for a second copy of the request with this number. It queues behind the first, and
    /// a [`Outcome::Resend`] behind the reply, so neither is sent again while it is on its way.
    Remind,
    /// A `Read` with a lease, whose answer the leader need not confirm if it knows this session.
    /// The session was live when the read began, so no later leader had written by then.
    ReadInSession {
        read: Read,
        session: Session,
    },
    Cuts(CutRequest),
    ReadAt {
        read: Read,
        at: AtCut,
    },
    WalkAt {
        prefix: Bytes,
        from: Bytes,
        at: AtCut,
    },
}

impl Operation {
    /// Whether a second copy of it could change anything.
    pub fn must_not_repeat(&self) -> bool {
        matches!(self, Self::Commit(_) | Self::ChangePlan(_))
    }

    pub fn transaction(&self) -> Option<TransactionId> {
        match *self {
            Self::Commit(Commit { phase: Phase::Decide { id, .. }, .. })
            | Self::Resolve { id, .. } => Some(id),
            Self::Commit(ref commit) => commit.phase.intent().map(|(id, ..)| id),
            _ => None,
        }
    }

    pub fn size_hint(&self) -> usize {
        match self {
            Self::Commit(commit) => {
                let tests =
                    commit.conditions.iter().map(|(key, test)| key.len() + test.value_len());
                let edits = commit.edits.iter().map(|(key, edit)| key.len() + edit.value_len());
                tests.chain(edits).sum::<usize>() + commit.payload.as_ref().map_or(0, Bytes::len)
            }
            Self::Read { read, .. }
            | Self::ReadInSession { read, .. }
            | Self::ReadAt { read, .. } => read.size_hint(),
            Self::Cuts(CutRequest::Keep { ids, .. }) => size_of_val(&ids[..]),
            _ => 0,
        }
    }

    /// The keys that it names, and those that its ranges begin with.
    pub fn keys(&self) -> Vec<&Bytes> {
        match self {
            Self::Read { read, .. }
            | Self::ReadInSession { read, .. }
            | Self::ReadAt { read, .. } => match &read.target {
                Target::Keys(keys) => keys.iter().collect(),
                Target::Range { from, .. } => vec![from],
            },
            Self::Walk { prefix, .. } | Self::WalkAt { prefix, .. } => vec![prefix],
            Self::Commit(Commit { conditions, edits, .. }) => {
                let edited = edits.iter().map(|(key, _)| key);
                conditions.iter().map(|(key, _)| key).chain(edited).collect()
            }
            Self::Resolve { .. } | Self::ChangePlan(_) | Self::Remind | Self::Cuts(_) => Vec::new(),
        }
    }
}

/// One bucket's share of a transaction.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Commit {
    pub conditions: Vec<(Bytes, Test)>,
    pub edits: Vec<(Bytes, Edit)>,
    pub phase: Phase,
    pub even_when_full: bool,
    /// The contents of the one blob that this commit lists.
    #[serde(deserialize_with = "crate::codec::shared")]
    pub payload: Option<Bytes>,
}

impl Commit {
    pub fn has_patches(&self) -> bool {
        self.edits.iter().any(|(_, edit)| matches!(edit, Edit::Patch(_)))
    }

    /// The same with whole values. Only its author has them.
    pub fn without_patches(&self) -> Self {
        let mut commit = self.clone();
        for (_, edit) in &mut commit.edits {
            if let Edit::Patch(patch) = edit {
                *edit = Edit::Put(patch.value.clone());
            }
        }
        commit
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Test {
    Version(Version),
    Absent,
    Present,
    Value(Bytes),
    EmptyPrefix,
}

impl Test {
    pub fn value_len(&self) -> usize {
        if let Self::Value(value) = self { value.len() } else { 0 }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    Put(Bytes),
    Delete,
    Add(i64),
    /// A put, as a difference from the stored value.
    Patch(Patch),
}

impl Edit {
    pub fn value_len(&self) -> usize {
        match self {
            Self::Put(value) => value.len(),
            Self::Patch(patch) => patch.value_len(),
            Self::Delete | Self::Add(_) => 0,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Phase {
    /// The whole transaction is in this bucket.
    #[default]
    Alone,
    /// Leave an intent. Whoever it holds up for `patience_ms` may abort the transaction.
    Prepare {
        id: TransactionId,
        primary: BucketId,
        patience_ms: u32,
    },
    Decide {
        id: TransactionId,
        participants: Vec<BucketId>,
    },
    /// A `Prepare` that may wait for other intents, since its transaction has none in higher buckets.
    PrepareInTurn {
        id: TransactionId,
        primary: BucketId,
        patience_ms: u32,
    },
}

impl Phase {
    /// The transaction, its primary and its patience, if this leaves an intent.
    pub fn intent(&self) -> Option<(TransactionId, BucketId, u32)> {
        match *self {
            Self::Prepare { id, primary, patience_ms }
            | Self::PrepareInTurn { id, primary, patience_ms } => Some((id, primary, patience_ms)),
            Self::Alone | Self::Decide { .. } => None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub seq: u64,
    pub shard: ShardId,
    /// Of the attempt that this answers.
    pub ballot: Ballot,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applied {
    pub version: Version,
    /// The result of each add.
    pub sums: Vec<i64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Outcome {
    /// The node does not lead under that ballot. An earlier copy of the attempt may have applied.
    NotLeader,
    /// `as_of` is the version of the bucket's latest transaction.
    Read {
        rows: Rows,
        as_of: u64,
        lease: Option<Session>,
    },
    Walked {
        rows: Vec<(Slot, Row)>,
        next: Option<Cursor>,
    },
    Applied(Applied),
    Done,
    Refused {
        condition: usize,
    },
    /// Another transaction's intent is in the way.
    Conflict,
    /// Transactions with a stamp up to this one can no longer commit here.
    Aborted {
        through: u64,
    },
    /// The bucket no longer knows whether an earlier attempt applied.
    Forgotten,
    NoSpace,
    NotACounter,
    Rejected(String),
    /// The leader is not working on the request that it was reminded of.
    Resend,
    /// A patch does not fit the stored value, and nothing was changed.
    Misfit,
    /// `newest` is the key space's latest cut.
    Kept {
        newest: u64,
        can_hold: bool,
    },
    /// No version in the key space, and no cut of the shard, is above `highest`.
    Held {
        token: HoldToken,
        highest: u64,
    },
    Slots(Vec<Slot>),
    CutGone,
}

impl Outcome {
    pub fn size_hint(&self) -> usize {
        match self {
            Self::Read { rows, .. } => rows.rows.iter().map(Row::size_hint).sum(),
            Self::Walked { rows, .. } => rows.iter().map(|(_, row)| row.size_hint()).sum(),
            _ => 0,
        }
    }
}
