//! The buckets that a node holds.

mod garbage;
mod layout;
mod recent;
mod saved;
mod store;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use self::layout::Head;
pub use self::layout::{Generation, Vote};
use self::recent::Recent;
use self::store::Store;
pub use self::store::{Batch, Lane};
use super::Fault;
use crate::codec::{RECORD_FORMAT, encode_record};
use crate::ids::{BucketId, BucketVersion, ShardId, Slot};
use crate::key::prefix_end;
use crate::wire::{Change, Write};
use crate::{BlobId, Record};

pub struct Replica {
    pub store: Store,
    pub recent: Recent,
    /// For each shard, the buckets that were ever written.
    heads: Vec<BTreeMap<Slot, Head>>,
    /// Dead generations, and how far each has been deleted.
    garbage: BTreeMap<(BucketId, Generation), Bytes>,
    random: fastrand::Rng,
}

impl Replica {
    fn head(&self, bucket: BucketId) -> Option<&Head> {
        self.heads.get(usize::from(bucket.shard))?.get(&bucket.slot)
    }

    pub fn version(&self, bucket: BucketId) -> BucketVersion {
        self.head(bucket).map(|head| head.version).unwrap_or_default()
    }

    pub fn header(&self, bucket: BucketId) -> Bytes {
        self.head(bucket).map(|head| head.header.clone()).unwrap_or_default()
    }

    pub fn versions(&self, shard: ShardId) -> impl Iterator<Item = (Slot, BucketVersion)> {
        self.versions_from(shard, Slot::Records(0))
    }

    pub fn versions_from(
        &self,
        shard: ShardId,
        first: Slot,
    ) -> impl Iterator<Item = (Slot, BucketVersion)> {
        let heads = self.heads.get(usize::from(shard)).into_iter();
        heads.flat_map(move |heads| heads.range(first..)).map(|(slot, head)| (*slot, head.version))
    }

    pub fn get(&self, bucket: BucketId, key: &[u8]) -> Option<Record> {
        self.get_in(bucket, self.head(bucket)?.generation, key)
    }

    pub fn get_in(&self, bucket: BucketId, generation: Generation, key: &[u8]) -> Option<Record> {
        self.decode(
            self.store.get(Lane::of(bucket.slot), &layout::record_key(bucket, generation, key))?,
        )
    }

    pub fn scan(
        &self,
        bucket: BucketId,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Record) -> bool,
    ) {
        if let Some(head) = self.head(bucket) {
            self.scan_in(bucket, head.generation, from, to, visit);
        }
    }

    /// Visits the records from `from` on.
    pub fn scan_rest(
        &self,
        bucket: BucketId,
        from: &[u8],
        visit: &mut dyn FnMut(Bytes, Record) -> bool,
    ) {
        self.scan(bucket, from, &prefix_end(&[]), visit);
    }

    fn scan_in(
        &self,
        bucket: BucketId,
        generation: Generation,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Record) -> bool,
    ) {
        let [from, to] = [from, to].map(|bound| layout::record_key(bucket, generation, bound));
        self.store.scan(Lane::of(bucket.slot), &from, &to, &mut |key, value| {
            self.decode(value)
                .is_some_and(|record| visit(key.slice(layout::RECORD_PREFIX_BYTES..), record))
        });
    }

    fn decode(&self, stored: Bytes) -> Option<Record> {
        let record = layout::decode_value(stored);
        if record.is_none() {
            self.store.fail(Fault::Corrupt("a record has an unknown format".into()));
        }
        record
    }

    /// The caller has checked that the bucket is at the write's base.
    pub fn apply(&mut self, write: Arc<Write>, payloads: &[(BlobId, Bytes)]) {
        for change in &write.changes {
            let payload = payloads.iter().find(|(id, _)| id.to_bytes() == change.0);
            self.change(write.bucket, change, payload.map(|(_, contents)| contents));
        }
        self.finish(write);
    }

    /// Makes one change of a write. [`Replica::finish`] must follow before the next flush.
    pub fn change(&mut self, bucket: BucketId, change: &Change, payload: Option<&Bytes>) {
        let generation = self.live_generation(bucket);
        self.change_in(bucket, generation, change);
        if bucket.slot.holds_blobs()
            && let Some(id) = BlobId::from_bytes(change.0.clone())
        {
            match (&change.1, payload) {
                (None, _) => self.store.put_payload(id, None),
                (Some(_), Some(contents)) => self.store.put_payload(id, Some(contents.clone())),
                (Some(_), None) => {}
            }
        }
    }

    pub fn change_in(&mut self, bucket: BucketId, generation: Generation, (key, record): &Change) {
        let key = layout::record_key(bucket, generation, key).into();
        self.store.put(Lane::of(bucket.slot), key, record.as_ref().map(layout::encode_value));
    }

    pub fn finish(&mut self, write: Arc<Write>) {
        let generation = self.live_generation(write.bucket);
        self.put_head(
            write.bucket,
            Head { version: write.version, generation, header: write.header.clone() },
        );
        self.recent.push(write);
    }

    fn put_head(&mut self, bucket: BucketId, head: Head) {
        let lane = Lane::of(bucket.slot);
        self.store.put(lane, layout::head_key(bucket), Some(encode_record(&head)));
        self.store.end_atomic_step(lane);
        self.heads[usize::from(bucket.shard)].insert(bucket.slot, head);
    }

    fn live_generation(&mut self, bucket: BucketId) -> Generation {
        if let Some(head) = self.head(bucket) {
            return head.generation;
        }
        let generation = self.unused_generation(bucket);
        let head = Head { version: BucketVersion::default(), generation, header: Bytes::new() };
        self.heads[usize::from(bucket.shard)].insert(bucket.slot, head);
        generation
    }

    fn unused_generation(&mut self, bucket: BucketId) -> Generation {
        loop {
            let generation = self.random.u32(..);
            let live = self.head(bucket).is_some_and(|head| head.generation == generation);
            if !live && !self.garbage.contains_key(&(bucket, generation)) {
                return generation;
            }
        }
    }

    /// Makes room for a copy. On disk it counts as garbage until installed, so a crash midway
    /// leaves the old version whole and nothing else.
    pub fn begin_copy(&mut self, bucket: BucketId) -> Generation {
        let generation = self.unused_generation(bucket);
        self.mark_garbage(bucket, generation, true);
        generation
    }

    pub fn abandon_copy(&mut self, bucket: BucketId, generation: Generation) {
        self.garbage.insert((bucket, generation), Bytes::new());
    }

    pub fn install_copy(
        &mut self,
        bucket: BucketId,
        generation: Generation,
        version: BucketVersion,
        header: Bytes,
    ) {
        self.retire(bucket);
        self.mark_garbage(bucket, generation, false);
        self.put_head(bucket, Head { version, generation, header });
    }

    pub fn drop_shard(&mut self, shard: ShardId) {
        while let Some(&slot) = self.heads[usize::from(shard)].keys().next() {
            let bucket = BucketId { shard, slot };
            self.retire(bucket);
            self.store.put(Lane::of(slot), layout::head_key(bucket), None);
            self.store.end_atomic_step(Lane::of(slot));
        }
    }

    fn retire(&mut self, bucket: BucketId) {
        self.recent.forget(bucket);
        if let Some(head) = self.heads[usize::from(bucket.shard)].remove(&bucket.slot) {
            self.mark_garbage(bucket, head.generation, true);
            self.garbage.insert((bucket, head.generation), Bytes::new());
        }
    }

    fn mark_garbage(&mut self, bucket: BucketId, generation: Generation, marked: bool) {
        let marker = marked.then(|| Bytes::from_static(&[RECORD_FORMAT]));
        self.store.put(Lane::of(bucket.slot), layout::garbage_key(bucket, generation), marker);
    }
}
