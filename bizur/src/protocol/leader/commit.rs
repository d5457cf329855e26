//! One bucket's share of a transaction: its conditions, its changes, and doing it exactly once.

use bytes::Bytes;

use super::Leader;
use super::draft::{Draft, Verdict};
use super::history::makes_history;
use super::office::Office;
use crate::Version;
use crate::ids::BucketId;
use crate::key::prefix_end;
use crate::protocol::header::{Decision, Intent, Precedent};
use crate::protocol::outbox::Outbox;
use crate::protocol::room::refuses_growth;
use crate::protocol::view::View;
use crate::wire::{Applied, Commit, Edit, Outcome, Phase, Request, Test};

/// Headers are rewritten with every write, so unsettled transactions are bounded.
const INTENT_BYTES: usize = 1 << 20;
const DECISIONS: usize = 1024;

type Values = Vec<(Bytes, Option<Bytes>)>;

impl Leader {
    pub(super) fn commit_once(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        office: &mut Office,
        draft: &mut Draft,
        request: &Request,
        commit: &Commit,
    ) -> Verdict<Outcome> {
        let memory = self.memory.of(request, view.awake());
        if request.seq < memory.floor {
            return Verdict::Ignore;
        }
        if let Some(outcome) = memory.outcomes.get(&request.seq) {
            return Verdict::Answer(outcome.clone());
        }
        let verdict = match draft.header.precedent(request) {
            Precedent::None => self.commit(view, outbox, office, draft, request, commit),
            Precedent::Applied(applied) => Verdict::Answer(Outcome::Applied(applied)),
            Precedent::Forgotten => Verdict::Answer(Outcome::Forgotten),
            Precedent::Obsolete => Verdict::Ignore,
        };
        if let Verdict::Answer(outcome) = &verdict {
            self.memory.of(request, view.awake()).outcomes.insert(request.seq, outcome.clone());
        }
        verdict
    }

    fn commit(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        office: &mut Office,
        draft: &mut Draft,
        request: &Request,
        commit: &Commit,
    ) -> Verdict<Outcome> {
        let (bucket, alone) = (draft.bucket, matches!(commit.phase, Phase::Alone));
        if let Some(refusal) = self.cuts.refusal_of_version_1(request) {
            return Verdict::Answer(refusal);
        }
        if let Some(intent) =
            draft.header.intents.iter().find(|intent| is_in_the_way(intent, commit))
        {
            self.janitor.note_awaited(bucket.slot, intent.id);
            let waits = may_wait(bucket, &commit.phase);
            return if waits { Verdict::Park } else { Verdict::Answer(Outcome::Conflict) };
        }
        let is_held = !bucket.slot.holds_blobs()
            && self.hold.as_ref().is_some_and(|hold| hold.stops(commit, alone));
        if is_held || self.fairness.must_wait(bucket.slot, request.client, commit) {
            return if alone { Verdict::Park } else { Verdict::Answer(Outcome::Conflict) };
        }
        if let Some(refusal) = self.refusal(view, draft, commit) {
            if let Outcome::Refused { condition } = refusal {
                self.note_attempt(view, draft, request, commit, Some(condition));
            }
            return Verdict::Answer(refusal);
        }
        if !commit.even_when_full && view.disk().is_out_of_room() {
            // The others have room, and the client tries again when one of them has taken over.
            return Verdict::Ignore;
        }
        let (values, sums) = match evaluate(draft, &commit.edits) {
            Ok(evaluated) => evaluated,
            Err(refusal) => return Verdict::Answer(refusal),
        };
        // Under a snapshot even deletes take room, and must leave enough to delete the snapshot.
        if view.disk().is_exhausted()
            && !bucket.slot.holds_blobs()
            && makes_history(&self.cuts, draft, &values)
        {
            let is_final = refuses_growth(view, self.shard);
            return if is_final { Verdict::Answer(Outcome::NoSpace) } else { Verdict::Ignore };
        }
        if alone && values.is_empty() {
            return Verdict::Answer(Outcome::Applied(Applied {
                version: Version(draft.header.latest),
                sums,
            }));
        }
        if !values.is_empty()
            && !self.leases.clear(view, outbox, office, bucket.slot, request.client)
        {
            return Verdict::Park;
        }

        let changes_now = !bucket.slot.holds_blobs() && commit.phase.intent().is_none();
        if changes_now && !self.preserver.preserve(&self.cuts, draft, &values) {
            return Verdict::Postpone;
        }

        self.note_attempt(view, draft, request, commit, None);
        draft.dirty = true;
        draft.header.latest = self.cuts.floor().max(draft.header.latest + 1);
        let version = Version(draft.header.latest);
        if let Some((id, primary, patience_ms)) = commit.phase.intent() {
            let tested = |prefixes: bool| {
                let chosen = commit
                    .conditions
                    .iter()
                    .filter(|(_, test)| matches!(test, Test::EmptyPrefix) == prefixes);
                chosen.map(|(key, _)| key.clone()).collect()
            };
            let (tested_keys, tested_prefixes) = (tested(false), tested(true));
            let intent = Intent {
                id,
                primary,
                patience_ms,
                version,
                changes: values,
                tested_keys,
                tested_prefixes,
            };
            self.janitor.watch_intent(view.awake(), draft, &intent);
            draft.header.intents.push(intent);
        } else {
            for ((key, value), (_, edit)) in values.into_iter().zip(&commit.edits) {
                if let (Edit::Patch(patch), Some(value)) = (edit, &value) {
                    draft.abbreviate_next_change(&key, patch, value);
                }
                draft.change(key, value, version, commit.payload.as_ref());
            }
        }
        if let Phase::Decide { id, participants } = &commit.phase {
            let decision = Decision { id: *id, participants: participants.clone() };
            self.janitor.watch_decision(view.awake(), draft, &decision);
            draft.header.decisions.push(decision);
        }
        let applied = Applied { version, sums };
        draft.header.drop_finished_receipts(|client| self.memory.floor(client));
        draft.header.add_receipt(request, applied.clone());
        Verdict::Answer(Outcome::Applied(applied))
    }

    fn note_attempt(
        &mut self,
        view: &View,
        draft: &mut Draft,
        request: &Request,
        commit: &Commit,
        failed: Option<usize>,
    ) {
        let by = (draft.bucket.slot, request.client);
        draft.ends_a_wait |= self.fairness.note_attempt(view.awake(), by, commit, failed);
    }

    fn refusal(&self, view: &View, draft: &Draft, commit: &Commit) -> Option<Outcome> {
        let header = &draft.header;
        match &commit.phase {
            Phase::Decide { id, .. } if id.stamp <= header.aborted_through => {
                return Some(Outcome::Aborted { through: header.aborted_through });
            }
            Phase::Decide { .. } if header.decisions.len() >= DECISIONS => {
                return Some(Outcome::Conflict);
            }
            Phase::Prepare { .. } | Phase::PrepareInTurn { .. }
                if header.intents.iter().map(Intent::size).sum::<usize>() >= INTENT_BYTES =>
            {
                return Some(Outcome::Conflict);
            }
            _ => {}
        }
        if let Some(condition) =
            commit.conditions.iter().position(|(key, test)| !holds(draft, key, test))
        {
            return Some(Outcome::Refused { condition });
        }
        (!commit.even_when_full && refuses_growth(view, self.shard)).then_some(Outcome::NoSpace)
    }
}

/// Whoever has intents elsewhere waits only in a higher bucket than those, so no two deadlock.
fn may_wait(bucket: BucketId, phase: &Phase) -> bool {
    match phase {
        Phase::Alone | Phase::PrepareInTurn { .. } => true,
        Phase::Prepare { .. } => false,
        Phase::Decide { participants, .. } => participants.iter().all(|held| *held < bucket),
    }
}

fn is_in_the_way(intent: &Intent, commit: &Commit) -> bool {
    let in_doubt = |(key, test): &(Bytes, Test)| match test {
        Test::EmptyPrefix => intent.changes(|changed| changed.starts_with(key)),
        _ => intent.changes(|changed| changed == key),
    };
    commit.conditions.iter().any(in_doubt) || commit.edits.iter().any(|(key, _)| intent.guards(key))
}

fn holds(draft: &Draft, key: &[u8], test: &Test) -> bool {
    let record = || draft.get(key);
    match test {
        Test::Absent => record().is_none(),
        Test::Present => record().is_some(),
        Test::Version(version) => record().is_some_and(|record| record.version == *version),
        Test::Value(value) => record().is_some_and(|record| record.value == value),
        Test::EmptyPrefix => !draft.replica().has_any(draft.bucket, key, &prefix_end(key)),
    }
}

/// The values that `edits` leave and the sums on the way.
fn evaluate(draft: &Draft, edits: &[(Bytes, Edit)]) -> Result<(Values, Vec<i64>), Outcome> {
    let (mut values, mut sums): (Values, _) = (Vec::with_capacity(edits.len()), Vec::new());
    for (key, edit) in edits {
        let value = match edit {
            Edit::Put(value) => Some(value.clone()),
            Edit::Patch(patch) => {
                let value = draft.get(key).and_then(|old| patch.apply(&old.value));
                Some(value.ok_or(Outcome::Misfit)?)
            }
            Edit::Delete => None,
            Edit::Add(amount) => {
                let earlier = values
                    .iter()
                    .rfind(|(edited, _)| edited == key)
                    .map(|(_, value)| value.clone());
                let old = earlier.unwrap_or_else(|| Some(draft.get(key)?.value));
                let old = old.map_or(Ok([0; 8]), |old| old[..].try_into());
                let old = i64::from_be_bytes(old.map_err(|_| Outcome::NotACounter)?);
                let sum = old.wrapping_add(*amount);
                sums.push(sum);
                Some(Bytes::copy_from_slice(&sum.to_be_bytes()))
            }
        };
        values.push((key.clone(), value));
    }
    Ok((values, sums))
}
