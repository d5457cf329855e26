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
use crate::wire::{BucketMessage, Change, Operation, Outcome, Patch, PeerMessage, change_size};
use crate::{BlobId, Record, Version};

/// A write takes no further job once it has this much.
const WRITE_CHANGES: usize = 256;
const WRITE_BYTES: usize = 1 << 20;
/// Larger answers always wait for a confirmation round, which is what paces a flood of them.
const PROMPT_ANSWER_BYTES: usize = 32 << 10;

pub struct Draft {
    pub bucket: BucketId,
    pub header: Header,
    /// Whether anything needs writing.
    pub dirty: bool,
    /// The last job has cleared an intent or ended a turn.
    pub ends_a_wait: bool,
    bytes: usize,
    proposal: Proposal,
}

pub enum Verdict<T> {
    Answer(T),
    /// Try again when an intent, a lease or another client's turn has gone.
    Park,
    Ignore,
}

impl Draft {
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
    /// `None` if there is nothing to write. The answers then wait for a confirmation round, unless
    /// a lease session vouches for them.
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
            Draft { bucket, header, dirty: write_back, ends_a_wait: false, bytes: 0, proposal };
        let mut answer_bytes = self.confirming_bytes;
        while draft.proposal.changes.len() < WRITE_CHANGES
            && answer_bytes < UNCONFIRMED_BYTES
            && draft.bytes < WRITE_BYTES
            && let Some((job, charge)) = work.queue.pop_front()
        {
            match self.run(cx, &mut draft, &job) {
                Verdict::Answer(outgoing) => {
                    let response = Response::answering(charge, outgoing);
                    // Until the draft has changed something, all that it shows is committed.
                    if !draft.dirty
                        && response.bytes() <= PROMPT_ANSWER_BYTES
                        && self.is_read_in_session(&job)
                    {
                        cx.emit(response.outgoing);
                    } else {
                        answer_bytes += response.bytes();
                        draft.proposal.responses.push(response);
                    }
                }
                Verdict::Park => work.parked.push((job, charge)),
                Verdict::Ignore => {}
            }
            if std::mem::take(&mut draft.ends_a_wait) {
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
                    Operation::ReadInSession { read, .. } => {
                        self.read(cx, draft, route, request, read, true)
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
        (draft.dirty, draft.ends_a_wait) = (true, true);
        for (key, value) in intent.changes.into_iter().filter(|_| commit) {
            draft.change(cx, key, value, intent.version, None);
        }
    }
}
