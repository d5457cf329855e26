//! Passes messages on between a client and a node that cannot reach each other.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::outbox::Outbox;
use super::view::View;
use crate::ids::ClientId;
use crate::timers::RELAYED_SILENCE;
use crate::wire::{Leg, Message, Relayed, Route};

const MOST_CLIENTS: usize = 1 << 14;

/// The way back to each client that uses this node as a relay, and when it last did.
#[derive(Default)]
pub struct Relay(FxHashMap<ClientId, (Route, Duration)>);

impl Relay {
    /// Returns a message that is for this node, with the route by which to answer it.
    pub fn handle(
        &mut self,
        view: &View,
        outbox: &mut Outbox,
        from: Route,
        relayed: Relayed,
    ) -> Option<(Route, Message)> {
        let Relayed { client, node, leg, .. } = relayed;
        match (leg, from) {
            (Leg::ToRelay, from) if self.0.len() < MOST_CLIENTS => {
                let to = Route::Dialed(view.map().plan.node(node)?.address.clone());
                self.0.insert(client, (from, view.awake()));
                outbox.post(to, Message::Relayed(Relayed { leg: Leg::ToNode, ..relayed }));
            }
            (Leg::ToNode, Route::Accepted(connection)) if node == view.id() => {
                return Some((Route::Relayed { connection, client, node }, relayed.unwrap()?));
            }
            (Leg::ToClient, _) => {
                outbox.post(self.0.get(&client)?.0.clone(), Message::Relayed(relayed))
            }
            _ => {}
        }
        None
    }

    pub fn tick(&mut self, now: Duration) {
        self.0.retain(|_, (_, used_at)| now < *used_at + RELAYED_SILENCE);
    }
}
