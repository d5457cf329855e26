//! A node as the leader of one shard under one ballot. All its state goes when the ballot does.
//!
//! `confirmations`, `cuts`, `fairness`, `followers`, `history`, `hold`, `janitor`, `leases`,
//! `memory`, `pruning` and `queues` each own a part of that state and know nothing of the leader. The
//! other files are its algorithms. Only [`Leader::pump`], and what it calls, changes the replica.

mod commit;
mod confirmations;
mod control;
mod cuts;
mod cutting;
mod draft;
mod fairness;
mod followers;
mod history;
mod hold;
mod janitor;
mod leases;
mod leasing;
mod memory;
mod office;
mod past;
mod pruning;
mod queues;
mod reading;
mod reconfiguration;
mod recovery;
mod replication;
mod serving;
mod validation;

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::FxHashSet;

use self::confirmations::Confirmations;
use self::control::ControlState;
use self::cuts::Cuts;
use self::fairness::Fairness;
use self::followers::Followers;
use self::history::Preserver;
use self::hold::{Hold, HoldLog};
use self::janitor::Janitor;
use self::leases::Leases;
use self::memory::Memory;
use self::office::Agenda;
pub use self::office::{Allowance, LeaderCounts, Office};
use self::pruning::Pruning;
use self::queues::{Job, Queues, errand_of};
pub use self::validation::validate;
use super::outbox::{Outbox, Outgoing, Peer};
use super::replica::Replica;
use super::view::View;
use crate::ids::{Ballot, BucketId, ClientId, NodeId, ShardId, Slot, TransactionId};
use crate::wire::{BucketMessage, Message, Operation, Outcome, Request, RosterQuery, Route};

pub struct Leader {
    shard: ShardId,
    ballot: Ballot,
    followers: Followers,
    /// Buckets that somebody holds and that are not yet written back under this ballot.
    unrecovered: BTreeSet<Slot>,
    /// `None` until the control bucket is recovered. Nothing is served before.
    control: Option<ControlState>,
    queues: Queues,
    confirmations: Confirmations,
    memory: Memory,
    leases: Leases,
    fairness: Fairness,
    janitor: Janitor,
    /// Loaded with `control`.
    cuts: Cuts,
    hold: Option<Hold>,
    holds: HoldLog,
    preserver: Preserver,
    pruning: Pruning,
    /// The plan's new members are being filled, ahead of a seal.
    precopying: bool,
    handed_over_at: Duration,
    /// Questions are repeated at most once in a round trip.
    repeats_at: Duration,
}

impl Leader {
    pub fn new(
        view: &View,
        outbox: &mut Outbox,
        office: &mut Office,
        shard: ShardId,
        ballot: Ballot,
    ) -> Self {
        let mut leader = Self {
            shard,
            ballot,
            followers: Followers::new(shard),
            unrecovered: BTreeSet::new(),
            control: None,
            queues: Queues::new(shard),
            confirmations: Confirmations::new(shard),
            memory: Memory::default(),
            leases: Leases::new(shard, ballot),
            fairness: Fairness::default(),
            janitor: Janitor::default(),
            cuts: Cuts::default(),
            hold: None,
            holds: HoldLog::default(),
            preserver: Preserver::default(),
            pruning: Pruning::default(),
            precopying: false,
            handed_over_at: Duration::ZERO,
            repeats_at: view.awake() + view.round_trip_in(shard),
        };
        office.counts.elections += 1;
        leader.survey(view, outbox);
        leader.queues.wake(&mut office.agenda, Slot::Control);
        leader
    }

    pub fn shard(&self) -> ShardId {
        self.shard
    }

    pub fn ballot(&self) -> Ballot {
        self.ballot
    }

    fn bucket(&self, slot: Slot) -> BucketId {
        BucketId { shard: self.shard, slot }
    }

    pub fn needs_fresh_ballot(&self) -> bool {
        self.memory.is_cluttered()
    }

    /// Whether nobody waits for anything that a tick does.
    pub fn is_at_rest(&self, view: &View) -> bool {
        self.queues.is_empty()
            && self.confirmations.is_empty()
            && self.unrecovered.is_empty()
            && self.janitor.is_idle()
            && self.leases.are_settled()
            && self.hold.is_none()
            && self.cuts.unpruned().is_none()
            && !self.is_moving(view)
    }

    pub fn tick(
        &mut self,
        view: &View,
        replica: &Replica,
        outbox: &mut Outbox,
        office: &mut Office,
        allowance: &mut Allowance,
    ) {
        if view.awake() >= self.repeats_at {
            self.repeats_at = view.awake() + view.round_trip_in(self.shard);
            self.survey(view, outbox);
            self.confirmations.repeat(&mut office.agenda);
            self.leases.repeat_recalls(outbox, &office.clients);
        }
        self.remind_followers(view, replica, outbox, allowance);
        if self.control.is_some() {
            self.sweep(&mut office.agenda, allowance);
            self.tick_leases(view, office);
            for slot in self.fairness.tick(view.awake()) {
                self.queues.wake(&mut office.agenda, slot).unpark();
            }
            self.janitor.tick(view, outbox, &mut self.queues, self.shard, self.ballot);
            self.tick_cuts(view, replica, outbox, &mut office.agenda, allowance);
            self.follow_plan(view, outbox, &mut office.agenda, allowance);
        } else if !view.is_fit(self.shard, view.id()) {
            self.hand_over(view, outbox, allowance);
        }
        // Whatever waited for the disk, or for a node that has died since, gets another look.
        self.queues.wake_all(&mut office.agenda);
    }

    pub fn handle_request(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        office: &mut Office,
        route: Route,
        request: Request,
    ) {
        if let Operation::Remind = *request.operation {
            if !office.admission.has(errand_of(&request)) {
                outbox.post(route, request.reply(Outcome::Resend));
            }
            return;
        }
        match validate(view.map(), &request) {
            Ok(()) => self.queues.admit(office, request.bucket.slot, Job::Request(route, request)),
            Err(error) => outbox.post(route, request.reply(Outcome::Rejected(error.to_string()))),
        }
    }

    /// Takes what other leaders say about transactions.
    pub fn handle_settlement(
        &mut self,
        office: &mut Office,
        from: Peer,
        slot: Slot,
        message: BucketMessage,
    ) {
        match message {
            BucketMessage::Resolved { id, participant } => {
                self.janitor.note_cleared(slot, id, participant)
            }
            BucketMessage::Settle { id, participant } => {
                self.queues.admit(office, slot, Job::Settle { from, id, participant })
            }
            BucketMessage::Resolve { id, commit, primary } => {
                self.queues.admit(office, slot, Job::Resolve { from, id, commit, primary });
            }
            _ => {}
        }
    }

    pub fn handle_roster_query(&mut self, office: &mut Office, from: Peer, query: RosterQuery) {
        self.queues.admit(office, BucketId::CATALOGUES.slot, Job::Roster { from, query });
    }

    pub fn handle_all_cleared(&mut self, slot: Slot, id: TransactionId) {
        self.janitor.note_all_cleared(slot, id);
    }

    /// As if they were lost on their way: their clients send them again.
    pub fn drop_requests(&mut self, agenda: &mut Agenda, routes: &FxHashSet<Route>) {
        self.queues.drop_requests(agenda, routes);
    }

    pub fn handle_finished(&mut self, client: ClientId, floor: u64) {
        self.memory.note_finished(client, floor);
    }

    /// Counts this node in a confirmation round, and returns the others to ask.
    pub fn join_round(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        agenda: &mut Agenda,
        round: u64,
    ) -> Vec<NodeId> {
        let witnesses = self.followers.witnesses(view, self.confirmations.take_overdue());
        self.handle_confirmed(view, outbox, agenda, view.id(), round);
        witnesses
    }

    /// The node still held to our ballot in that round.
    pub fn handle_confirmed(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        agenda: &mut Agenda,
        from: NodeId,
        round: u64,
    ) {
        if !self.followers.note_confirmed(from, round) {
            return;
        }
        let was_held_up = self.confirmations.room() == 0;
        self.confirmations.release(outbox, |round| self.followers.have_confirmed(view, round));
        if was_held_up && self.confirmations.room() > 0 {
            self.queues.wake_all(agenda);
        }
    }

    /// Sends every waiting client off to find the next leader.
    pub fn resign(self, outbox: &mut Outbox) {
        let (jobs, in_flight) = self.queues.into_waiting();
        for job in jobs {
            if let Job::Request(route, request) = job {
                outbox.post(route, request.reply(Outcome::NotLeader));
            }
        }
        for response in self.confirmations.into_waiting().chain(in_flight) {
            if let Outgoing::Remote(route, Message::Reply(mut reply)) = response.outgoing {
                reply.outcome = Outcome::NotLeader;
                outbox.post(route, Message::Reply(reply));
            }
        }
    }
}
