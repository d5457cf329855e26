//! Answers for `status`, `fsck` and metrics. Each node speaks for itself, outside consensus.

use std::collections::BTreeSet;

use super::Node;
use crate::Activity;
use crate::protocol::leader::LeaderCounts;
use crate::protocol::repair::Urgency;
use crate::protocol::replica::Digests;
use crate::protocol::room::can_store_payloads;
use crate::wire::{Answer, Health, NodeReport, PROTOCOL_VERSION, Question};

/// Counts since the node started, and the shards that it has now.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeStats {
    pub elections: u64,
    pub writes: u64,
    pub reads: u64,
    pub recalls: u64,
    pub repairs: u64,
    pub shards_led: u64,
    pub shards_held: u64,
    /// Of those that it leads.
    pub shards_degraded: u64,
    pub shards_without_majority: u64,
}

impl Node {
    pub(super) fn answer(&mut self, question: Question) -> Answer {
        let (view, replica) = (&self.view, &mut self.parts.replica);
        match question {
            Question::Status => Answer::Status(self.report()),
            Question::Health => Answer::Health(self.report(), Box::new(self.health())),
            Question::Digests { shard, from } => {
                let Digests { spans, next, .. } = replica.digests(shard, &from);
                Answer::Digests { spans, next }
            }
            Question::Lists(id) => {
                Answer::Flag(replica.lists_blob(view.map(), &id) && !replica.is_writing(&id))
            }
            Question::Heal { id, contents } => {
                let wanted = id.matches(&contents)
                    && replica.lists_blob(view.map(), &id)
                    && can_store_payloads(view, replica);
                if wanted {
                    self.scrub.note_healed(&id);
                    replica.store_payload(id, contents);
                }
                Answer::Flag(wanted)
            }
            Question::Recopy { bucket, source } => {
                let shard =
                    self.shards.get_mut(bucket.shard).filter(|_| view.is_member_of(bucket.shard));
                if let Some(shard) = &shard {
                    let mut puller = self.parts.puller(view);
                    puller.pull(bucket, source.into(), shard.promised(), Urgency::Forced);
                }
                Answer::Flag(shard.is_some())
            }
        }
    }

    fn report(&self) -> Box<NodeReport> {
        let view = &self.view;
        Box::new(NodeReport {
            node: view.id(),
            map: view.map().clone(),
            space: view.disk().space(),
            full: view.disk().is_full(),
            disk_stalled: view.has_stalled_disk(view.id()),
            leads: self.shards.leaders().filter_map(|leader| leader.report(view)).collect(),
        })
    }

    /// Its versions, and what it finds wrong.
    pub fn health(&self) -> Health {
        Health {
            release: env!("CARGO_PKG_VERSION").into(),
            speaks: PROTOCOL_VERSION,
            levels: self.upgrade.levels(),
            scrub: self.scrub.report(&self.view, &self.parts.replica),
            troubles: self.troubles.list(&self.view),
            clients: BTreeSet::from_iter(self.parts.office.clients.ids()).into_iter().collect(),
            activity: Activity::default(),
        }
    }

    /// For metrics.
    pub fn stats(&self) -> NodeStats {
        let view = &self.view;
        let LeaderCounts { elections, writes, reads, recalls } = self.parts.office.counts;
        NodeStats {
            elections,
            writes,
            reads,
            recalls,
            repairs: self.parts.repair.count(),
            shards_led: self.shards.leaders().count() as u64,
            shards_held: (0..view.map().shards()).filter(|&id| view.is_member_of(id)).count()
                as u64,
            shards_degraded: self.shards.leaders().filter(|it| it.is_degraded(view)).count() as u64,
            shards_without_majority: view.shards_without_majority() as u64,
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
    /// With the records that count them.
    pub history_rows: usize,
}

#[cfg(feature = "internals")]
impl Node {
    /// Every bucket that the node holds.
    pub fn inspect(&self) -> Vec<BucketState> {
        use crate::ids::{BucketId, ShardId, Slot};
        use crate::protocol::header::Header;
        use crate::reserved::{HISTORY, RESERVED_END};

        let replica = &self.parts.replica;
        let state = |shard: ShardId, slot, version| {
            let bucket = BucketId { shard, slot };
            let (mut digest, _, mut next) = replica.digest_span(bucket, &[]);
            while let Some(cursor) = next {
                let (span, _, after) = replica.digest_span(bucket, &cursor.key);
                (digest, next) = (digest.rotate_left(1) ^ span, after);
            }
            let (index, header) = match slot {
                Slot::Records(index) => (index.into(), replica.decode_header(bucket)),
                Slot::Blobs(index) => (0x1_0000 + u32::from(index), Header::default()),
                Slot::Control => (0x2_0000, Header::default()),
            };
            let mut history_rows = 0;
            replica.scan(bucket, HISTORY, RESERVED_END, &mut |_, _| {
                history_rows += 1;
                true
            });
            BucketState {
                history_rows,
                bucket: u32::from(shard) << 18 | index,
                shard,
                version: format!("{version:?}"),
                digest,
                intents: header.intents.len(),
                decisions: header.decisions.len(),
            }
        };
        let held =
            |shard| replica.versions(shard).map(move |(slot, version)| state(shard, slot, version));
        (0..self.map().shards()).flat_map(held).collect()
    }
}
