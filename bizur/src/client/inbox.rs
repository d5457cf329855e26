//! Where the network hands messages to a client.

use std::sync::Weak;

use super::{ClientState, Shared};
use crate::path::ConnectionFailure;
use crate::wire::{LeaseMessage, Message};
use crate::{Address, Error};

/// It does not keep its client alive.
#[derive(Clone)]
pub struct Inbox(pub(super) Weak<Shared>);

impl Inbox {
    /// Takes a message that came over the connection to `from`.
    pub fn deliver(&self, from: &Address, message: Message) {
        let Some(client) = self.0.upgrade() else { return };
        let Message::Relayed(relayed) = message else { return client.handle(from, None, message) };
        let node =
            client.lock().routing.address_of(relayed.node).filter(|_| relayed.client == client.id);
        if let Some((node, message)) = node.zip(relayed.unwrap()) {
            client.handle(&node, Some(from), message);
        }
    }

    /// Calls find that out for themselves, but not why.
    pub fn connection_failed(&self, to: &Address, error: ConnectionFailure) {
        if let Some(client) = self.0.upgrade() {
            let routing = &mut client.lock().routing;
            routing.note_failure(to, error);
            // It may return with another version.
            let contact = routing.contact(to);
            contact.is_current &= contact.relay().is_some();
        }
    }
}

impl Shared {
    /// `through` is the node that relayed it.
    fn handle(&self, from: &Address, through: Option<&Address>, message: Message) {
        if let Message::Lease { message, .. } = message {
            return self.handle_lease(from, message);
        }
        if let Message::Barred { cluster, reason } = message {
            return self.handle_barred(cluster, reason);
        }
        let ClientState { routing, calls, questions, .. } = &mut *self.lock();
        match message {
            Message::Reply(reply) => calls.handle_reply(routing, reply),
            Message::Pong(pong) => {
                if routing.handle_pong(from, through, pong) {
                    calls.follow_leaders(routing);
                }
            }
            Message::Map(map) => routing.merge(from, &map),
            Message::Postscript { newest_seq, stored_bytes } => {
                let contact = routing.contact(from);
                (contact.has_postscript, contact.stored_bytes) = (true, stored_bytes);
                calls.skip_to(newest_seq, self.wall_micros());
            }
            Message::PayloadChased(id) => questions.handle_chased(routing, from, &id),
            message => questions.handle_answer(routing, from, message),
        }
    }

    fn handle_barred(&self, cluster: u64, reason: String) {
        let mut state = self.lock();
        // A name that leads to another cluster for a while must not end a client of this one.
        let map = &state.routing.map;
        if (!map.is_founded() || map.cluster == cluster) && self.barred.set(reason.clone()).is_ok()
        {
            if state.log.is_some() && self.shards.get().is_some() {
                tracing::error!("the nodes refuse this client from now on: {reason}");
            }
            state.calls.abandon_all(&Error::Barred(reason));
            state.questions = Default::default();
            drop(state);
            self.close_cache();
        }
    }

    fn handle_lease(&self, from: &Address, message: LeaseMessage) {
        match message {
            LeaseMessage::Renewed { sent_at, shard, session } => {
                self.cache.lock().renewed(shard, session, sent_at)
            }
            LeaseMessage::Recall(recall) => {
                let Some(&shards) = self.shards.get() else { return };
                let buckets = self.cache.lock().recall(self.runtime.now(), recall, shards);
                self.announce_stored_recall(buckets);
                self.lock().routing.send(
                    from,
                    Message::Lease { client: self.id, message: LeaseMessage::Released(recall) },
                );
            }
            _ => {}
        }
    }
}
