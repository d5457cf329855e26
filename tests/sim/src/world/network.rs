//! Carries encoded messages, and loses, repeats, delays and reorders them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::time::Duration;

use bizur::Address;
use bizur::internals::{Message, Route, decode, encode};

use super::referee::Referee;
use super::{Event, Topic, World};

/// A process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Peer {
    Node(usize),
    Client(usize),
}

impl Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Peer::Node(index) => write!(f, "node {index}"),
            Peer::Client(index) => write!(f, "client {index}"),
        }
    }
}

/// What a script does with a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Deliver,
    Drop,
    /// Kept until [`World::release`].
    Hold,
}

type Script = Box<dyn FnMut(Peer, Peer, &Message) -> Fate>;

#[derive(Clone)]
pub(super) struct Packet {
    pub(super) from: Peer,
    pub(super) to: Peer,
    /// As the receiver sees it.
    pub(super) route: Route,
    bytes: Vec<u8>,
}

impl Packet {
    pub(super) fn message(&self) -> Message {
        decode(&self.bytes).expect("what was encoded decodes")
    }
}

#[derive(Default)]
pub(super) struct Network {
    pub(super) nodes: BTreeMap<Address, usize>,
    /// One direction each.
    cuts: BTreeSet<(Peer, Peer)>,
    /// The number of each live connection, by who dialed whom, and the reverse.
    connections: BTreeMap<(Peer, usize), u64>,
    dialers: Vec<Peer>,
    script: Option<Script>,
    held: Vec<Packet>,
    referee: Referee,
    /// The topic that is awaited, then the sender and the receiver of its first message.
    awaited: Option<Topic>,
    overheard: Option<[Peer; 2]>,
}

impl World {
    /// Loses everything that `from` sends to `to`, but not the answers.
    pub fn cut_one_way(&mut self, from: Peer, to: Peer) {
        self.network.cuts.insert((from, to));
    }

    pub fn cut(&mut self, one: Peer, other: Peer) {
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    /// Cuts `group` off from every other process.
    pub fn partition(&mut self, group: &[Peer]) {
        self.note(format!("{group:?} cut off"));
        for outside in self.peers().into_iter().filter(|peer| !group.contains(peer)) {
            group.iter().for_each(|&inside| self.cut(inside, outside));
        }
    }

    /// Ends all cuts and the script. Held messages stay held.
    pub fn mend_network(&mut self) {
        self.note("the network is whole");
        self.network.cuts.clear();
        self.network.script = None;
    }

    /// Closes the connections that `peer` made: answers by the old routes are lost.
    pub fn reconnect(&mut self, peer: Peer) {
        self.network.connections.retain(|&(dialer, _), _| dialer != peer);
    }

    /// Lets `script` decide the fate of each message that no cut stops, given sender and receiver.
    pub fn script(&mut self, script: impl FnMut(Peer, Peer, &Message) -> Fate + 'static) {
        self.network.script = Some(Box::new(script));
    }

    pub fn held(&self) -> usize {
        self.network.held.len()
    }

    /// Delivers the held messages now, in the order in which they were sent.
    pub fn release(&mut self) {
        for packet in std::mem::take(&mut self.network.held) {
            self.schedule(Duration::ZERO, Event::Arrival(packet));
        }
    }

    /// Runs until a message on this topic is sent, or for `limit`. Returns its sender and receiver.
    pub fn overhear(&mut self, topic: Topic, limit: Duration) -> Option<[Peer; 2]> {
        self.network.awaited = Some(topic);
        self.run_until(limit, |world| world.network.overheard.is_some());
        self.network.awaited = None;
        self.network.overheard.take()
    }

    /// When a node last won an election.
    pub fn last_election(&self) -> Duration {
        self.network.referee.last_election
    }

    pub(super) fn send(&mut self, from: Peer, route: &Route, message: &Message) {
        self.network.referee.watch_peers(self.now, message);
        let Some((to, route)) = self.resolve(from, route) else { return };
        self.network.referee.watch_calls(from, to, message);
        if self.network.awaited.take_if(|topic| topic.covers(message)).is_some() {
            self.network.overheard = Some([from, to]);
        }
        let packet = Packet { from, to, route, bytes: encode(message) };
        self.absorb(&packet.bytes);
        if let Peer::Node(node) = from {
            self.hosts[node].meter.count_message(packet.bytes.len());
        }
        if self.network.cuts.contains(&(from, to)) {
            return;
        }
        match self.network.script.as_mut().map_or(Fate::Deliver, |s| s(from, to, message)) {
            Fate::Deliver => self.transmit(packet),
            Fate::Hold => self.network.held.push(packet),
            Fate::Drop => {}
        }
    }

    fn resolve(&mut self, from: Peer, route: &Route) -> Option<(Peer, Route)> {
        let Network { nodes, connections, dialers, .. } = &mut self.network;
        match (route, from) {
            (Route::Dialed(address), _) => {
                let node = *nodes.get(address)?;
                let number = connections.entry((from, node)).or_insert_with(|| {
                    dialers.push(from);
                    dialers.len() as u64 - 1
                });
                Some((Peer::Node(node), Route::Accepted(*number)))
            }
            (Route::Accepted(number), Peer::Node(node)) => {
                let dialer = dialers[*number as usize];
                let open = connections.get(&(dialer, node)) == Some(number);
                open.then(|| (dialer, Route::Dialed(self.hosts[node].address.clone())))
            }
            (Route::Accepted(_), Peer::Client(_)) => None,
        }
    }

    fn transmit(&mut self, packet: Packet) {
        if self.chance(self.weather.loss_per_mille) {
            return;
        }
        if self.chance(self.weather.duplicate_per_mille) {
            let delay = self.straggle();
            self.schedule(delay, Event::Arrival(packet.clone()));
        }
        let delay = match self.chance(self.weather.straggler_per_mille) {
            true => self.straggle(),
            false => self.draw(self.weather.network_delay.clone()),
        };
        self.schedule(delay, Event::Arrival(packet));
    }

    /// From a millisecond to two seconds, with each power of two as likely as the next.
    fn straggle(&mut self) -> Duration {
        let shortest = Duration::from_millis(1 << self.rng.u32(..11));
        self.draw(shortest..=2 * shortest)
    }

    pub(super) fn arrive(&mut self, packet: Packet) {
        if self.log.messages {
            self.note(format!("{} -> {}: {:?}", packet.from, packet.to, packet.message()));
        }
        match packet.to {
            Peer::Node(node) => {
                self.hosts[node].meter.count_message(packet.bytes.len());
                self.give(node, super::host::Input::Packet(packet));
            }
            Peer::Client(client) => self.give_client(client, packet),
        }
    }
}
