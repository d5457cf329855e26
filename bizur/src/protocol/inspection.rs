//! Answers for `status` and `fsck`. Each node speaks for itself, outside consensus.

use xxhash_rust::xxh3::Xxh3;

use super::Node;
use super::repair::Urgency;
use super::replica::Lane;
use crate::ids::{BucketId, ShardId};
use crate::wire::{Answer, Cursor, NodeReport, PAGE_BYTES, PAGE_ROWS, Question, SpanDigest};

impl Node {
    pub(super) fn answer(&mut self, question: Question) -> Answer {
        let cx = &mut self.cx;
        match question {
            Question::Status => Answer::Status(Box::new(NodeReport {
                node: cx.id,
                map: cx.map.clone(),
                space: cx.space,
                full: cx.is_full(),
                disk_stalled: cx.is_disk_stalled(),
                leads: self.shards.iter().filter_map(|shard| shard.leader()?.report(cx)).collect(),
            })),
            Question::Digests { shard, from } => self.digests(shard, from),
            Question::Lists(id) => {
                Answer::Flag(cx.lists_blob(&id) && !cx.replica.store.is_writing(&id))
            }
            Question::Heal { id, contents } => {
                let wanted =
                    id.matches(&contents) && cx.lists_blob(&id) && cx.can_store(Lane::Blobs, true);
                if wanted {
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

    /// A span ends where its own contents say, so replicas at one version cut a bucket alike.
    fn digests(&self, shard: ShardId, from: Cursor) -> Answer {
        let mut spans = Vec::new();
        let mut rows = 0;
        for (slot, version) in self.cx.replica.versions_from(shard, from.slot) {
            let start = if slot == from.slot { from.clone() } else { Cursor::start_of(slot) };
            if rows >= PAGE_ROWS {
                return Answer::Digests { spans, next: Some(start) };
            }
            let (digest, hashed, next) = self.digest_span(BucketId { shard, slot }, &start.key);
            rows += hashed;
            spans.push(SpanDigest { start, version, digest });
            if next.is_some() {
                return Answer::Digests { spans, next };
            }
        }
        Answer::Digests { spans, next: None }
    }

    fn digest_span(&self, bucket: BucketId, from: &[u8]) -> (u64, usize, Option<Cursor>) {
        let mut hasher = Xxh3::new();
        hasher.update(&self.cx.replica.header(bucket));
        let (mut rows, mut bytes, mut next) = (0, 0, None);
        self.cx.replica.scan_rest(bucket, from, &mut |key, record| {
            let encoded = crate::codec::encode(&(&key, record));
            hasher.update(&encoded);
            if rows >= PAGE_ROWS || bytes >= PAGE_BYTES {
                next = Some(Cursor { slot: bucket.slot, key });
            }
            rows += 1;
            bytes += encoded.len();
            next.is_none()
        });
        (hasher.digest(), rows.max(bytes * PAGE_ROWS / PAGE_BYTES), next)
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
        use crate::ids::Slot;

        let state = |shard: ShardId, slot, version| {
            let bucket = BucketId { shard, slot };
            let (mut digest, _, mut next) = self.digest_span(bucket, &[]);
            while let Some(cursor) = next {
                let (span, _, after) = self.digest_span(bucket, &cursor.key);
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
