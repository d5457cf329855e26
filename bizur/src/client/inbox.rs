//! Where the network hands messages to a client.

use std::sync::Weak;

use super::{Shared, State};
use crate::Address;
use crate::wire::{LeaseMessage, Message};

/// Why a node cannot be talked to.
#[derive(Clone, Debug)]
pub enum LinkError {
    WrongSecret,
    Incompatible(String),
    Unreachable(String),
}

/// It does not keep its client alive.
#[derive(Clone)]
pub struct Inbox(pub(super) Weak<Shared>);

impl Inbox {
    /// Takes a message that came over the connection to `from`.
    pub fn deliver(&self, from: &Address, message: Message) {
        let Some(client) = self.0.upgrade() else { return };
        if let Message::Lease { message, .. } = message {
            return client.handle_lease(from, message);
        }
        let State { routing, calls, questions, .. } = &mut *client.lock();
        match message {
            Message::Reply(reply) => calls.handle_reply(routing, reply),
            Message::Pong(pong) => {
                if routing.handle_pong(from, pong) {
                    calls.follow_leaders(routing);
                }
            }
            Message::Map(map) => routing.merge(from, &map),
            Message::NewestSeq(newest) => calls.skip_to(newest, client.wall_micros()),
            message => questions.handle_answer(routing, from, message),
        }
    }

    /// Only improves error messages: calls find out for themselves.
    pub fn link_failed(&self, to: &Address, error: LinkError) {
        if let Some(client) = self.0.upgrade() {
            client.lock().routing.note_failure(to, error);
        }
    }
}

impl Shared {
    fn handle_lease(&self, from: &Address, message: LeaseMessage) {
        match message {
            LeaseMessage::Renewed { sent_at, shard, session } => {
                self.cache.lock().renewed(shard, session, sent_at)
            }
            LeaseMessage::Recall(recall) => {
                let Some(&shards) = self.shards.get() else { return };
                let buckets = self.cache.lock().recall(self.runtime.now(), recall, shards);
                self.announce_recall(&buckets);
                self.lock().routing.send(
                    from,
                    Message::Lease { client: self.id, message: LeaseMessage::Released(recall) },
                );
            }
            _ => {}
        }
    }
}
