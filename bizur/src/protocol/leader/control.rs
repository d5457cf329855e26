//! The control bucket: what a shard's next leader must know before it serves.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Leader;
use super::cuts::Cuts;
use super::draft::Proposal;
use super::office::{Agenda, Clients, Office};
use super::queues::{Job, Response, Work};
use crate::codec::encode_record;
use crate::ids::{ClientId, Slot};
use crate::map::{Config, PLAN_SHARD, Plan, PlanChange};
use crate::protocol::outbox::{Outbox, Outgoing};
use crate::protocol::replica::Replica;
use crate::protocol::view::View;
use crate::wire::{Operation, Outcome, Request};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Control {
    /// Every client that may hold a lease.
    lease_holders: BTreeSet<ClientId>,
    /// The one successor of the instance that wrote it.
    seal: Option<Config>,
    /// `None` until the founding plan is changed.
    plan: Option<Plan>,
}

pub struct ControlState {
    /// What the next write will say.
    wanted: Control,
    changed: bool,
    /// Clients that are named in the committed record and in every later one so far.
    leasable: BTreeSet<ClientId>,
}

impl Leader {
    fn edit_control(&mut self, agenda: &mut Agenda, edit: impl FnOnce(&mut Control)) {
        if let Some(control) = &mut self.control {
            edit(&mut control.wanted);
            control.changed = true;
            self.queues.wake(agenda, Slot::Control);
        }
    }

    pub(super) fn draft_control(
        &mut self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        office: &mut Office,
        work: &mut Work,
    ) -> Option<Proposal> {
        if self.control.is_none() {
            return Some(Proposal {
                header: replica.header(self.bucket(Slot::Control)).to_vec().into(),
                ..Proposal::default()
            });
        }
        let mut responses = Vec::new();
        for (job, charge) in work.queue.drain(..) {
            let Job::Request(route, request) = job else { continue };
            let answer = match &*request.operation.clone() {
                Operation::ChangePlan(change) => self
                    .change_plan_once(view, &mut office.agenda, &request, change)
                    .map(|outcome| (Outgoing::Remote(route, request.reply(outcome)), charge)),
                Operation::Cuts(asked) => {
                    let job = (route, request, charge);
                    self.serve_cut_request(view, replica, outbox, &mut office.agenda, asked, job)
                }
                _ => None,
            };
            responses.extend(answer.map(|(answer, charge)| Response::answering(charge, answer)));
        }
        let (bucket, changes) = (self.bucket(Slot::Control), self.cuts.take_changes());
        let control = self.control.as_mut()?;
        if !std::mem::take(&mut control.changed) && changes.is_empty() {
            for response in responses {
                self.confirmations.respond_when_confirmed(&mut office.agenda, response);
            }
            return None;
        }
        changes.iter().for_each(|change| replica.change(bucket, change, None));
        let header = encode_record(&control.wanted);
        Some(Proposal { header, changes, responses, ..Proposal::default() })
    }

    fn change_plan_once(
        &mut self,
        view: &View,
        agenda: &mut Agenda,
        request: &Request,
        change: &PlanChange,
    ) -> Option<Outcome> {
        let memory = self.memory.of(request, view.awake());
        let outcome = match memory.outcomes.get(&request.seq).cloned() {
            // A delayed copy must not undo what another operator has done since.
            _ if request.seq < memory.floor => return None,
            Some(outcome) => outcome,
            None => self
                .change_plan(view, agenda, change)
                .map_or_else(Outcome::Rejected, |()| Outcome::Done),
        };
        self.memory.of(request, view.awake()).outcomes.insert(request.seq, outcome.clone());
        Some(outcome)
    }

    /// Call when a write of the control bucket has committed.
    pub(super) fn act_on_control(
        &mut self,
        view: &View,
        replica: &Replica,
        outbox: &mut Outbox,
        office: &mut Office,
    ) {
        let committed: Control = replica.decode_header(self.bucket(Slot::Control));
        if self.control.is_none() {
            self.control = Some(ControlState {
                wanted: committed.clone(),
                changed: false,
                leasable: BTreeSet::new(),
            });
            self.cuts = Cuts::load(replica, self.bucket(Slot::Control));
            self.leases.inherit(committed.lease_holders.clone());
            self.tick_leases(view, office);
            self.leases.repeat_recalls(outbox, &office.clients);
            self.queues.wake_all(&mut office.agenda);
        }
        if let Some(control) = &mut self.control {
            control.leasable = &committed.lease_holders & &control.wanted.lease_holders;
        }
        if let Some(plan) = committed.plan.filter(|plan| plan.epoch > view.map().plan.epoch) {
            office.agenda.note_decided(plan);
        }
        if let Some(successor) = committed.seal.filter(|seal| seal.instance > self.ballot.instance)
        {
            self.announce(view, outbox, successor);
        }
    }

    /// Whether the client may be granted leases. If not, it soon may.
    pub(super) fn name_lease_holder(&mut self, agenda: &mut Agenda, client: ClientId) -> bool {
        let Some(control) = &self.control else { return false };
        let leasable = control.leasable.contains(&client);
        if !leasable && !control.wanted.lease_holders.contains(&client) {
            self.edit_control(agenda, |control| _ = control.lease_holders.insert(client));
        }
        leasable
    }

    /// So that a client's first read earns a lease, and a dead client delays no later leader.
    pub(super) fn name_present_clients(&mut self, clients: &Clients, agenda: &mut Agenda) {
        let Some(control) = &mut self.control else { return };
        let named = &mut control.wanted.lease_holders;
        let present = |client: &ClientId| clients.contains(*client) || self.leases.concern(*client);
        if named.iter().all(present) && clients.ids().all(|client| named.contains(&client)) {
            return;
        }
        named.retain(present);
        named.extend(clients.ids());
        control.leasable.retain(present);
        self.edit_control(agenda, |_| ());
    }

    pub fn change_plan(
        &mut self,
        view: &View,
        agenda: &mut Agenda,
        change: &PlanChange,
    ) -> Result<(), String> {
        let control = self.control.as_ref().filter(|_| self.shard == PLAN_SHARD);
        let current = control
            .ok_or("this shard does not hold the plan")?
            .wanted
            .plan
            .as_ref()
            .unwrap_or(&view.map().plan);
        let next = current.changed(change)?;
        if next.epoch > current.epoch {
            tracing::info!("{change}");
            self.edit_control(agenda, |control| control.plan = Some(next));
        }
        Ok(())
    }

    pub(super) fn is_sealing(&self) -> bool {
        let seal = self.control.as_ref().and_then(|control| control.wanted.seal.as_ref());
        seal.is_some_and(|successor| successor.instance > self.ballot.instance)
    }

    pub(super) fn seal(&mut self, agenda: &mut Agenda, successor: Config) {
        self.edit_control(agenda, |control| control.seal = Some(successor));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_is_pinned() {
        let seal = Config { instance: 2, plan_epoch: 3, members: vec![4], previous: vec![5] };
        let control = Control { lease_holders: [7, 8].into(), seal: Some(seal), plan: None };
        assert_eq!(encode_record(&control), [1, 2, 7, 8, 1, 2, 3, 1, 4, 1, 5, 0][..]);
    }
}
