//! Answers for `status` and `fsck`. Each node speaks for itself, outside consensus.

use std::collections::BTreeSet;

use super::Node;
use super::repair::Urgency;
use super::replica::{Digests, Lane};
use crate::Activity;
use crate::wire::{Answer, Health, NodeReport, PROTOCOL_VERSION, Question};

impl Node {
    pub(super) fn answer(&mut self, question: Question) -> Answer {
        let cx = &mut self.cx;
        match question {
            Question::Status => Answer::Status(self.report()),
            Question::Health => Answer::Health(self.report(), Box::new(self.health())),
            Question::Digests { shard, from } => {
                let Digests { spans, next, .. } = cx.replica.digests(shard, &from);
                Answer::Digests { spans, next }
            }
            Question::Lists(id) => {
                Answer::Flag(cx.lists_blob(&id) && !cx.replica.store.is_writing(&id))
            }
            Question::Heal { id, contents } => {
                let wanted =
                    id.matches(&contents) && cx.lists_blob(&id) && cx.can_store(Lane::Blobs, true);
                if wanted {
                    self.scrub.note_healed(&id);
                    cx.replica.store.put_payload(id, Some(contents));
                }
                Answer::Flag(wanted)
            }
            Question::Recopy { bucket, source } => {
                let shard =
                    self.shards.get(usize::from(bucket.shard)).filter(|shard| shard.is_member(cx));
                if let Some(shard) = shard {
                    cx.pull(bucket, source.into(), shard.vote.promised, Urgency::Forced);
                }
                Answer::Flag(shard.is_some())
            }
        }
    }

    fn report(&self) -> Box<NodeReport> {
        let cx = &self.cx;
        Box::new(NodeReport {
            node: cx.id,
            map: cx.map.clone(),
            space: cx.space,
            full: cx.is_full(),
            disk_stalled: cx.is_disk_stalled(),
            leads: self.shards.iter().filter_map(|shard| shard.leader()?.report(cx)).collect(),
        })
    }

    /// Its versions, and what it finds wrong.
    pub fn health(&self) -> Health {
        Health {
            release: env!("CARGO_PKG_VERSION").into(),
            speaks: PROTOCOL_VERSION,
            levels: self.upgrade.levels(),
            scrub: self.scrub.report(&self.cx),
            troubles: self.troubles.list(&self.cx),
            clients: BTreeSet::from_iter(self.cx.clients.keys().copied()).into_iter().collect(),
            activity: Activity::default(),
        }
    }
}

/// One replica of one bucket, for checkers.
#[cfg(feature = "internals")]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketState {
    pub bucket: u32,
    pub shard: u16,
    pub version: String,
    pub digest: u64,
    pub intents: usize,
    pub decisions: usize,
}

#[cfg(feature = "internals")]
impl Node {
    /// Every bucket that the node holds.
    pub fn inspect(&self) -> Vec<BucketState> {
        use super::leader::Header;
        use crate::ids::{BucketId, ShardId, Slot};

        let state = |shard: ShardId, slot, version| {
            let bucket = BucketId { shard, slot };
            let (mut digest, _, mut next) = self.cx.replica.digest_span(bucket, &[]);
            while let Some(cursor) = next {
                let (span, _, after) = self.cx.replica.digest_span(bucket, &cursor.key);
                (digest, next) = (digest.rotate_left(1) ^ span, after);
            }
            let (index, header) = match slot {
                Slot::Records(index) => (index.into(), self.cx.replica.decode_header(bucket)),
                Slot::Blobs(index) => (0x1_0000 + u32::from(index), Header::default()),
                Slot::Control => (0x2_0000, Header::default()),
            };
            BucketState {
                bucket: u32::from(shard) << 18 | index,
                shard,
                version: format!("{version:?}"),
                digest,
                intents: header.intents.len(),
                decisions: header.decisions.len(),
            }
        };
        let held = |shard| {
            self.cx.replica.versions(shard).map(move |(slot, version)| state(shard, slot, version))
        };
        (0..self.cx.map.shards()).flat_map(held).collect()
    }
}
