//! The caching clients that a node has lately heard from, and where their recalls go.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::ids::ClientId;
use crate::protocol::outbox::Outbox;
use crate::timers::CLIENT_SILENCE;
use crate::wire::{LeaseMessage, Message, Recall, Route};

#[derive(Default)]
pub struct Clients(FxHashMap<ClientId, (Route, Duration)>);

impl Clients {
    pub fn hear(&mut self, now: Duration, client: ClientId, route: &Route) {
        self.0.insert(client, (route.clone(), now));
    }

    pub fn forget(&mut self, client: ClientId) {
        self.0.remove(&client);
    }

    pub fn tick(&mut self, now: Duration) {
        self.0.retain(|_, (_, heard_at)| now - *heard_at < CLIENT_SILENCE);
    }

    pub fn contains(&self, client: ClientId) -> bool {
        self.0.contains_key(&client)
    }

    pub fn ids(&self) -> impl Iterator<Item = ClientId> {
        self.0.keys().copied()
    }

    pub fn send_recall(&self, outbox: &mut Outbox, client: ClientId, recall: Recall) {
        if let Some((route, _)) = self.0.get(&client) {
            let message = LeaseMessage::Recall(recall);
            outbox.post(route.clone(), Message::Lease { client, message });
        }
    }
}
