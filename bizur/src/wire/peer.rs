//! Messages between nodes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Channel, Patch, Versions};
use crate::ids::{Ballot, BucketId, BucketVersion, NodeId, ShardId, Slot, TransactionId};
use crate::map::{Config, PlanChange};
use crate::{BlobId, Record};

/// A key's new record, or `None` if it is deleted.
pub type Change = (Bytes, Option<Record>);

/// The step from one version of a bucket to the next.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    pub bucket: BucketId,
    pub base: BucketVersion,
    pub version: BucketVersion,
    /// The leader's bookkeeping. Replicas store it unread.
    pub header: Bytes,
    pub changes: Vec<Change>,
}

impl Write {
    pub fn size_hint(&self) -> usize {
        64 + self.header.len() + self.changes.iter().map(change_size).sum::<usize>()
    }
}

/// A write in which some values are patches of those at its base.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PatchedWrite {
    /// With those values left empty.
    pub outline: Write,
    /// By their position among the changes.
    patches: Vec<(usize, Patch)>,
}

impl PatchedWrite {
    pub fn new(write: &Write, patches: Vec<(usize, Patch)>) -> Self {
        let mut outline = write.clone();
        for (position, _) in &patches {
            outline.changes[*position].1.iter_mut().for_each(|record| record.value.clear());
        }
        Self { outline, patches }
    }

    /// The whole write, if `value_of` gives a value for each key and its patch.
    pub fn complete(&self, value_of: impl Fn(&[u8], &Patch) -> Option<Bytes>) -> Option<Write> {
        (self.size_hint() <= crate::limits::FRAME_BYTES).then_some(())?;
        let mut write = self.outline.clone();
        for (position, patch) in &self.patches {
            let (key, record) = write.changes.get_mut(*position)?;
            record.as_mut()?.value = value_of(key, patch)?;
        }
        Some(write)
    }

    /// Of the whole write.
    fn size_hint(&self) -> usize {
        let values = self.patches.iter().map(|(_, patch)| patch.value_len());
        values.fold(self.outline.size_hint(), usize::saturating_add)
    }
}

pub fn change_size((key, record): &Change) -> usize {
    16 + key.len() + record.as_ref().map_or(0, |record| record.value.len())
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerMessage {
    /// What version 1 has in the place of a `Pulse`.
    Heartbeat(Heartbeat),
    /// The paper's `ReplicaRead` without data, for many shards at once.
    Confirm {
        round: u64,
        shards: Vec<(ShardId, Ballot)>,
    },
    Confirmed {
        round: u64,
        shards: Vec<(ShardId, Ballot)>,
    },
    Shard(ShardId, ShardMessage),
    Bucket(BucketId, BucketMessage),
    ChangePlan(PlanChange),
    Pulse(Heartbeat, Box<Vitals>),
    AskVersions(Versions),
    Versions(Versions),
    /// To the members of the roster's shard. Its leader answers as it would a read.
    AskRoster(RosterQuery),
    /// Without the record if the asker has this version, or there is none.
    Roster {
        query: RosterQuery,
        version: u64,
        record: Option<Bytes>,
    },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RosterQuery {
    /// The asker's clock starts anew with each run of its process.
    pub run: u64,
    pub asked_at: Duration,
    pub known_version: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    /// A link counts only if it works both ways.
    pub hears_you: bool,
    pub full: bool,
    pub disk_stalled: bool,
    pub map_digest: u64,
    pub leads: Vec<(ShardId, Ballot)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Vitals {
    pub me: Sighting,
    /// The commits on the sender's disk when it started.
    pub began_with: u64,
    /// The furthest that the sender has seen the receiver.
    pub you: Sighting,
    pub newest_seq: u64,
    pub condition: Condition,
}

/// How well a node could lead. Each speaks for itself, so that all rank them alike.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Condition {
    /// What a write takes there at best: a round trip to a majority, and a sync.
    pub lag_micros: u32,
    /// The first few neighbours that it cannot reach.
    pub unreachable: Vec<NodeId>,
    /// Whether clients keep it at work.
    pub is_busy: bool,
}

/// How many commits a node had synced in all its life, in one run of its process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    pub run: u32,
    pub commits: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ShardMessage {
    /// Sent ahead of whatever depends on it, since gossip is slower.
    Config(Config),
    /// "Would you vote for me?" It binds nobody.
    Canvass {
        ballot: Ballot,
    },
    Support {
        ballot: Ballot,
    },
    PleaseVote {
        ballot: Ballot,
    },
    AckVote {
        ballot: Ballot,
    },
    /// Every refusal: the sender has promised this ballot, and not to the receiver.
    Nack {
        promised: Ballot,
    },
    /// The leader asks the receiver to take over at once.
    Handover {
        ballot: Ballot,
    },
    /// The paper's recovery read, for all buckets of the shard at once.
    Survey {
        ballot: Ballot,
    },
    Surveyed {
        ballot: Ballot,
        versions: Vec<(Slot, BucketVersion)>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BucketMessage {
    ReplicaWrite {
        write: Arc<Write>,
        #[serde(deserialize_with = "crate::codec::shared_values")]
        payloads: Vec<(BlobId, Bytes)>,
    },
    /// Stands in for resending: the receiver fetches whatever it lacks, then acknowledges.
    Expect {
        version: BucketVersion,
        urgent: bool,
    },
    AckWrite {
        version: BucketVersion,
    },
    Fetch {
        id: u64,
        have: BucketVersion,
        copy: CopyProgress,
    },
    Fetched {
        id: u64,
        fetched: Fetched,
    },
    /// To a transaction's primary: abort it unless it has committed, and say which.
    Settle {
        id: TransactionId,
        participant: BucketId,
    },
    Resolve {
        id: TransactionId,
        commit: bool,
        primary: BucketId,
    },
    Resolved {
        id: TransactionId,
        participant: BucketId,
    },
    /// Stands in for a second `Fetch`. The answer queues behind the page, if that is on its way.
    ChaseFetch {
        id: u64,
    },
    FetchChased {
        id: u64,
    },
    PatchedWrite(Arc<PatchedWrite>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CopyProgress {
    /// No copy is under way, and recent writes would do.
    Unneeded,
    /// Recent writes will not do.
    Wanted,
    /// The keys before this one are staged, at the version in the fetch.
    Before(Bytes),
    Complete,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Fetched {
    NothingNewer(BucketVersion),
    Writes { writes: Vec<Write>, more: bool },
    Page(Box<CopyPage>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CopyPage {
    /// The writes that bring the staged keys up to `version`; `None` starts a copy afresh.
    pub catch_up: Option<Vec<Write>>,
    pub version: BucketVersion,
    pub header: Bytes,
    pub records: Vec<Change>,
    pub progress: CopyProgress,
}

impl PeerMessage {
    pub(super) fn channel(&self) -> Channel {
        use BucketMessage::{Expect, FetchChased, ReplicaWrite};
        match self {
            Self::Bucket(bucket, ReplicaWrite { .. } | Expect { .. }) => Channel::of(*bucket),
            Self::Bucket(
                bucket,
                BucketMessage::Fetched { fetched: Fetched::Page(_), .. } | FetchChased { .. },
            ) => Channel::Bulk(bucket.shard.into()),
            Self::Bucket(bucket, _) => Channel::small(*bucket),
            Self::Shard(shard, ShardMessage::Surveyed { .. }) => Channel::Small((*shard).into()),
            Self::Roster { record: Some(_), .. } => Channel::Small(0),
            _ => Channel::Control,
        }
    }

    pub(super) fn size_hint(&self) -> usize {
        let chain = |writes: &[Write]| writes.iter().map(Write::size_hint).sum();
        match self {
            Self::Bucket(_, BucketMessage::ReplicaWrite { write, payloads }) => {
                write.size_hint() + payloads.iter().map(|(id, _)| id.size()).sum::<usize>()
            }
            Self::Bucket(_, BucketMessage::PatchedWrite(write)) => write.size_hint(),
            Self::Bucket(_, BucketMessage::Fetched { fetched, .. }) => match fetched {
                Fetched::NothingNewer(_) => 0,
                Fetched::Writes { writes, .. } => chain(writes),
                Fetched::Page(page) => {
                    page.catch_up.as_deref().map_or(0, chain)
                        + page.records.iter().map(change_size).sum::<usize>()
                }
            },
            Self::Shard(_, ShardMessage::Surveyed { versions, .. }) => 8 * versions.len(),
            Self::Roster { record: Some(record), .. } => record.len(),
            _ => 0,
        }
    }
}
