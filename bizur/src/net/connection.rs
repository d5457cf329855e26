//! One QUIC connection, as messages in and out.

use std::time::{Duration, Instant};

use quinn_proto::{
    Connection, ConnectionError, Dir, Event, ReadError, StreamEvent, StreamId, TransportErrorCode,
    VarInt,
};
use rustls::AlertDescription;

use super::frame::Reader;
use super::quota::MemoryQuota;
use super::redundancy::Redundancy;
use super::send_queues::{STREAMS, SendQueues};
use super::socket::Socket;
use super::tls::LinkTerms;
use crate::path::{ConnectionFailure, PathState};
use crate::wire::{Message, OLDEST_PROTOCOL, PROTOCOL_VERSION, Route};

/// A handshake that takes longer is given up.
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// A connection that leaves a message unacknowledged for this long may be beyond recovery.
const STALL_TIME: Duration = Duration::from_millis(250);
/// System calls in a row for one connection, before the others and the socket get their turn.
const SENDS_PER_TURN: usize = 8;

const CLOSED_IN_GOOD_ORDER: VarInt = VarInt::from_u32(0);
const CLOSED_FOR_BAD_INPUT: VarInt = VarInt::from_u32(1);

pub(super) struct QuicConnection {
    pub(super) quic: Connection,
    pub(super) route: Route,
    pub(super) send_queues: SendQueues,
    /// `None` until the handshake is over.
    terms: Option<LinkTerms>,
    /// Whether the endpoint has it on its list of connections to attend to.
    pub(super) is_listed: bool,
    /// When its timers next need attention.
    pub(super) deadline: Option<Instant>,
    /// Until the handshake is over: when to give it up.
    handshake_ends: Option<Instant>,
    /// When the first message was queued after the last packet came.
    unanswered_since: Option<Instant>,
    last_packet: Instant,
    readers: [Reader; STREAMS],
    redundancy: Redundancy,
}

/// What became of a connection.
pub(super) enum ConnectionChange {
    Established,
    Lost(ConnectionFailure),
}

impl QuicConnection {
    pub(super) fn new(
        now: Instant,
        quic: Connection,
        route: Route,
        send_queues: SendQueues,
    ) -> Self {
        Self {
            quic,
            route,
            send_queues,
            terms: None,
            is_listed: false,
            deadline: None,
            handshake_ends: Some(now + HANDSHAKE_TIME),
            unanswered_since: None,
            last_packet: now,
            readers: Default::default(),
            redundancy: Redundancy::new(now),
        }
    }

    pub(super) fn send(&mut self, now: Instant, message: &Message) -> bool {
        let protocol = self.terms.as_ref().map_or(OLDEST_PROTOCOL, |terms| terms.protocol);
        let Some(message) = message.for_protocol(protocol) else { return true };
        self.unanswered_since.get_or_insert(now);
        self.redundancy.note_message(now, message.size_hint());
        self.send_queues.push(&message)
    }

    pub(super) fn handle_packet(&mut self, now: Instant, packet: quinn_proto::ConnectionEvent) {
        (self.unanswered_since, self.last_packet) = (None, now);
        self.quic.handle_event(packet);
    }

    pub(super) fn path(&self, now: Instant) -> PathState {
        PathState::new(self.quic.rtt(), now - self.last_packet, self.redundancy.is_lossy(now))
    }

    /// The serial of its peer's credential, if that is a guest and this is still open.
    pub(super) fn guest(&self) -> Option<u32> {
        let grant = self.terms.as_ref()?.grant.as_ref()?;
        (grant.is_for_a_guest() && !self.quic.is_closed()).then_some(grant.serial)
    }

    pub(super) fn is_stalled(&self, now: Instant) -> bool {
        self.quic.is_closed()
            || self
                .unanswered_since
                .is_some_and(|since| now >= since + STALL_TIME + 4 * self.quic.rtt())
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.quic.handle_timeout(now);
        if self.handshake_ends.is_some_and(|end| now >= end) {
            self.close(now);
        }
    }

    pub(super) fn close(&mut self, now: Instant) {
        self.quic.close(now, CLOSED_IN_GOOD_ORDER, Default::default());
    }

    /// Delivers the messages that have arrived, up to the next change of state.
    pub(super) fn poll(
        &mut self,
        now: Instant,
        quota: &MemoryQuota,
        deliver: &mut impl FnMut(&Route, &LinkTerms, Message),
    ) -> Option<ConnectionChange> {
        loop {
            let read = match self.quic.poll()? {
                Event::Connected => {
                    self.handshake_ends = None;
                    self.terms = LinkTerms::of(&self.quic);
                    self.redundancy = Redundancy::new(now);
                    return Some(ConnectionChange::Established);
                }
                Event::ConnectionLost { reason } => {
                    return Some(ConnectionChange::Lost(explain(reason)));
                }
                Event::Stream(StreamEvent::Opened { .. }) => self.read_new_streams(quota, deliver),
                Event::Stream(StreamEvent::Readable { id }) => self.read(id, quota, deliver),
                _ => Ok(()),
            };
            if let Err(reason) = read {
                self.refuse(now, reason);
            }
        }
    }

    fn read_new_streams(
        &mut self,
        quota: &MemoryQuota,
        deliver: &mut impl FnMut(&Route, &LinkTerms, Message),
    ) -> Result<(), String> {
        while let Some(id) = self.quic.streams().accept(Dir::Uni) {
            self.read(id, quota, deliver)?;
        }
        Ok(())
    }

    fn read(
        &mut self,
        id: StreamId,
        quota: &MemoryQuota,
        deliver: &mut impl FnMut(&Route, &LinkTerms, Message),
    ) -> Result<(), String> {
        const ENDED: &str = "a stream ended before its connection";
        let reader = self.readers.get_mut(id.index() as usize).ok_or(ENDED)?;
        let mut stream = self.quic.recv_stream(id);
        let mut pieces = stream.read(true).map_err(|_| ENDED)?;
        let terms = self
            .terms
            .as_ref()
            .ok_or("its certificate says neither who it is nor what it may do")?;
        let mut deliver = |message| deliver(&self.route, terms, message);
        loop {
            match pieces.next(usize::MAX) {
                Ok(Some(piece)) => {
                    reader.feed(&piece.bytes, quota, &mut deliver).map_err(|e| e.to_string())?
                }
                Err(ReadError::Blocked) => return Ok(()),
                Ok(None) | Err(ReadError::Reset(_)) => return Err(ENDED.into()),
            }
        }
    }

    fn refuse(&mut self, now: Instant, reason: String) {
        if !self.quic.is_closed() {
            tracing::warn!(peer = %self.quic.remote_address(), "disconnecting: {reason}");
            self.quic.close(now, CLOSED_FOR_BAD_INPUT, reason.into());
        }
    }

    /// Sends what is due, and returns how many bytes that was.
    pub(super) fn transmit(&mut self, now: Instant, socket: &Socket, buffer: &mut Vec<u8>) -> u64 {
        if let Err(error) = self.send_queues.write_to(&mut self.quic) {
            self.refuse(now, error.to_string());
        }
        self.redundancy.review(now, || self.quic.stats().path);
        let packets = socket.packets_per_send(self.quic.current_mtu());
        let mut sent_bytes = 0;
        for _ in 0..SENDS_PER_TURN {
            buffer.clear();
            let Some(transmit) = self.quic.poll_transmit(now, packets, buffer) else {
                let timers = [self.quic.poll_timeout(), self.handshake_ends];
                self.deadline = timers.into_iter().flatten().min();
                return sent_bytes;
            };
            let is_doubled =
                self.handshake_ends.is_none() && self.redundancy.doubles(now, transmit.size);
            for _ in 0..=u8::from(is_doubled) {
                socket.send(&transmit, buffer);
                sent_bytes += transmit.size as u64;
            }
        }
        self.deadline = Some(now);
        sent_bytes
    }
}

fn explain(reason: ConnectionError) -> ConnectionFailure {
    let code = match &reason {
        ConnectionError::TransportError(error) => Some(error.code),
        ConnectionError::ConnectionClosed(close) => Some(close.error_code),
        _ => None,
    };
    let is_alert = |alert: AlertDescription| code == Some(TransportErrorCode::crypto(alert.into()));
    let distrust = [
        AlertDescription::BadCertificate,
        AlertDescription::CertificateRequired,
        AlertDescription::DecryptError,
        AlertDescription::UnknownCA,
    ];
    if is_alert(AlertDescription::NoApplicationProtocol) {
        ConnectionFailure::Incompatible(format!(
            "it speaks none of the protocol versions {OLDEST_PROTOCOL} to {PROTOCOL_VERSION}"
        ))
    } else if distrust.into_iter().any(is_alert) {
        ConnectionFailure::WrongSecret
    } else if code == Some(TransportErrorCode::CONNECTION_REFUSED) {
        ConnectionFailure::Unreachable("it has as many connections as it allows".into())
    } else {
        // The reason may quote a peer that has proved nothing yet.
        ConnectionFailure::Unreachable(reason.to_string().escape_debug().to_string())
    }
}
