//! Digests of a shard's buckets, by which replicas are compared.

use xxhash_rust::xxh3::Xxh3;

use super::Replica;
use crate::ids::{BucketId, ShardId};
use crate::wire::{Cursor, PAGE_BYTES, PAGE_ROWS, SpanDigest};

/// About a page's worth of spans.
pub struct Digests {
    pub spans: Vec<SpanDigest>,
    pub next: Option<Cursor>,
    /// The work that they took, with large rows counted as several.
    pub rows: usize,
}

impl Replica {
    /// A span ends where its own contents say, so replicas at one version cut a bucket alike.
    pub fn digests(&self, shard: ShardId, from: &Cursor) -> Digests {
        let mut page = Digests { spans: Vec::new(), next: None, rows: 0 };
        for (slot, version) in self.versions_from(shard, from.slot) {
            let start = if slot == from.slot { from.clone() } else { Cursor::start_of(slot) };
            if page.rows >= PAGE_ROWS {
                return Digests { next: Some(start), ..page };
            }
            let (digest, rows, next) = self.digest_span(BucketId { shard, slot }, &start.key);
            page.rows += rows;
            page.spans.push(SpanDigest { start, version, digest });
            if next.is_some() {
                return Digests { next, ..page };
            }
        }
        page
    }

    pub fn digest_span(&self, bucket: BucketId, from: &[u8]) -> (u64, usize, Option<Cursor>) {
        let mut hasher = Xxh3::new();
        hasher.update(self.header(bucket));
        let (mut rows, mut bytes, mut next) = (0, 0, None);
        self.scan_rest(bucket, from, &mut |key, record| {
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
