//! How leases meet the rest of the leader: the control bucket names their holders, a renewal is
//! confirmed like a read, and their end lets writes go on.

use std::time::Duration;

use super::Leader;
use super::leases::Freed;
use super::office::{Agenda, Office};
use super::queues::Response;
use crate::ids::{ClientId, Slot};
use crate::protocol::outbox::Outgoing;
use crate::protocol::view::View;
use crate::wire::{LeaseMessage, Message, Recall, Request, Route, Session};

impl Leader {
    /// The grant begins or prolongs a session only if the response that carries it is confirmed.
    pub(super) fn grant(
        &mut self,
        view: &View,
        office: &mut Office,
        slot: Slot,
        route: &Route,
        request: &Request,
    ) -> Option<Session> {
        // The holder's own writes cause no recall, so those that it gave up on must now be void.
        self.memory.of(request, view.awake());
        office.clients.hear(view.awake(), request.client, route);
        if !self.name_lease_holder(&mut office.agenda, request.client) {
            return None;
        }
        self.leases.grant(view.now(), slot, request.client)
    }

    pub fn renew(
        &mut self,
        view: &View,
        office: &mut Office,
        route: &Route,
        client: ClientId,
        session: Session,
        sent_at: Duration,
    ) {
        if self.leases.renew(view.now(), client, session) {
            let message = LeaseMessage::Renewed { sent_at, shard: self.shard, session };
            let renewed = Outgoing::Remote(route.clone(), Message::Lease { client, message });
            let response = Response::new(&office.admission, renewed);
            self.confirmations.respond_when_confirmed(&mut office.agenda, response);
        }
    }

    pub fn handle_released(&mut self, agenda: &mut Agenda, client: ClientId, recall: Recall) {
        let freed = self.leases.handle_released(client, recall);
        self.resume(agenda, freed);
    }

    pub fn handle_goodbye(&mut self, agenda: &mut Agenda, client: ClientId) {
        let freed = self.leases.handle_goodbye(client);
        self.resume(agenda, freed);
    }

    pub(super) fn tick_leases(&mut self, view: &View, office: &mut Office) {
        let freed = self.leases.tick(view, self.followers.surveyed_at());
        self.resume(&mut office.agenda, freed);
        self.name_present_clients(&office.clients, &mut office.agenda);
    }

    fn resume(&mut self, agenda: &mut Agenda, freed: Freed) {
        for slot in freed.buckets {
            if self.queues.is_busy(slot) {
                self.queues.wake(agenda, slot).unpark();
            }
        }
        if freed.whole_shard {
            self.queues.unpark_all(agenda);
        }
    }
}
