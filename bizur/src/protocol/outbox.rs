//! What leaves a node: at once, or when a batch is durable.

use std::collections::{BTreeMap, VecDeque};

use super::fault::Fault;
use super::replica::{Batch, Lane, Replica, SyncPoint};
use super::view::View;
use crate::Address;
use crate::ids::{BucketId, BucketVersion, NodeId, ShardId};
use crate::wire::{BucketMessage, Message, PeerMessage, Route, Wanted};

/// Messages that may wait for one batch. The protocol asks again for those dropped.
const HELD_MESSAGES: usize = 1 << 15;

/// What a node asks of its driver.
#[derive(Debug)]
pub enum Effect {
    Send {
        to: Route,
        message: Message,
    },
    /// A copy of a write that its majority does not need. It may wait a moment for others.
    SendSpare {
        to: Route,
        message: Message,
    },
    /// Make this durable, then call [`Node::handle_committed`](super::Node::handle_committed).
    Commit {
        lane: Lane,
        batch: Batch,
    },
    /// Read it, and send [`Wanted::answer`].
    ServePayload {
        to: Route,
        wanted: Wanted,
    },
    /// The connection to this address has reached the wrong node.
    Redial(Address),
    Stop(Fault),
}

/// A node, and the route by which it wrote to us if it did.
#[derive(Clone, Debug)]
pub struct Peer {
    pub id: NodeId,
    pub route: Option<Route>,
}

impl From<NodeId> for Peer {
    fn from(id: NodeId) -> Self {
        Self { id, route: None }
    }
}

impl Peer {
    pub fn best_route(&self, view: &View) -> Option<Route> {
        let planned = || Some(Route::Dialed(view.map().plan.node(self.id)?.address.clone()));
        self.route.clone().or_else(planned)
    }
}

/// A message that is addressed, and may yet wait for a sync or a majority.
#[derive(Debug)]
pub enum Outgoing {
    Loopback(PeerMessage),
    Remote(Route, Message),
    /// For a node that our map does not know yet.
    Undeliverable,
}

impl Outgoing {
    pub fn to_peer(view: &View, to: &Peer, message: PeerMessage) -> Self {
        if to.id == view.id() {
            return Self::Loopback(message);
        }
        let message =
            Message::Peer { cluster: view.map().cluster, from: view.id(), to: to.id, message };
        to.best_route(view).map_or(Self::Undeliverable, |route| Self::Remote(route, message))
    }
}

#[derive(Default)]
pub struct Outbox {
    effects: VecDeque<Effect>,
    loopback: VecDeque<PeerMessage>,
    held: BTreeMap<SyncPoint, Vec<Outgoing>>,
}

impl Outbox {
    pub fn push(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    pub fn post(&mut self, to: Route, message: Message) {
        self.push(Effect::Send { to, message });
    }

    pub fn emit(&mut self, outgoing: Outgoing) {
        match outgoing {
            Outgoing::Loopback(message) => self.loopback.push_back(message),
            Outgoing::Remote(to, message) => self.post(to, message),
            Outgoing::Undeliverable => {}
        }
    }

    pub fn send(&mut self, view: &View, to: &Peer, message: PeerMessage) {
        self.emit(Outgoing::to_peer(view, to, message));
    }

    pub fn send_spare(&mut self, view: &View, to: NodeId, message: PeerMessage) {
        if let Outgoing::Remote(to, message) = Outgoing::to_peer(view, &to.into(), message) {
            self.push(Effect::SendSpare { to, message });
        }
    }

    /// For whoever leads `shard`. The other members ignore it.
    pub fn send_to_members(&mut self, view: &View, shard: ShardId, message: PeerMessage) {
        for &member in view.members(shard) {
            self.send(view, &member.into(), message.clone());
        }
    }

    /// Without a point, there is nothing to wait for.
    pub fn emit_after(&mut self, point: Option<SyncPoint>, outgoing: Outgoing) {
        let Some(point) = point else { return self.emit(outgoing) };
        let held = self.held.entry(point).or_default();
        if held.len() < HELD_MESSAGES {
            held.push(outgoing);
        }
    }

    pub fn send_after(
        &mut self,
        view: &View,
        point: Option<SyncPoint>,
        to: &Peer,
        message: PeerMessage,
    ) {
        self.emit_after(point, Outgoing::to_peer(view, to, message));
    }

    /// Says that we have this version, once that is durable.
    pub fn acknowledge(
        &mut self,
        view: &View,
        replica: &Replica,
        to: &Peer,
        bucket: BucketId,
        version: BucketVersion,
    ) {
        let ack = PeerMessage::Bucket(bucket, BucketMessage::AckWrite { version });
        self.send_after(view, replica.sync_point(Lane::of(bucket.slot)), to, ack);
    }

    /// Lets go of what waited for `reached`. Promises are in the other lane than blobs, so what
    /// waited for those goes on to wait for them.
    pub fn release(&mut self, replica: &Replica, reached: SyncPoint) {
        let further = replica.promise_point().filter(|_| reached.lane == Lane::Blobs);
        for outgoing in self.held.remove(&reached).unwrap_or_default() {
            self.emit_after(further, outgoing);
        }
    }

    /// The next message from this node to itself.
    pub fn take_loopback(&mut self) -> Option<PeerMessage> {
        pop_and_rewind(&mut self.loopback)
    }

    pub fn take_effect(&mut self) -> Option<Effect> {
        pop_and_rewind(&mut self.effects)
    }

    pub fn discard_effects(&mut self) {
        self.effects.clear();
    }
}

/// A ring would wander through all the room that it ever needed, and always be cold.
fn pop_and_rewind<T>(queue: &mut VecDeque<T>) -> Option<T> {
    if queue.is_empty() {
        queue.clear();
    }
    queue.pop_front()
}
