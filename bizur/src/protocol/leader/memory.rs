//! What this leader has told each client, refusals included. An attempt names one ballot, so a
//! delayed copy of it can only come here, and gets the same outcome.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::ids::ClientId;
use crate::wire::{Outcome, Request};

/// No client may be forgotten within a ballot. With this many long silent, a new one is sought.
const IDLE_CLIENTS: usize = 1024;
const IDLE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Memory {
    clients: FxHashMap<ClientId, ClientMemory>,
    cluttered: bool,
}

#[derive(Default)]
pub struct ClientMemory {
    pub floor: u64,
    pub outcomes: BTreeMap<u64, Outcome>,
    heard_at: Duration,
}

impl ClientMemory {
    fn raise_floor(&mut self, floor: u64) {
        self.floor = self.floor.max(floor);
        while let Some(finished) =
            self.outcomes.first_entry().filter(|oldest| *oldest.key() < self.floor)
        {
            finished.remove();
        }
    }
}

impl Memory {
    /// Drops what the request's client has finished with, and returns the rest.
    pub fn of(&mut self, request: &Request, now: Duration) -> &mut ClientMemory {
        if self.clients.len() % IDLE_CLIENTS == IDLE_CLIENTS - 1
            && !self.clients.contains_key(&request.client)
        {
            let idle = self.clients.values().filter(|client| now - client.heard_at > IDLE);
            self.cluttered = idle.count() >= IDLE_CLIENTS;
        }
        let client = self.clients.entry(request.client).or_default();
        client.heard_at = now;
        client.raise_floor(request.shard_floor);
        client
    }

    /// This leader ignores the client's requests below the number returned.
    pub fn floor(&self, client: ClientId) -> u64 {
        self.clients.get(&client).map_or(0, |client| client.floor)
    }

    pub fn note_finished(&mut self, client: ClientId, floor: u64) {
        if let Some(client) = self.clients.get_mut(&client) {
            client.raise_floor(floor);
        }
    }

    pub fn is_cluttered(&self) -> bool {
        self.cluttered
    }
}
