//! Carries encoded messages, and loses, repeats, delays and reorders them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bizur::Address;
use bizur::internals::{Channel, Message, PathState, Route, encode};

use super::host::Input;
use super::packet::Packet;
use super::referee::Referee;
use super::{Event, Peer, Topic, World};

/// What a script does with a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Deliver,
    Drop,
    /// Kept until [`World::release`].
    Hold,
}

type Script = Box<dyn FnMut(Peer, Peer, &Message) -> Fate>;

#[derive(Default)]
pub(super) struct Network {
    /// Where each name leads just now.
    pub(super) names: BTreeMap<Address, usize>,
    /// One direction each.
    cuts: BTreeSet<(Peer, Peer)>,
    /// The number of each live connection and the node that it has reached, by who dialed what.
    connections: BTreeMap<(Peer, Address), (u64, usize)>,
    /// The reverse.
    dialers: Vec<(Peer, Address)>,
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

    /// Makes the name of `node` lead to `other`. Connections that exist stay as they are.
    pub fn point_name(&mut self, node: usize, other: usize) {
        self.note(format!("the name of node {node} leads to node {other}"));
        self.network.names.insert(World::address(node), other);
    }

    /// Closes the connections that have reached `node`, as when it gets another IP address.
    pub fn hang_up(&mut self, node: usize) {
        self.network.connections.retain(|_, (_, reached)| *reached != node);
    }

    pub(super) fn redial(&mut self, from: Peer, address: &Address) {
        self.network.connections.remove(&(from, address.clone()));
    }

    /// What QUIC would have measured on the way to an address.
    pub(super) fn path(&self, from: Peer, to: &Address) -> Option<PathState> {
        let (node, jitter) =
            (Peer::Node(*self.network.names.get(to)?), &self.weather.network_delay);
        let round_trip = self.delays.round_trip(from, node) + *jitter.start() + *jitter.end();
        Some(PathState::new(round_trip, Duration::MAX, false))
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
        if let Some((route, wrapped)) = route.detour(message) {
            return self.send(from, &route, &wrapped);
        }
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
            Fate::Deliver => self.transmit(packet, message.channel()),
            Fate::Hold => self.network.held.push(packet),
            Fate::Drop => {}
        }
    }

    /// Beside a silent connection the transport dials again, with the name resolved anew.
    fn replace_if_silent(&mut self, from: Peer, address: &Address) {
        let Network { names, connections, cuts, .. } = &self.network;
        let Some(&(_, reached)) = connections.get(&(from, address.clone())) else { return };
        let to = Peer::Node(reached);
        if names.get(address) != Some(&reached)
            && (!self.is_running(reached)
                || cuts.contains(&(from, to))
                || cuts.contains(&(to, from)))
        {
            self.redial(from, address);
        }
    }

    fn resolve(&mut self, from: Peer, route: &Route) -> Option<(Peer, Route)> {
        if let Route::Dialed(address) = route {
            self.replace_if_silent(from, address);
        }
        let Network { names, connections, dialers, .. } = &mut self.network;
        match route {
            Route::Dialed(address) => {
                let named = *names.get(address)?;
                let (number, node) =
                    *connections.entry((from, address.clone())).or_insert_with(|| {
                        dialers.push((from, address.clone()));
                        (dialers.len() as u64 - 1, named)
                    });
                Some((Peer::Node(node), Route::Accepted(number)))
            }
            Route::Accepted(number) => {
                let dialed @ (dialer, address) = &dialers[*number as usize];
                let is_open = connections.get(dialed).is_some_and(|(open, _)| open == number);
                is_open.then(|| (*dialer, Route::Dialed(address.clone())))
            }
            Route::Relayed { .. } => unreachable!("the detour was taken"),
        }
    }

    fn transmit(&mut self, packet: Packet, channel: Channel) {
        let ends = [packet.from, packet.to];
        let Some(steady) = self.delays.delay(self.now, ends, channel, packet.bytes.len()) else {
            return;
        };
        if self.chance(self.weather.loss_per_mille) {
            return;
        }
        if self.chance(self.weather.duplicate_per_mille) {
            let delay = self.straggle();
            self.schedule(steady + delay, Event::Arrival(packet.clone()));
        }
        let delay = match self.chance(self.weather.straggler_per_mille) {
            true => self.straggle(),
            false => self.draw(self.weather.network_delay.clone()),
        };
        self.schedule(steady + delay, Event::Arrival(packet));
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
                self.give(node, Input::Packet(packet));
            }
            Peer::Client(client) => self.give_client(client, packet),
        }
    }
}
