//! Turns a bucket's queue into its next write. Each job sees the effects of those before it, and
//! none is answered until the write has committed.

use bytes::Bytes;

use super::Leader;
use super::confirm::UNCONFIRMED_BYTES;
use super::header::Header;
use super::queue::{Job, Response, Work};
use super::replication::Proposal;
use crate::codec::encode_record;
use crate::ids::{BucketId, Slot, TransactionId};
use crate::protocol::context::{Context, Outgoing};
use crate::wire::{BucketMessage, Change, Operation, Outcome, PeerMessage, change_size};
use crate::{BlobId, Record, Version};

/// A write takes no further job once it has this much.
const WRITE_CHANGES: usize = 256;
const WRITE_BYTES: usize = 1 << 20;

pub struct Draft {
    pub bucket: BucketId,
    pub header: Header,
    /// Whether anything needs writing.
    pub dirty: bool,
    intent_cleared: bool,
    bytes: usize,
    proposal: Proposal,
}

pub enum Verdict<T> {
    Answer(T),
    /// Try again when an intent or a lease has gone.
    Park,
    Ignore,
}

impl Draft {
    /// Changes the leader's own replica at once, so that the next job sees it.
    pub fn change(
        &mut self,
        cx: &mut Context,
        key: Bytes,
        value: Option<Bytes>,
        version: Version,
        payload: Option<&Bytes>,
    ) {
        let change: Change = (key, value.map(|value| Record { version, value }));
        cx.replica.change(self.bucket, &change, payload);
        self.bytes += change_size(&change) + payload.map_or(0, Bytes::len);
        let blob = payload
            .and_then(|contents| Some((BlobId::from_bytes(change.0.clone())?, contents.clone())));
        self.proposal.payloads.extend(blob);
        self.proposal.changes.push(change);
    }
}

impl Leader {
    /// `None` if there is nothing to write. The answers then wait for a confirmation round.
    pub(super) fn draft(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        work: &mut Work,
    ) -> Option<Proposal> {
        let bucket = self.bucket(slot);
        let write_back = self.needs_write_back(cx, slot);
        let header: Header = cx.replica.decode_header(bucket);
        if write_back {
            self.janitor.inherit(cx, bucket, &header);
        }
        let proposal = Proposal::default();
        let mut draft =
            Draft { bucket, header, dirty: write_back, intent_cleared: false, bytes: 0, proposal };
        let mut answer_bytes = self.confirming_bytes;
        while draft.proposal.changes.len() < WRITE_CHANGES
            && answer_bytes < UNCONFIRMED_BYTES
            && draft.bytes < WRITE_BYTES
            && let Some((job, charge)) = work.queue.pop_front()
        {
            match self.run(cx, &mut draft, &job) {
                Verdict::Answer(outgoing) => {
                    let response = Response::answering(charge, outgoing);
                    answer_bytes += response.bytes();
                    draft.proposal.responses.push(response);
                }
                Verdict::Park => work.parked.push((job, charge)),
                Verdict::Ignore => {}
            }
            if std::mem::take(&mut draft.intent_cleared) {
                work.unpark();
            }
        }
        self.janitor.forget_cleared(cx, &mut draft);
        if draft.dirty {
            return Some(Proposal { header: encode_record(&draft.header), ..draft.proposal });
        }
        for response in draft.proposal.responses {
            self.respond_when_confirmed(cx, response);
        }
        None
    }

    fn run(&mut self, cx: &mut Context, draft: &mut Draft, job: &Job) -> Verdict<Outgoing> {
        let (to, bucket, message) = match job {
            Job::Request(route, request) => {
                let verdict = match &*request.operation {
                    Operation::Read { read, lease } => {
                        self.read(cx, draft, route, request, read, *lease)
                    }
                    Operation::Walk { prefix, from } => self.walk(cx, draft, prefix, from),
                    Operation::Commit(commit) => self.commit_once(cx, draft, request, commit),
                    Operation::Resolve { id, commit } => {
                        self.resolve(cx, draft, *id, *commit);
                        Verdict::Answer(Outcome::Done)
                    }
                    Operation::ChangePlan(_) | Operation::Remind => Verdict::Ignore,
                };
                return match verdict {
                    Verdict::Answer(outcome) => {
                        Verdict::Answer(Outgoing::Remote(route.clone(), request.reply(outcome)))
                    }
                    Verdict::Park => Verdict::Park,
                    Verdict::Ignore => Verdict::Ignore,
                };
            }
            &Job::Settle { ref from, id, participant } => {
                let commit = draft.header.decisions.iter().any(|decision| decision.id == id);
                if !commit && id.stamp > draft.header.aborted_through {
                    draft.header.aborted_through = id.stamp;
                    draft.dirty = true;
                }
                (from, participant, BucketMessage::Resolve { id, commit, primary: draft.bucket })
            }
            &Job::Resolve { ref from, id, commit, primary } => {
                self.resolve(cx, draft, id, commit);
                (from, primary, BucketMessage::Resolved { id, participant: draft.bucket })
            }
        };
        Verdict::Answer(cx.address(to, PeerMessage::Bucket(bucket, message)))
    }

    /// Needs no recall: the intent's own was made before it was written, and nobody but its
    /// author has been granted the bucket since.
    fn resolve(&mut self, cx: &mut Context, draft: &mut Draft, id: TransactionId, commit: bool) {
        let Some(index) = draft.header.intents.iter().position(|intent| intent.id == id) else {
            return;
        };
        let intent = draft.header.intents.swap_remove(index);
        self.janitor.note_resolved(draft.bucket.slot, id);
        (draft.dirty, draft.intent_cleared) = (true, true);
        for (key, value) in intent.changes.into_iter().filter(|_| commit) {
            draft.change(cx, key, value, intent.version, None);
        }
    }
}
