//! Turns a bucket's queue into its next write. Each job sees the effects of those before it, and
//! none is answered until the write has committed.

use super::Leader;
use super::draft::{Draft, Proposal, Verdict};
use super::office::Office;
use super::past::{Effort, PastBucket};
use super::queues::{Job, Response, Work};
use crate::ids::{Slot, TransactionId};
use crate::protocol::outbox::{Outbox, Outgoing};
use crate::protocol::replica::Replica;
use crate::protocol::view::View;
use crate::reserved::ROSTER;
use crate::wire::{BucketMessage, Operation, Outcome, PeerMessage, Request, Route};

/// Larger answers always wait for a confirmation round, which is what paces a flood of them.
const PROMPT_ANSWER_BYTES: usize = 32 << 10;

impl Leader {
    /// `None` if there is nothing to write. The answers then wait for a confirmation round, unless
    /// a lease session vouches for them.
    pub(super) fn draft(
        &mut self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        office: &mut Office,
        slot: Slot,
        work: &mut Work,
    ) -> Option<Proposal> {
        let write_back = self.needs_write_back(replica, slot);
        let last_ballot = replica.version(self.bucket(slot)).ballot;
        let mut draft = Draft::new(replica, self.bucket(slot), write_back);
        if write_back {
            if self.cuts.is_stillborn(slot, last_ballot) {
                draft.clear();
            }
            self.janitor.inherit(view.awake(), &draft);
            // Only a bucket that has committed may be on the roll.
            self.hold.iter_mut().for_each(|hold| hold.await_write(slot));
        }
        let (mut responses, mut room) = (Vec::new(), self.confirmations.room());
        while !draft.is_full()
            && room > 0
            && let Some((job, charge)) = work.queue.pop_front()
        {
            match self.run(view, outbox, office, &mut draft, &job) {
                Verdict::Answer(outgoing) => {
                    let response = Response::answering(charge, outgoing);
                    // Until the draft has changed something, all that it shows is committed.
                    if !draft.dirty
                        && response.bytes() <= PROMPT_ANSWER_BYTES
                        && self.is_read_in_session(&job)
                    {
                        outbox.emit(response.outgoing);
                    } else {
                        room = room.saturating_sub(response.bytes());
                        responses.push(response);
                    }
                }
                Verdict::Park => work.parked.push((job, charge)),
                Verdict::Postpone => {
                    work.queue.push_front((job, charge));
                    break;
                }
                Verdict::Ignore => {}
            }
            if std::mem::take(&mut draft.ends_a_wait) {
                work.unpark();
            }
        }
        self.janitor.forget_cleared(view, &mut draft);
        self.pruning.step(&self.cuts, &mut draft);
        if draft.dirty {
            self.cuts.note_version(draft.header.latest);
            return Some(draft.into_proposal(responses));
        }
        for response in responses {
            self.confirmations.respond_when_confirmed(&mut office.agenda, response);
        }
        None
    }

    /// Whether its client vouches that no later leader had written when the read began.
    fn is_read_in_session(&self, job: &Job) -> bool {
        let Job::Request(_, request) = job else { return false };
        let Operation::ReadInSession { session, .. } = *request.operation else { return false };
        self.leases.has_session(request.client, session)
    }

    fn run(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        office: &mut Office,
        draft: &mut Draft,
        job: &Job,
    ) -> Verdict<Outgoing> {
        let (to, bucket, message) = match job {
            Job::Request(route, request) => {
                return match self.serve(view, outbox, office, draft, route, request) {
                    Verdict::Answer(outcome) => {
                        Verdict::Answer(Outgoing::Remote(route.clone(), request.reply(outcome)))
                    }
                    Verdict::Park => Verdict::Park,
                    Verdict::Postpone => Verdict::Postpone,
                    Verdict::Ignore => Verdict::Ignore,
                };
            }
            &Job::Roster { ref from, query } => {
                let stored = draft.get(ROSTER);
                let version = stored.as_ref().map_or(0, |it| it.version.get());
                let record = stored.filter(|_| version != query.known_version).map(|it| it.value);
                let answer = PeerMessage::Roster { query, version, record };
                return Verdict::Answer(Outgoing::to_peer(view, from, answer));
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
                if !self.resolve(draft, id, commit) {
                    return Verdict::Postpone;
                }
                (from, primary, BucketMessage::Resolved { id, participant: draft.bucket })
            }
        };
        Verdict::Answer(Outgoing::to_peer(view, to, PeerMessage::Bucket(bucket, message)))
    }

    fn serve(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        office: &mut Office,
        draft: &mut Draft,
        route: &Route,
        request: &Request,
    ) -> Verdict<Outcome> {
        // A commit may be a retry, which must get the outcome that it has had.
        if !request.operation.must_not_repeat()
            && let Some(refusal) = self.cuts.refusal_of_version_1(request)
        {
            return Verdict::Answer(refusal);
        }
        match &*request.operation {
            Operation::ReadAt { at, .. } | Operation::WalkAt { at, .. } if !self.cuts.has(*at) => {
                Verdict::Answer(Outcome::CutGone)
            }
            Operation::ReadAt { read, at } => {
                office.counts.reads += 1;
                let past = PastBucket::new(draft.replica(), draft.bucket, at.id);
                let rows = past.answer(read, &mut Effort::default());
                Verdict::Answer(Outcome::Read { rows, as_of: at.id, lease: None })
            }
            Operation::WalkAt { prefix, from, at } => {
                self.walk(&mut office.counts, draft, prefix, from, Some(at.id))
            }
            Operation::Read { read, lease } => {
                self.read(view, office, draft, read, lease.then_some((route, request)))
            }
            Operation::ReadInSession { read, .. } => {
                self.read(view, office, draft, read, Some((route, request)))
            }
            Operation::Walk { prefix, from } => {
                self.walk(&mut office.counts, draft, prefix, from, None)
            }
            Operation::Commit(commit) => {
                self.commit_once(view, outbox, office, draft, request, commit)
            }
            Operation::Resolve { id, commit } => match self.resolve(draft, *id, *commit) {
                true => Verdict::Answer(Outcome::Done),
                false => Verdict::Postpone,
            },
            Operation::ChangePlan(_) | Operation::Cuts(_) | Operation::Remind => Verdict::Ignore,
        }
    }

    /// Needs no recall: the intent's own was made before it was written, and nobody but its
    /// author has been granted the bucket since. False if it has to wait for the next write.
    fn resolve(&mut self, draft: &mut Draft, id: TransactionId, commit: bool) -> bool {
        let Some(index) = draft.header.intents.iter().position(|intent| intent.id == id) else {
            return true;
        };
        if commit && !self.cuts.is_empty() {
            let changes = draft.header.intents[index].changes.clone();
            if !self.preserver.preserve(&self.cuts, draft, &changes) {
                return false;
            }
        }
        let intent = draft.header.intents.swap_remove(index);
        if let Some(hold) = &mut self.hold
            && intent.changes(|key| hold.covers(key))
        {
            hold.await_write(draft.bucket.slot);
        }
        self.janitor.note_resolved(draft.bucket.slot, id);
        (draft.dirty, draft.ends_a_wait) = (true, true);
        for (key, value) in intent.changes.into_iter().filter(|_| commit) {
            draft.change(key, value, intent.version, None);
        }
        true
    }
}
