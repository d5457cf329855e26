//! A shard's part in taking and deleting snapshots: it holds still, cuts, and drops cuts.

use std::time::Duration;

use super::Leader;
use super::hold::{Hold, HoldStage};
use super::office::{Agenda, Allowance, Charge, spend};
use crate::ids::Slot;
use crate::limits::SNAPSHOTS;
use crate::protocol::header::Header;
use crate::protocol::outbox::{Outbox, Outgoing};
use crate::protocol::replica::Replica;
use crate::protocol::view::View;
use crate::timers::LONGEST_HOLD;
use crate::wire::{AtCut, CutRequest, HoldToken, Outcome, Request, Route};

/// With room for those that their takers gave up.
const MOST_CUTS: usize = 2 * SNAPSHOTS;

impl Leader {
    /// `None` for a hold, which is answered when the shard has come to rest.
    pub(super) fn serve_cut_request(
        &mut self,
        view: &View,
        replica: &Replica,
        outbox: &mut Outbox,
        agenda: &mut Agenda,
        asked: &CutRequest,
        (route, request, charge): (Route, Request, Charge),
    ) -> Option<(Outgoing, Charge)> {
        let outcome = match *asked {
            CutRequest::Keep { space, through, ref ids } => {
                if self.cuts.keep(space, through, ids) {
                    self.pruning.note_drop();
                }
                let newest = self.cuts.ids(space).last().copied().unwrap_or(0);
                Outcome::Kept { newest, can_hold: self.has_recovered_records() }
            }
            CutRequest::Hold { attempt, .. }
                if !self.holds.note_attempt(attempt) || self.hold.is_some() =>
            {
                match self.hold.as_mut().filter(|hold| hold.attempt == attempt) {
                    Some(Hold { stage: HoldStage::Draining { route: back, .. }, .. }) => {
                        *back = route;
                        return None;
                    }
                    Some(&mut Hold { stage: HoldStage::Still { highest }, token, .. }) => {
                        Outcome::Held { token, highest }
                    }
                    _ => Outcome::Conflict,
                }
            }
            CutRequest::Hold { space, attempt, for_ms } => {
                let length = Duration::from_millis(for_ms.into()).min(LONGEST_HOLD);
                self.hold = Some(Hold {
                    space,
                    attempt,
                    token: HoldToken { ballot: self.ballot, number: self.holds.next_number() },
                    lapses_at: view.awake() + length,
                    stage: HoldStage::Draining { route, request, _charge: charge },
                    writing: self.queues.writing().filter(|it| !it.holds_blobs()).collect(),
                });
                self.janitor.hurry_intents_in(space);
                self.answer_hold_if_drained(replica, outbox);
                return None;
            }
            CutRequest::Cut { token, id, bars_version_1 } => self.cut(token, id, bars_version_1),
            CutRequest::Release { attempt } => {
                self.holds.note_attempt(attempt);
                self.end_hold_if(outbox, agenda, |it| it.attempt == attempt && !it.is_cutting());
                Outcome::Done
            }
            CutRequest::Changed { at, .. } if !self.cuts.has(at) => Outcome::CutGone,
            CutRequest::Changed { since, .. } => Outcome::Slots(self.written_since(replica, since)),
        };
        Some((Outgoing::Remote(route, request.reply(outcome)), charge))
    }

    /// The answer needs no confirmation round: a deposed leader cannot commit the cut.
    pub(super) fn answer_hold_if_drained(&mut self, replica: &Replica, outbox: &mut Outbox) {
        let has_recovered = self.has_recovered_records();
        let Some(hold) = &mut self.hold else { return };
        if let HoldStage::Draining { route, request, .. } = &hold.stage
            && has_recovered
            && hold.writing.is_empty()
            && !self.janitor.has_intents_in(hold.space)
        {
            let (token, highest) = (hold.token, self.cuts.highest());
            outbox.post(route.clone(), request.reply(Outcome::Held { token, highest }));
            hold.stage = HoldStage::Still { highest };
            self.cuts.call_roll(self.ballot, replica.versions(self.shard).map(|(slot, _)| slot));
        }
    }

    fn cut(&mut self, token: HoldToken, id: u64, bars_version_1: bool) -> Outcome {
        if self.holds.last_cut == Some((token, id)) {
            return Outcome::Done;
        }
        // After a break in the hold, other shards may have cut without writes that this one has.
        let hold = self.hold.as_mut().filter(|hold| hold.token == token);
        let Some(hold) = hold else { return Outcome::Conflict };
        if !matches!(hold.stage, HoldStage::Still { highest } if id > highest)
            || self.cuts.ids(hold.space).len() >= MOST_CUTS
        {
            return Outcome::Conflict;
        }
        hold.stage = HoldStage::Cutting;
        self.holds.last_cut = Some((token, id));
        self.cuts.add(AtCut { space: hold.space, id }, bars_version_1);
        Outcome::Done
    }

    fn end_hold_if(
        &mut self,
        outbox: &mut Outbox,
        agenda: &mut Agenda,
        is_over: impl FnOnce(&Hold) -> bool,
    ) {
        let Some(hold) = self.hold.take_if(|hold| is_over(hold)) else { return };
        if let HoldStage::Draining { route, request, .. } = hold.stage {
            outbox.post(route, request.reply(Outcome::Conflict));
        }
        self.queues.unpark_all(agenda);
    }

    /// Call when a write of the bucket has committed.
    pub(super) fn advance_hold(
        &mut self,
        replica: &Replica,
        outbox: &mut Outbox,
        agenda: &mut Agenda,
        slot: Slot,
    ) {
        let Some(hold) = &mut self.hold else { return };
        hold.writing.remove(&slot);
        self.end_hold_if(outbox, agenda, |hold| slot == Slot::Control && hold.is_cutting());
        self.answer_hold_if_drained(replica, outbox);
    }

    pub(super) fn tick_cuts(
        &mut self,
        view: &View,
        replica: &Replica,
        outbox: &mut Outbox,
        agenda: &mut Agenda,
        allowance: &mut Allowance,
    ) {
        self.end_hold_if(outbox, agenda, |it| view.awake() >= it.lapses_at && !it.is_cutting());
        let Some(oldest) = self.cuts.unpruned() else { return };
        if self.pruning.is_finished() {
            self.cuts.note_pruned();
            self.pruning = Default::default();
            self.queues.wake(agenda, Slot::Control);
        } else if !self.pruning.is_under_way() {
            if self.has_recovered_records() && spend(&mut allowance.prunings) {
                self.pruning.begin(self.written_since(replica, oldest));
            }
        } else {
            for slot in self.pruning.schedule(|| spend(&mut allowance.prunings)) {
                self.queues.wake(agenda, slot);
            }
        }
    }

    fn has_recovered_records(&self) -> bool {
        !matches!(self.unrecovered.first(), Some(Slot::Records(_)))
    }

    /// The record buckets that may have a write from `version` on.
    fn written_since(&self, replica: &Replica, version: u64) -> Vec<Slot> {
        let is_later = |slot: &Slot| {
            !self.unrecovered.contains(slot)
                && replica.decode_header::<Header>(self.bucket(*slot)).latest >= version
        };
        let holds_records = |slot: &Slot| matches!(slot, Slot::Records(_));
        let held = replica.versions(self.shard).map(|(slot, _)| slot).take_while(holds_records);
        held.filter(is_later)
            .chain(self.unrecovered.iter().copied().filter(holds_records))
            .collect()
    }
}
