//! Finishes the transactions that their clients do not: settles intents from their primaries, and
//! forgets a commit once every participant has cleared its intent.

use std::collections::BTreeMap;
use std::time::Duration;

use smallvec::SmallVec;

use super::draft::Draft;
use super::queues::Queues;
use crate::ids::{Ballot, BucketId, BucketVersion, ShardId, Slot, TransactionId};
use crate::protocol::header::{Decision, Intent};
use crate::protocol::outbox::Outbox;
use crate::protocol::view::View;
use crate::reserved::space_of;
use crate::timers::JANITOR_GRACE;
use crate::wire::{BucketMessage, PeerMessage};

const RESEND: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Janitor {
    intents: BTreeMap<(Slot, TransactionId), WatchedIntent>,
    decisions: BTreeMap<(Slot, TransactionId), WatchedDecision>,
}

struct WatchedIntent {
    /// The key spaces that it changes.
    spaces: SmallVec<[u8; 8]>,
    primary: BucketId,
    since: Duration,
    patience: Duration,
    awaited: bool,
    asked_at: Duration,
}

struct WatchedDecision {
    uncleared: Vec<BucketId>,
    since: Duration,
    /// The bucket's version before the write that carries the decision.
    base: BucketVersion,
    told_at: Duration,
}

fn in_slot(slot: Slot) -> std::ops::RangeInclusive<(Slot, TransactionId)> {
    let id = |extreme| TransactionId { stamp: extreme, client: extreme };
    (slot, id(u64::MIN))..=(slot, id(u64::MAX))
}

impl Janitor {
    pub fn inherit(&mut self, now: Duration, draft: &Draft) {
        draft.header.intents.iter().for_each(|intent| self.watch_intent(now, draft, intent));
        draft
            .header
            .decisions
            .iter()
            .for_each(|decision| self.watch_decision(now, draft, decision));
    }

    pub fn watch_intent(&mut self, now: Duration, draft: &Draft, intent: &Intent) {
        let mut spaces = SmallVec::from_iter(intent.changes.iter().flat_map(|it| space_of(&it.0)));
        spaces.dedup();
        let watched = WatchedIntent {
            spaces,
            primary: intent.primary,
            since: now,
            patience: Duration::from_millis(intent.patience_ms.into()),
            awaited: false,
            asked_at: Duration::ZERO,
        };
        self.intents.insert((draft.bucket.slot, intent.id), watched);
    }

    pub fn watch_decision(&mut self, now: Duration, draft: &Draft, decision: &Decision) {
        let watched = WatchedDecision {
            uncleared: decision.participants.clone(),
            since: now,
            base: draft.replica().version(draft.bucket),
            told_at: Duration::ZERO,
        };
        self.decisions.insert((draft.bucket.slot, decision.id), watched);
    }

    pub fn is_idle(&self) -> bool {
        self.intents.is_empty() && self.decisions.is_empty()
    }

    pub fn has_intents(&self, slot: Slot) -> bool {
        self.intents.range(in_slot(slot)).next().is_some()
    }

    pub fn has_intents_in(&self, space: u8) -> bool {
        self.intents.values().any(|intent| intent.spaces.contains(&space))
    }

    pub fn hurry_intents_in(&mut self, space: u8) {
        for intent in self.intents.values_mut() {
            intent.awaited |= intent.spaces.contains(&space);
        }
    }

    pub fn note_awaited(&mut self, slot: Slot, id: TransactionId) {
        if let Some(intent) = self.intents.get_mut(&(slot, id)) {
            intent.awaited = true;
        }
    }

    pub fn note_resolved(&mut self, slot: Slot, id: TransactionId) {
        self.intents.remove(&(slot, id));
    }

    pub fn note_cleared(&mut self, slot: Slot, id: TransactionId, participant: BucketId) {
        if let Some(decision) = self.decisions.get_mut(&(slot, id)) {
            decision.uncleared.retain(|bucket| *bucket != participant);
        }
    }

    /// Rides on a write that is being made anyway, and causes one only when overdue.
    pub fn forget_cleared(&mut self, view: &View, draft: &mut Draft) {
        let slot = draft.bucket.slot;
        let overdue = |watched: &WatchedDecision| {
            watched.uncleared.is_empty() && view.since(watched.since) >= JANITOR_GRACE
        };
        draft.dirty =
            draft.dirty || self.decisions.range(in_slot(slot)).any(|(_, watched)| overdue(watched));
        if draft.dirty {
            for ((_, id), _) in
                self.decisions.extract_if(in_slot(slot), |_, watched| watched.uncleared.is_empty())
            {
                draft.header.decisions.retain(|decision| decision.id != id);
            }
        }
    }

    pub fn note_all_cleared(&mut self, slot: Slot, id: TransactionId) {
        if let Some(decision) = self.decisions.get_mut(&(slot, id)) {
            decision.uncleared.clear();
        }
    }

    pub fn tick(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        queues: &mut Queues,
        shard: ShardId,
        ballot: Ballot,
    ) {
        for (&(slot, id), intent) in &mut self.intents {
            let wait =
                if intent.awaited { intent.patience } else { intent.patience + JANITOR_GRACE };
            if view.since(intent.since) >= wait
                && view.since(intent.asked_at) >= RESEND + 2 * view.round_trip_in(shard)
            {
                intent.asked_at = view.awake();
                let settle = BucketMessage::Settle { id, participant: BucketId { shard, slot } };
                outbox.send_to_members(
                    view,
                    intent.primary.shard,
                    PeerMessage::Bucket(intent.primary, settle),
                );
            }
        }
        for (&(slot, id), decision) in &mut self.decisions {
            if view.since(decision.since) < JANITOR_GRACE
                || view.since(decision.told_at) < JANITOR_GRACE
            {
                continue;
            }
            if queues.version_in_flight(slot) == Some(decision.base.next(ballot)) {
                // Until its write commits, it is no decision.
                continue;
            }
            decision.told_at = view.awake();
            let primary = BucketId { shard, slot };
            for &participant in &decision.uncleared {
                let resolve = BucketMessage::Resolve { id, commit: true, primary };
                outbox.send_to_members(
                    view,
                    participant.shard,
                    PeerMessage::Bucket(participant, resolve),
                );
            }
            if decision.uncleared.is_empty() {
                queues.mark_busy(slot);
            }
        }
    }
}
