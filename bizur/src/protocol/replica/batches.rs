//! Storage as the protocol sees it: writes show at once, and become durable in batches.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::changes::Changes;
use super::layout;
use crate::BlobId;
use crate::codec::encode_record;
use crate::ids::Slot;
use crate::protocol::fault::Fault;
use crate::storage::{Storage, scan_overlaid};

const BATCH_BYTES: usize = 16 << 20;
/// Past this much unsynced data a lane takes no more, and its replicas fall behind instead.
const BACKLOG_BYTES: usize = 64 << 20;
/// Keys and values are cut from blocks of this size, which saves two allocations for each.
const BLOCK_BYTES: usize = 16 << 10;

/// Two series of commits, so that records never wait behind blob contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// Record and control buckets, votes and the map.
    Records,
    /// Blob buckets and their contents.
    Blobs,
}

impl Lane {
    pub(crate) fn of(slot: Slot) -> Self {
        if slot.holds_blobs() { Self::Blobs } else { Self::Records }
    }
}

/// The moment at which one batch is durable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SyncPoint {
    pub lane: Lane,
    batch: usize,
}

/// What one sync covers, in the order in which it must reach the disk.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    /// Durable before the changes that list them.
    pub new_payloads: Vec<(BlobId, Bytes)>,
    /// Atomic.
    pub changes: Vec<(Bytes, Option<Bytes>)>,
    /// Need not be durable.
    pub dropped_payloads: Vec<BlobId>,
}

#[derive(Default)]
struct Unsynced {
    changes: Changes,
    payloads: BTreeMap<BlobId, Option<Bytes>>,
    bytes: usize,
    closed: bool,
    has_promise: bool,
    /// Whether it holds more than notes.
    counts: bool,
    is_committing: bool,
}

pub struct Batches {
    storage: Arc<dyn Storage>,
    lanes: [VecDeque<Unsynced>; 2],
    /// For each lane, how many batches have left it since the start.
    finished: [usize; 2],
    block: BytesMut,
    /// For each lane, in the whole life of the data. Each commit stores its own number.
    synced_commits: [u64; 2],
    failed: Cell<bool>,
    fault: RefCell<Option<Fault>>,
}

impl Batches {
    pub fn new(storage: Arc<dyn Storage>, synced_commits: [u64; 2]) -> Self {
        Self {
            storage,
            lanes: Default::default(),
            finished: [0; 2],
            block: BytesMut::new(),
            synced_commits,
            failed: Cell::new(false),
            fault: RefCell::default(),
        }
    }

    pub fn fail(&self, fault: Fault) {
        if !self.failed.replace(true) {
            self.fault.replace(Some(fault));
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failed.get()
    }

    pub fn take_fault(&self) -> Option<Fault> {
        self.fault.take()
    }

    pub fn get(&self, lane: Lane, key: &[u8]) -> Option<Bytes> {
        let mut newest_first = self.lanes[lane as usize].iter().rev();
        match newest_first.find_map(|batch| batch.changes.ordered().get(key)) {
            Some(unsynced) => unsynced.clone(),
            None => self.storage.get(key).map_err(|error| self.fail(error.into())).ok()?,
        }
    }

    pub fn scan(
        &self,
        lane: Lane,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) {
        if from >= to {
            return;
        }
        let range = (Bound::Included(from), Bound::Excluded(to));
        let mut unsynced = BTreeMap::new();
        for batch in &self.lanes[lane as usize] {
            unsynced.extend(batch.changes.ordered().range::<[u8], _>(range));
        }
        let stored = |visit: &mut dyn FnMut(_, _) -> _| self.storage.scan(from, to, visit);
        let unsynced = unsynced.into_iter().map(|(key, value)| (&key[..], value.as_deref()));
        if let Err(error) = scan_overlaid(unsynced, visit, stored) {
            self.fail(error.into());
        }
    }

    fn open_batch(&mut self, lane: Lane) -> &mut Unsynced {
        let batches = &mut self.lanes[lane as usize];
        if batches.back().is_none_or(|batch| batch.closed) {
            batches.push_back(Unsynced::default());
        }
        let last = batches.len() - 1;
        &mut batches[last]
    }

    fn copy(&mut self, parts: &[&[u8]]) -> Bytes {
        let bytes = parts.iter().map(|part| part.len()).sum();
        if bytes > BLOCK_BYTES / 4 {
            return parts.concat().into();
        }
        if self.block.capacity() < bytes {
            self.block.reserve(BLOCK_BYTES);
        }
        parts.iter().for_each(|part| self.block.extend_from_slice(part));
        self.block.split().freeze()
    }

    /// The value comes in parts.
    pub fn put(&mut self, lane: Lane, key: &[u8], value: Option<&[&[u8]]>) {
        let (key, value) = (self.copy(&[key]), value.map(|parts| self.copy(parts)));
        let batch = self.open_batch(lane);
        batch.bytes += 128 + key.len() + value.as_ref().map_or(0, Bytes::len);
        batch.changes.insert(key, value);
        batch.counts = true;
    }

    /// Writes what the node has seen of others. That is not counted as a commit, or two idle
    /// nodes would note each other's notes for ever.
    pub fn put_note(&mut self, key: Bytes, value: Bytes) {
        self.open_batch(Lane::Records).changes.insert(key, Some(value));
    }

    pub fn synced_commits(&self) -> u64 {
        self.synced_commits[0].saturating_add(self.synced_commits[1])
    }

    /// Writes something that no acknowledgement, in either lane, may get ahead of.
    pub fn put_promise(&mut self, key: Bytes, value: Bytes) {
        self.put(Lane::Records, &key, Some(&[&value]));
        self.open_batch(Lane::Records).has_promise = true;
    }

    pub fn put_payload(&mut self, id: BlobId, contents: Option<Bytes>) {
        let batch = self.open_batch(Lane::Blobs);
        batch.bytes += 128 + contents.as_ref().map_or(0, Bytes::len);
        batch.payloads.insert(id, contents);
    }

    pub fn is_writing(&self, id: &BlobId) -> bool {
        self.lanes[Lane::Blobs as usize].iter().any(|batch| batch.payloads.contains_key(id))
    }

    /// Marks a point at which a crash leaves a whole state. Batches end only at such points.
    pub fn end_atomic_step(&mut self, lane: Lane) {
        let limit = self.storage.batch_limit();
        if let Some(batch) = self.lanes[lane as usize].back_mut() {
            batch.closed |= batch.changes.has_as_many_keys_as(limit) || batch.bytes >= BATCH_BYTES;
        }
    }

    fn unsynced_bytes(&self, lane: Lane) -> usize {
        self.lanes[lane as usize].iter().map(|batch| batch.bytes).sum()
    }

    pub fn exceeds_one_batch(&self, lane: Lane) -> bool {
        self.unsynced_bytes(lane) > BATCH_BYTES
    }

    pub fn is_backlogged(&self, lane: Lane) -> bool {
        self.unsynced_bytes(lane) > BACKLOG_BYTES
    }

    fn point(&self, lane: Lane, index: usize) -> SyncPoint {
        SyncPoint { lane, batch: self.finished[lane as usize] + index }
    }

    pub fn last_batch(&self, lane: Lane) -> Option<SyncPoint> {
        Some(self.point(lane, self.lanes[lane as usize].len().checked_sub(1)?))
    }

    pub fn last_promise(&self) -> Option<SyncPoint> {
        let index = self.lanes[Lane::Records as usize].iter().rposition(|it| it.has_promise)?;
        Some(self.point(Lane::Records, index))
    }

    pub fn start_commit(&mut self, lane: Lane) -> Option<Batch> {
        let next = self.lanes[lane as usize].front_mut().filter(|batch| !batch.is_committing)?;
        (next.is_committing, next.closed) = (true, true);
        if next.counts {
            let number = encode_record(&self.synced_commits[lane as usize].saturating_add(1));
            next.changes.insert(layout::COMMITS[lane as usize].into(), Some(number));
        }
        let mut batch = Batch { changes: next.changes.latest(), ..Batch::default() };
        for (id, contents) in next.payloads.clone() {
            match contents {
                Some(contents) => batch.new_payloads.push((id, contents)),
                None => batch.dropped_payloads.push(id),
            }
        }
        Some(batch)
    }

    pub fn finish_commit(&mut self, lane: Lane) -> Option<SyncPoint> {
        let reached = self.point(lane, 0);
        let Unsynced { counts, .. } = self.lanes[lane as usize].pop_front()?;
        self.finished[lane as usize] += 1;
        let commits = &mut self.synced_commits[lane as usize];
        *commits = commits.saturating_add(counts.into());
        Some(reached)
    }
}
