//! The buckets that a node holds.

mod batches;
mod changes;
mod digests;
mod durability;
mod garbage;
mod layout;
pub mod merge;
mod recent;
mod rehearsal;
mod saved;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use rustc_hash::FxHashMap;
use serde::de::DeserializeOwned;
use smallvec::SmallVec;

use self::batches::Batches;
pub use self::batches::{Batch, Lane, SyncPoint};
pub use self::digests::Digests;
use self::layout::Head;
pub use self::layout::{Generation, Vote};
use self::recent::{Recent, WriteNumber};
pub use self::rehearsal::Rehearsal;
use super::fault::Fault;
use crate::codec::{RECORD_FORMAT, decode_record, encode_into};
use crate::ids::{BucketId, BucketVersion, ShardId, Slot};
use crate::key::prefix_end;
use crate::map::ClusterMap;
use crate::reserved::shown_parts;
use crate::wire::{Change, Write};
use crate::{BlobId, Record};

/// Most headers fit. Each would be an allocation that outlives its neighbours, and the holes between
/// those make every other allocation a cache miss.
type HeldHead = Head<SmallVec<[u8; 56]>>;

pub struct Replica {
    batches: Batches,
    recent: Recent,
    /// The buckets that were ever written, each with its latest write if that was made here.
    heads: FxHashMap<BucketId, (HeldHead, Option<WriteNumber>)>,
    /// The same buckets in order. With one ordered map for both, a write costs about 3% more.
    held: BTreeSet<BucketId>,
    /// Dead generations, and how far each has been deleted.
    garbage: BTreeMap<(BucketId, Generation), Bytes>,
    random: fastrand::Rng,
    scratch: Vec<u8>,
}

impl Replica {
    fn head(&self, bucket: BucketId) -> Option<&HeldHead> {
        self.heads.get(&bucket).map(|(head, _)| head)
    }

    pub fn version(&self, bucket: BucketId) -> BucketVersion {
        self.head(bucket).map(|head| head.version).unwrap_or_default()
    }

    /// It changes when a copy is installed.
    pub fn generation(&self, bucket: BucketId) -> Option<Generation> {
        self.head(bucket).map(|head| head.generation)
    }

    pub fn header(&self, bucket: BucketId) -> &[u8] {
        self.head(bucket).map_or(&[], |head| &head.header)
    }

    /// A bucket that was never written has no header yet.
    pub fn decode_header<T: DeserializeOwned + Default>(&self, bucket: BucketId) -> T {
        let bytes = self.header(bucket);
        if bytes.is_empty() {
            return T::default();
        }
        decode_record(bytes).unwrap_or_else(|error| {
            self.batches.fail(Fault::Corrupt(format!("header of {bucket:?}: {error}")));
            T::default()
        })
    }

    /// The buckets that were ever written.
    pub fn buckets(&self) -> impl Iterator<Item = BucketId> {
        self.held.iter().copied()
    }

    pub fn versions(&self, shard: ShardId) -> impl Iterator<Item = (Slot, BucketVersion)> {
        self.versions_from(shard, Slot::Records(0))
    }

    pub fn versions_from(
        &self,
        shard: ShardId,
        first: Slot,
    ) -> impl Iterator<Item = (Slot, BucketVersion)> {
        let buckets = BucketId { shard, slot: first }..=BucketId { shard, slot: Slot::Control };
        self.held.range(buckets).map(|&bucket| (bucket.slot, self.version(bucket)))
    }

    /// The writes that follow exactly `base`, up to about `limit_bytes`, and whether more follow.
    pub fn writes_since(
        &self,
        bucket: BucketId,
        base: BucketVersion,
        limit_bytes: usize,
    ) -> Option<(Vec<Write>, bool)> {
        self.recent.since(self.heads.get(&bucket)?.1?, base, limit_bytes)
    }

    pub fn get(&self, bucket: BucketId, key: &[u8]) -> Option<Record> {
        self.get_in(bucket, self.head(bucket)?.generation, key)
    }

    pub fn get_in(&self, bucket: BucketId, generation: Generation, key: &[u8]) -> Option<Record> {
        self.decode(
            self.batches
                .get(Lane::of(bucket.slot), &layout::record_key(bucket, generation, key))?,
        )
    }

    pub fn lists_blob(&self, map: &ClusterMap, id: &BlobId) -> bool {
        map.is_founded() && self.get(BucketId::of_blob(id, map.shards()), &id.to_bytes()).is_some()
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

    /// A scan for a client, which passes over the reserved keys.
    pub fn scan_shown(
        &self,
        bucket: BucketId,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Record) -> bool,
    ) {
        let mut goes_on = true;
        for (from, to) in shown_parts(from, to) {
            if goes_on {
                self.scan(bucket, from, to, &mut |key, record| {
                    goes_on = visit(key, record);
                    goes_on
                });
            }
        }
    }

    /// Whether a client would find a key in the range.
    pub fn has_any(&self, bucket: BucketId, from: &[u8], to: &[u8]) -> bool {
        let mut found = false;
        self.scan_shown(bucket, from, to, &mut |_, _| {
            found = true;
            false
        });
        found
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
        self.batches.scan(Lane::of(bucket.slot), &from, &to, &mut |key, value| {
            self.decode(value)
                .is_some_and(|record| visit(key.slice(layout::RECORD_PREFIX_BYTES..), record))
        });
    }

    fn decode(&self, stored: Bytes) -> Option<Record> {
        let record = layout::decode_value(stored);
        if record.is_none() {
            self.batches.fail(Fault::Corrupt("a record has an unknown format".into()));
        }
        record
    }

    /// The caller has checked that the bucket is at the write's base.
    pub fn apply(&mut self, write: &Write, payloads: &[(BlobId, Bytes)]) {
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
                (None, _) => self.batches.put_payload(id, None),
                (Some(_), Some(contents)) => self.batches.put_payload(id, Some(contents.clone())),
                (Some(_), None) => {}
            }
        }
    }

    fn change_in(&mut self, bucket: BucketId, generation: Generation, (key, record): &Change) {
        let (lane, key) = (Lane::of(bucket.slot), layout::record_key(bucket, generation, key));
        match record {
            Some(record) => {
                layout::encode_value(record, |it| self.batches.put(lane, &key, Some(it)))
            }
            None => self.batches.put(lane, &key, None),
        }
    }

    pub fn finish(&mut self, write: &Write) {
        let generation = self.live_generation(write.bucket);
        let previous = self.heads.get(&write.bucket).and_then(|(_, latest)| *latest);
        let latest = self.recent.push(write, previous);
        let head = Head { version: write.version, generation, header: &write.header };
        self.put_head(write.bucket, head, Some(latest));
    }

    fn put_head(&mut self, bucket: BucketId, head: Head<&Bytes>, latest: Option<WriteNumber>) {
        let lane = Lane::of(bucket.slot);
        self.scratch.clear();
        encode_into(&head, &mut self.scratch);
        self.batches.put(lane, &layout::head_key(bucket), Some(&[&[RECORD_FORMAT], &self.scratch]));
        self.batches.end_atomic_step(lane);
        self.remember_head(bucket, head, latest);
    }

    fn remember_head(
        &mut self,
        bucket: BucketId,
        Head { version, generation, header }: Head<impl AsRef<[u8]>>,
        latest: Option<WriteNumber>,
    ) {
        let head = Head { version, generation, header: SmallVec::from_slice(header.as_ref()) };
        if self.heads.insert(bucket, (head, latest)).is_none() {
            self.held.insert(bucket);
        }
    }

    fn live_generation(&mut self, bucket: BucketId) -> Generation {
        if let Some(head) = self.head(bucket) {
            return head.generation;
        }
        let generation = self.unused_generation(bucket);
        let head = Head { version: BucketVersion::default(), generation, header: [] };
        self.remember_head(bucket, head, None);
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

    pub fn change_copy(&mut self, bucket: BucketId, generation: Generation, change: &Change) {
        self.change_in(bucket, generation, change);
        self.batches.end_atomic_step(Lane::of(bucket.slot));
    }

    /// For a blob that the bucket, or a copy of it, lists already.
    pub fn store_payload(&mut self, id: BlobId, contents: Bytes) {
        self.batches.put_payload(id, Some(contents));
        self.batches.end_atomic_step(Lane::Blobs);
    }

    pub fn drop_payload(&mut self, id: BlobId) {
        self.batches.put_payload(id, None);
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
        self.put_head(bucket, Head { version, generation, header: &header }, None);
    }

    pub fn drop_shard(&mut self, shard: ShardId) {
        for (slot, _) in Vec::from_iter(self.versions(shard)) {
            let bucket = BucketId { shard, slot };
            self.retire(bucket);
            self.batches.put(Lane::of(slot), &layout::head_key(bucket), None);
            self.batches.end_atomic_step(Lane::of(slot));
        }
    }

    fn retire(&mut self, bucket: BucketId) {
        if let Some((head, _)) = self.heads.remove(&bucket) {
            self.held.remove(&bucket);
            self.mark_garbage(bucket, head.generation, true);
            self.garbage.insert((bucket, head.generation), Bytes::new());
        }
    }

    fn mark_garbage(&mut self, bucket: BucketId, generation: Generation, marked: bool) {
        let marker: Option<&[&[u8]]> = if marked { Some(&[&[RECORD_FORMAT]]) } else { None };
        self.batches.put(Lane::of(bucket.slot), &layout::garbage_key(bucket, generation), marker);
    }
}
