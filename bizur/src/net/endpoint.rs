//! A socket and all the connections on it.

use std::ops::RangeInclusive;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem};

use bytes::BytesMut;
use quinn::udp::RecvMeta;
use quinn_proto::{ConnectionHandle, DatagramEvent, EcnCodepoint, Incoming};
use rustc_hash::FxHashMap;

use super::connection::{ConnectionChange, QuicConnection};
use super::dial::{Dial, DialAttempt};
use super::quota::MemoryQuota;
use super::rations::{HandshakeRations, Reception};
use super::send_queues::SendQueues;
use super::settings::{self, QuicSettings};
use super::socket::Socket;
use super::tls::{LinkTerms, Tls};
use crate::passport::MEMBER_NAME;
use crate::path::{ConnectionFailure, PathState};
use crate::wire::{Message, OLDEST_PROTOCOL, PROTOCOL_VERSION, Route};
use crate::{Address, Secret};

const PROTOCOLS: RangeInclusive<u16> = OLDEST_PROTOCOL..=PROTOCOL_VERSION;
/// Established connections from others. Rationing bounds those still in their handshake.
const CONNECTIONS: usize = 4096;
/// Memory for half-received frames, and as much again for frames that wait to be sent.
pub(crate) const BUFFER_BYTES: usize = 160 << 20;
/// An address that nothing was sent to for this long is forgotten, with its connection.
const UNUSED_TIME: Duration = Duration::from_secs(600);

/// What an endpoint has for its owner.
pub(crate) enum Event {
    Message(Route, LinkTerms, Message),
    /// A connection to this address broke, or could not be made. The next message tries again.
    Failed(Address, ConnectionFailure),
}

/// Totals since the start, but for `connections`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub(crate) connections: u64,
    pub(crate) failed_handshakes: u64,
    pub(crate) received_bytes: u64,
    pub(crate) sent_bytes: u64,
    pub(crate) received_messages: u64,
    pub(crate) sent_messages: u64,
    pub(crate) dropped_messages: u64,
}

/// Its owner calls `receive` when the socket is readable and `expire` at the deadline, and
/// `transmit` after either and after `send`.
pub(crate) struct Endpoint {
    socket: Socket,
    quic: quinn_proto::Endpoint,
    settings: QuicSettings,
    rations: HandshakeRations,
    connections: FxHashMap<ConnectionHandle, Box<QuicConnection>>,
    dials: FxHashMap<Address, Dial>,
    /// Established connections from others, by the number in their route.
    accepted: FxHashMap<u64, ConnectionHandle>,
    accepted_so_far: u64,
    pub(super) most_accepted: usize,
    /// The connections that something happened to since the last `transmit`.
    listed: Vec<ConnectionHandle>,
    /// No timer is due before this.
    deadline: Instant,
    receive_quota: MemoryQuota,
    send_quota: MemoryQuota,
    packets: Vec<(RecvMeta, BytesMut)>,
    buffer: Vec<u8>,
    traffic: Traffic,
}

impl Endpoint {
    /// An endpoint that only dials.
    pub(crate) fn client(secret: &Secret) -> io::Result<Self> {
        Ok(Self::new(Socket::bind_any(0)?, secret, PROTOCOLS))
    }

    /// An endpoint that also accepts connections.
    pub(crate) fn server(socket: Socket, secret: &Secret) -> Self {
        let mut endpoint = Self::new(socket, secret, PROTOCOLS);
        endpoint.quic.set_server_config(Some(endpoint.settings.listener()));
        endpoint
    }

    pub(super) fn new(socket: Socket, secret: &Secret, protocols: RangeInclusive<u16>) -> Self {
        let now = Instant::now();
        let config = Arc::new(settings::endpoint(secret, socket.local()));
        Self {
            socket,
            quic: quinn_proto::Endpoint::new(config, None, true, None),
            settings: QuicSettings::new(&Tls::new(secret, protocols)),
            rations: HandshakeRations::new(now),
            connections: FxHashMap::default(),
            dials: FxHashMap::default(),
            accepted: FxHashMap::default(),
            accepted_so_far: 0,
            most_accepted: CONNECTIONS,
            listed: Vec::new(),
            deadline: now,
            receive_quota: MemoryQuota::new(BUFFER_BYTES),
            send_quota: MemoryQuota::new(BUFFER_BYTES),
            packets: Vec::new(),
            buffer: Vec::new(),
            traffic: Traffic::default(),
        }
    }

    /// For the connections that a client makes from now on.
    pub(crate) fn replace_secret(&mut self, secret: &Secret) {
        self.settings = QuicSettings::new(&Tls::new(secret, PROTOCOLS));
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.deadline
    }

    pub(crate) fn traffic(&self) -> Traffic {
        Traffic { connections: self.accepted.len() as u64, ..self.traffic }
    }

    /// `None` without a connection to that address.
    pub(crate) fn path(&self, now: Instant, to: &Address) -> Option<PathState> {
        Some(self.connections.get(&self.dials.get(to)?.connection?)?.path(now))
    }

    /// Gives up a connection that has reached the wrong node. The next looks the name up anew.
    pub(crate) fn redial(&mut self, now: Instant, address: &Address) {
        if let Some(handle) = self.dials.get_mut(address).and_then(|dial| dial.disown(now)) {
            self.close(now, handle);
        }
    }

    /// Queues a message, or drops it if its queue is full or its route is gone.
    pub(crate) fn send(&mut self, now: Instant, to: &Route, message: &Message) {
        let is_queued = match to {
            Route::Dialed(address) => self.send_to_address(now, address, message),
            Route::Accepted(number) => (self.accepted.get(number).copied())
                .and_then(|handle| self.attend(handle))
                .is_some_and(|connection| connection.send(now, message)),
            Route::Relayed { .. } => {
                let detour = to.detour(message).into_iter();
                return detour.for_each(|(to, wrapped)| self.send(now, &to, &wrapped));
            }
        };
        match is_queued {
            true => self.traffic.sent_messages += 1,
            false => self.traffic.dropped_messages += 1,
        }
    }

    fn send_to_address(&mut self, now: Instant, address: &Address, message: &Message) -> bool {
        let dial = match self.dials.get_mut(address) {
            Some(dial) => dial,
            None => (self.dials.entry(address.clone()))
                .or_insert(Dial::new(now, SendQueues::new(self.send_quota.clone()))),
        };
        dial.last_used = now;
        if dial.connection.is_none_or(|handle| self.connections[&handle].is_stalled(now)) {
            self.deadline = self.deadline.min(dial.want());
        }
        match dial.connection {
            Some(handle) => {
                self.attend(handle).is_some_and(|connection| connection.send(now, message))
            }
            None => dial.hold(message),
        }
    }

    /// Takes a batch of packets off the socket. Returns whether more may be waiting.
    pub(crate) fn receive(&mut self, now: Instant, events: &mut Vec<Event>) -> bool {
        let mut packets = mem::take(&mut self.packets);
        let has_more = self.socket.receive(&mut packets);
        for (meta, packet) in packets.drain(..) {
            self.handle_packet(now, &meta, packet);
        }
        self.packets = packets;
        self.collect(now, events);
        has_more
    }

    fn handle_packet(&mut self, now: Instant, meta: &RecvMeta, packet: BytesMut) {
        self.traffic.received_bytes += packet.len() as u64;
        let ecn = meta.ecn.and_then(|ecn| EcnCodepoint::from_bits(ecn as u8));
        self.buffer.clear();
        match self.quic.handle(now, meta.addr, meta.dst_ip, ecn, packet, &mut self.buffer) {
            Some(DatagramEvent::ConnectionEvent(handle, packet)) => {
                if let Some(connection) = self.attend(handle) {
                    connection.handle_packet(now, packet);
                }
            }
            Some(DatagramEvent::NewConnection(incoming)) => {
                if let Some(answer) = self.admit(now, incoming) {
                    self.socket.send(&answer, &self.buffer);
                }
            }
            Some(DatagramEvent::Response(answer)) => self.socket.send(&answer, &self.buffer),
            None => {}
        }
    }

    /// Starts a handshake, or else may return an answer.
    fn admit(&mut self, now: Instant, incoming: Incoming) -> Option<quinn_proto::Transmit> {
        if self.accepted.len() >= self.most_accepted {
            return Some(self.quic.refuse(incoming, &mut self.buffer));
        }
        let peer = incoming.remote_address();
        match self.rations.judge(now, peer.ip(), incoming.remote_address_validated()) {
            Reception::Accept => {}
            Reception::Challenge if incoming.may_retry() => {
                return self.quic.retry(incoming, &mut self.buffer).ok();
            }
            Reception::Challenge | Reception::Ignore => {
                self.quic.ignore(incoming);
                return None;
            }
        }
        let config = self.settings.towards(peer).server.clone();
        match self.quic.accept(incoming, now, &mut self.buffer, Some(config)) {
            Ok((handle, quic)) => {
                self.accepted_so_far += 1;
                self.add_connection(now, handle, quic, Route::Accepted(self.accepted_so_far));
                None
            }
            Err(refusal) => {
                self.traffic.failed_handshakes += 1;
                refusal.response
            }
        }
    }

    /// Runs the timers that are due, and dials.
    pub(crate) fn expire(&mut self, now: Instant, events: &mut Vec<Event>) {
        if now < self.deadline {
            return;
        }
        self.deadline = now + UNUSED_TIME;
        for (handle, connection) in &mut self.connections {
            match connection.deadline {
                Some(due) if due <= now => {
                    connection.handle_timeout(now);
                    list(*handle, connection, &mut self.listed);
                }
                Some(due) => self.deadline = self.deadline.min(due),
                None => {}
            }
        }
        self.forget_unused(now);
        self.dial(now, events);
        self.collect(now, events);
    }

    fn forget_unused(&mut self, now: Instant) {
        let unused = self.dials.extract_if(|_, dial| now >= dial.last_used + UNUSED_TIME);
        for handle in unused.filter_map(|(_, dial)| dial.connection).collect::<Vec<_>>() {
            self.close(now, handle);
        }
    }

    fn dial(&mut self, now: Instant, events: &mut Vec<Event>) {
        let mut due = Vec::new();
        for (address, dial) in &mut self.dials {
            due.extend(dial.poll_attempt(now, address).map(|attempt| (address.clone(), attempt)));
            self.deadline = self.deadline.min(dial.deadline().unwrap_or(self.deadline));
        }
        for (address, attempt) in due {
            let started = match attempt {
                Ok(attempt) => {
                    self.connect(now, &address, attempt).map_err(ConnectionFailure::Unreachable)
                }
                Err(error) => Err(ConnectionFailure::Misnamed(error.to_string())),
            };
            started.unwrap_or_else(|error| self.fail(&address, error, events));
        }
    }

    /// Starts an attempt's handshakes. An error says why the address seems out of reach.
    fn connect(
        &mut self,
        now: Instant,
        address: &Address,
        attempt: DialAttempt,
    ) -> Result<(), String> {
        let mut outcome = Err(format!("it cannot be reached from {}", self.socket.local()));
        for target in attempt.targets {
            let Some(target) = self.socket.spell(target) else { continue };
            let config = self.settings.towards(target).client.clone();
            match self.quic.connect(now, config, target, MEMBER_NAME) {
                Ok((handle, quic)) => {
                    self.add_connection(now, handle, quic, Route::Dialed(address.clone()));
                    outcome = Ok(());
                }
                Err(error) => outcome = outcome.or(Err(error.to_string())),
            }
        }
        outcome?;
        if attempt.last_was_unanswered { Err("it does not answer".into()) } else { Ok(()) }
    }

    /// Reports a failure, and drops what was waiting: it would be stale by the time it arrived.
    fn fail(&mut self, address: &Address, error: ConnectionFailure, events: &mut Vec<Event>) {
        if let Some(dial) = self.dials.get_mut(address) {
            dial.waiting = SendQueues::new(self.send_quota.clone());
            dial.unencoded.clear();
            events.push(Event::Failed(address.clone(), error));
        }
    }

    fn add_connection(
        &mut self,
        now: Instant,
        handle: ConnectionHandle,
        quic: quinn_proto::Connection,
        route: Route,
    ) {
        let connection =
            QuicConnection::new(now, quic, route, SendQueues::new(self.send_quota.clone()));
        self.connections.insert(handle, Box::new(connection));
        self.attend(handle);
    }

    /// A connection that is about to change, which the next `transmit` will therefore visit.
    fn attend(&mut self, handle: ConnectionHandle) -> Option<&mut QuicConnection> {
        let connection = self.connections.get_mut(&handle)?;
        list(handle, connection, &mut self.listed);
        Some(connection)
    }

    fn close(&mut self, now: Instant, handle: ConnectionHandle) {
        if let Some(connection) = self.attend(handle) {
            connection.close(now);
        }
    }

    /// So that no credential, not even a revoked one, can keep the others out.
    fn close_one_of_the_greediest_guest(&mut self, now: Instant) {
        let mut by_guest = FxHashMap::<_, Vec<_>>::default();
        for (&number, &handle) in &self.accepted {
            if let Some(guest) = self.connections.get(&handle).and_then(|it| it.guest()) {
                by_guest.entry(guest).or_default().push((number, handle));
            }
        }
        let greediest = by_guest.into_values().max_by_key(Vec::len).unwrap_or_default();
        if let Some((_, newest)) = greediest.into_iter().max_by_key(|&(number, _)| number) {
            self.close(now, newest);
        }
    }

    /// Gathers what the listed connections have received.
    fn collect(&mut self, now: Instant, events: &mut Vec<Event>) {
        for index in 0..self.listed.len() {
            let handle = self.listed[index];
            while let Some(connection) = self.connections.get_mut(&handle) {
                let mut deliver = |route: &Route, terms: &LinkTerms, message| {
                    self.traffic.received_messages += 1;
                    events.push(Event::Message(route.clone(), terms.clone(), message));
                };
                let Some(change) = connection.poll(now, &self.receive_quota, &mut deliver) else {
                    break;
                };
                match (connection.route.clone(), change) {
                    (Route::Accepted(number), ConnectionChange::Established) => {
                        // The rest is kept for the nodes and their administrators.
                        let is_crowded = self.accepted.len() >= self.most_accepted / 4 * 3;
                        let must_yield = is_crowded && connection.guest().is_some();
                        self.accepted.insert(number, handle);
                        if must_yield {
                            self.close_one_of_the_greediest_guest(now);
                        }
                    }
                    (Route::Accepted(number), ConnectionChange::Lost(_)) => {
                        self.traffic.failed_handshakes +=
                            u64::from(!self.accepted.contains_key(&number));
                    }
                    (Route::Dialed(address), ConnectionChange::Established) => {
                        self.adopt(now, &address, handle)
                    }
                    (Route::Dialed(address), ConnectionChange::Lost(error)) => {
                        self.handle_lost(&address, handle, error, events)
                    }
                    (Route::Relayed { .. }, _) => {}
                }
            }
        }
    }

    /// Makes a new connection the one to its address, unless that has one that works.
    fn adopt(&mut self, now: Instant, address: &Address, handle: ConnectionHandle) {
        let works = |current| !self.connections[&current].is_stalled(now);
        let Some(dial) =
            self.dials.get_mut(address).filter(|dial| !dial.connection.is_some_and(works))
        else {
            return self.close(now, handle);
        };
        if let Some(connection) = self.connections.get_mut(&handle) {
            mem::swap(&mut connection.send_queues, &mut dial.waiting);
            dial.unencoded.drain(..).for_each(|message| _ = connection.send(now, &message));
        }
        let replaced = dial.connection;
        dial.handle_established(handle);
        if let Some(replaced) = replaced {
            self.close(now, replaced);
        }
    }

    fn handle_lost(
        &mut self,
        address: &Address,
        handle: ConnectionHandle,
        error: ConnectionFailure,
        events: &mut Vec<Event>,
    ) {
        // Unless it was refused, a spare attempt says nothing about the connection in use.
        let matters = |dial: &&mut Dial| {
            dial.connection.is_none_or(|current| current == handle) || error.cause().is_some()
        };
        if let Some(dial) = self.dials.get_mut(address).filter(matters) {
            dial.handle_refused();
            self.fail(address, error, events);
        }
    }

    /// Puts what is queued, and what QUIC has to say, on the socket.
    pub(crate) fn transmit(&mut self, now: Instant) {
        let mut listed = mem::take(&mut self.listed);
        for handle in listed.drain(..) {
            let Some(connection) = self.connections.get_mut(&handle) else { continue };
            connection.is_listed = false;
            while let Some(request) = connection.quic.poll_endpoint_events() {
                if let Some(answer) = self.quic.handle_event(handle, request) {
                    connection.quic.handle_event(answer);
                }
            }
            self.traffic.sent_bytes += connection.transmit(now, &self.socket, &mut self.buffer);
            self.deadline = self.deadline.min(connection.deadline.unwrap_or(self.deadline));
            if connection.quic.is_closed() {
                self.remove(handle);
            }
        }
        self.listed = listed;
    }

    /// Forgets a closed connection at once. A peer that missed the closing packet gets a reset.
    fn remove(&mut self, handle: ConnectionHandle) {
        let Some(connection) = self.connections.remove(&handle) else { return };
        if !connection.quic.is_drained() {
            self.quic.handle_event(handle, quinn_proto::EndpointEvent::drained());
        }
        match &connection.route {
            Route::Accepted(number) => drop(self.accepted.remove(number)),
            Route::Relayed { .. } => {}
            Route::Dialed(address) => {
                if let Some(dial) = self.dials.get_mut(address) {
                    dial.connection.take_if(|current| *current == handle);
                }
            }
        }
    }

    /// Sends what is queued, as far as that needs no waiting, and tells every peer goodbye.
    pub(crate) fn close_all(&mut self, now: Instant) {
        self.transmit(now);
        for handle in self.connections.keys().copied().collect::<Vec<_>>() {
            self.close(now, handle);
        }
        self.transmit(now);
    }
}

fn list(
    handle: ConnectionHandle,
    connection: &mut QuicConnection,
    listed: &mut Vec<ConnectionHandle>,
) {
    if !mem::replace(&mut connection.is_listed, true) {
        listed.push(handle);
    }
}

impl AsFd for Endpoint {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
