//! Finishes the transactions that their clients do not: settles intents from their primaries, and
//! forgets a commit once every participant has cleared its intent.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Leader;
use super::draft::Draft;
use super::header::{Decision, Header, Intent};
use crate::ids::{BucketId, BucketVersion, Slot, TransactionId};
use crate::protocol::context::Context;
use crate::wire::{BucketMessage, PeerMessage};

/// What holds nobody up is left to its client for at least this long.
const GRACE: Duration = Duration::from_secs(1);
const RESEND: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Janitor {
    intents: BTreeMap<(Slot, TransactionId), WatchedIntent>,
    decisions: BTreeMap<(Slot, TransactionId), WatchedDecision>,
}

struct WatchedIntent {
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
    pub fn inherit(&mut self, cx: &Context, bucket: BucketId, header: &Header) {
        header.intents.iter().for_each(|intent| self.watch_intent(cx, bucket, intent));
        header.decisions.iter().for_each(|decision| self.watch_decision(cx, bucket, decision));
    }

    pub fn watch_intent(&mut self, cx: &Context, bucket: BucketId, intent: &Intent) {
        let watched = WatchedIntent {
            primary: intent.primary,
            since: cx.awake,
            patience: Duration::from_millis(intent.patience_ms.into()),
            awaited: false,
            asked_at: Duration::ZERO,
        };
        self.intents.insert((bucket.slot, intent.id), watched);
    }

    pub fn watch_decision(&mut self, cx: &Context, bucket: BucketId, decision: &Decision) {
        let watched = WatchedDecision {
            uncleared: decision.participants.clone(),
            since: cx.awake,
            base: cx.replica.version(bucket),
            told_at: Duration::ZERO,
        };
        self.decisions.insert((bucket.slot, decision.id), watched);
    }

    pub fn is_idle(&self) -> bool {
        self.intents.is_empty() && self.decisions.is_empty()
    }

    pub fn has_intents(&self, slot: Slot) -> bool {
        self.intents.range(in_slot(slot)).next().is_some()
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
    pub fn forget_cleared(&mut self, cx: &Context, draft: &mut Draft) {
        let slot = draft.bucket.slot;
        let overdue = |watched: &WatchedDecision| {
            watched.uncleared.is_empty() && cx.since(watched.since) >= GRACE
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
}

impl Leader {
    pub fn note_all_cleared(&mut self, slot: Slot, id: TransactionId) {
        if let Some(decision) = self.janitor.decisions.get_mut(&(slot, id)) {
            decision.uncleared.clear();
        }
    }

    pub(super) fn tick_janitor(&mut self, cx: &mut Context) {
        let shard = self.shard;
        for (&(slot, id), intent) in &mut self.janitor.intents {
            let wait = if intent.awaited { intent.patience } else { intent.patience + GRACE };
            if cx.since(intent.since) >= wait
                && cx.since(intent.asked_at) >= RESEND + 2 * cx.round_trip_in(shard)
            {
                intent.asked_at = cx.awake;
                let settle = BucketMessage::Settle { id, participant: BucketId { shard, slot } };
                cx.send_to_members(
                    intent.primary.shard,
                    PeerMessage::Bucket(intent.primary, settle),
                );
            }
        }
        for (&(slot, id), decision) in &mut self.janitor.decisions {
            if cx.since(decision.since) < GRACE || cx.since(decision.told_at) < GRACE {
                continue;
            }
            let in_flight = self.work.get(&slot).and_then(|work| work.in_flight.as_ref());
            if in_flight.is_some_and(|write| write.version == decision.base.next(self.ballot)) {
                // Until its write commits, it is no decision.
                continue;
            }
            decision.told_at = cx.awake;
            let primary = BucketId { shard, slot };
            for &participant in &decision.uncleared {
                let resolve = BucketMessage::Resolve { id, commit: true, primary };
                cx.send_to_members(participant.shard, PeerMessage::Bucket(participant, resolve));
            }
            if decision.uncleared.is_empty() {
                self.work.entry(slot).or_default();
            }
        }
    }
}
