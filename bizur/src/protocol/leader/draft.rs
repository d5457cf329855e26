//! A bucket's next write, while jobs are added to it.

use bytes::Bytes;

use super::queues::Response;
use crate::codec::encode_record;
use crate::ids::BucketId;
use crate::protocol::header::Header;
use crate::protocol::replica::Replica;
use crate::wire::{Change, Patch, change_size};
use crate::{BlobId, Record, Version};

/// A write takes no further job once it has this much.
const WRITE_CHANGES: usize = 256;
const WRITE_BYTES: usize = 1 << 20;

pub struct Draft<'a> {
    pub bucket: BucketId,
    pub header: Header,
    /// Whether anything needs writing.
    pub dirty: bool,
    /// The last job has cleared an intent or ended a turn.
    pub ends_a_wait: bool,
    replica: &'a mut Replica,
    bytes: usize,
    proposal: Proposal,
}

/// A write that is already in the leader's own replica, but for its head.
#[derive(Default)]
pub struct Proposal {
    pub header: Bytes,
    pub changes: Vec<Change>,
    /// Shorter forms of some changes, by their position.
    pub patches: Vec<(usize, Patch)>,
    pub payloads: Vec<(BlobId, Bytes)>,
    pub responses: Vec<Response>,
}

pub enum Verdict<T> {
    Answer(T),
    /// Try again when an intent, a lease, a hold or another client's turn has gone.
    Park,
    /// Try again first thing in the next write.
    Postpone,
    Ignore,
}

impl<'a> Draft<'a> {
    pub fn new(replica: &'a mut Replica, bucket: BucketId, dirty: bool) -> Self {
        let (header, proposal) = (replica.decode_header(bucket), Proposal::default());
        Self { bucket, header, dirty, ends_a_wait: false, replica, bytes: 0, proposal }
    }

    /// It shows the draft's changes so far.
    pub fn replica(&self) -> &Replica {
        self.replica
    }

    pub fn get(&self, key: &[u8]) -> Option<Record> {
        self.replica.get(self.bucket, key)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Makes the bucket as if it had never been written, but that no version repeats.
    pub fn clear(&mut self) {
        let mut keys = Vec::new();
        self.replica.scan_rest(self.bucket, &[], &mut |key, _| {
            keys.push(key);
            true
        });
        keys.into_iter().for_each(|key| self.change(key, None, Version(0), None));
        self.header = Header::after(self.header.latest);
    }

    pub fn is_full(&self) -> bool {
        self.proposal.changes.len() >= WRITE_CHANGES || self.bytes >= WRITE_BYTES
    }

    pub fn into_proposal(self, responses: Vec<Response>) -> Proposal {
        Proposal { header: encode_record(&self.header), responses, ..self.proposal }
    }

    /// Lets followers have `patch` in the place of `value`, if they have what it applies to.
    pub fn abbreviate_next_change(&mut self, key: &[u8], patch: &Patch, value: &Bytes) {
        let Proposal { changes, patches, .. } = &mut self.proposal;
        if changes.iter().all(|(changed, _)| changed != key) {
            let mut patch = patch.clone();
            patch.value = value.clone();
            patches.push((changes.len(), patch));
        }
    }

    /// Changes the leader's own replica at once, so that the next job sees it.
    pub fn change(
        &mut self,
        key: Bytes,
        value: Option<Bytes>,
        version: Version,
        payload: Option<&Bytes>,
    ) {
        let change: Change = (key, value.map(|value| Record { version, value }));
        self.replica.change(self.bucket, &change, payload);
        self.bytes += change_size(&change) + payload.map_or(0, Bytes::len);
        let blob = payload
            .and_then(|contents| Some((BlobId::from_bytes(change.0.clone())?, contents.clone())));
        self.proposal.payloads.extend(blob);
        self.proposal.changes.push(change);
    }
}
