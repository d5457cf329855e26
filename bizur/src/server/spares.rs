//! Copies of writes that no majority waits for, gathered so that they share a packet and a sync.

use std::time::Instant;

use crate::net::Endpoint;
use crate::timers::SPARE_DELAY;
use crate::wire::{Message, Route};

/// So many go at once, with the writes that made them so many, and so share those writes' syncs.
const ENOUGH: usize = 40;

#[derive(Default)]
pub(super) struct Spares {
    messages: Vec<(Route, Message)>,
    due_at: Option<Instant>,
}

impl Spares {
    pub(super) fn hold(&mut self, now: Instant, to: Route, message: Message) {
        self.due_at.get_or_insert(now + SPARE_DELAY);
        self.messages.push((to, message));
    }

    pub(super) fn due_at(&self) -> Option<Instant> {
        self.due_at
    }

    /// Call before sending anything else that way: a write that overtook its predecessor would
    /// have to be repaired.
    pub(super) fn release_to(&mut self, now: Instant, route: &Route, endpoint: &mut Endpoint) {
        // Replies and acknowledgements, which are most messages, never share a spare's route.
        if matches!(route, Route::Dialed(_)) {
            self.release(now, endpoint, |to| to == route);
        }
    }

    pub(super) fn release_if_due(&mut self, now: Instant, endpoint: &mut Endpoint) {
        if self.messages.len() >= ENOUGH || self.due_at.is_some_and(|due_at| now >= due_at) {
            self.release(now, endpoint, |_| true);
        }
    }

    fn release(&mut self, now: Instant, endpoint: &mut Endpoint, chosen: impl Fn(&Route) -> bool) {
        for (to, message) in self.messages.extract_if(.., |(to, _)| chosen(to)) {
            endpoint.send(now, &to, &message);
        }
        self.due_at.take_if(|_| self.messages.is_empty());
    }
}
