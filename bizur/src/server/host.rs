//! The node joined to its endpoint: everything that happens under the server's lock.

use std::collections::VecDeque;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};

use super::cold_reads::ColdReads;
use super::joint_sync::JointSync;
use super::request_timer::RequestTimer;
use super::spares::Spares;
use super::timings::Timings;
use crate::Address;
use crate::net::{Endpoint, Event, LinkTerms};
use crate::path::ConnectionFailure;
use crate::protocol::{Batch, Effect, Fault, Lane, Node, TICK};
use crate::wire::{Answer, Message, Request, Route, Wanted};

/// Batches taken off the socket before the node answers any, so that a flood cannot starve it.
const RECEIVES_PER_TURN: usize = 4;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Host {
    pub(super) node: Node,
    pub(super) endpoint: Endpoint,
    /// Commits that no worker has taken yet: at most one per lane.
    pub(super) commits: VecDeque<(Lane, Batch)>,
    /// `None` once the server stops, which ends the readers.
    pub(super) payload_requests: Option<SyncSender<(Route, Wanted)>>,
    /// Those that are queued or being read. A slow disk must not make each a second time.
    pub(super) open_payload_requests: FxHashSet<(Route, Wanted)>,
    pub(super) cold_reads: ColdReads,
    /// When the poller's timer fires.
    pub(super) wakes_at: Instant,
    started: Instant,
    next_tick: Instant,
    events: Vec<Event>,
    spares: Spares,
    joint_sync: JointSync,
    requests: RequestTimer,
    warned_at: FxHashMap<Address, Instant>,
}

impl Host {
    pub(super) fn new(
        started: Instant,
        node: Node,
        endpoint: Endpoint,
        payload_requests: SyncSender<(Route, Wanted)>,
        cold_reads: ColdReads,
    ) -> Self {
        Self {
            node,
            endpoint,
            commits: VecDeque::new(),
            payload_requests: Some(payload_requests),
            open_payload_requests: FxHashSet::default(),
            cold_reads,
            wakes_at: started,
            started,
            next_tick: started,
            events: Vec::new(),
            spares: Spares::default(),
            joint_sync: JointSync::default(),
            requests: RequestTimer::default(),
            warned_at: FxHashMap::default(),
        }
    }

    /// Gives the node what has arrived, and only then the time: after a pause, peers whose
    /// heartbeats are waiting must not look silent.
    pub(super) fn handle_wake(&mut self, now: Instant) {
        for _ in 0..RECEIVES_PER_TURN {
            if !self.endpoint.receive(now, &mut self.events) {
                break;
            }
        }
        self.endpoint.expire(now, &mut self.events);
        // A lease must not be dated before its request was sent, however long we were stalled.
        let arrived_by = Instant::now() - self.started;
        let mut events = std::mem::take(&mut self.events);
        for event in events.drain(..) {
            match event {
                Event::Message(ref from, LinkTerms { grant: Some(ref grant), .. }, ref message)
                    if !self.node.admits(arrived_by, from, grant, message) => {}
                Event::Message(_, LinkTerms { protocol, .. }, Message::Peer { from, .. })
                    if protocol < self.node.protocol_floor() =>
                {
                    if let Some(peer) = self.node.map().plan.node(from) {
                        self.warn(
                            now,
                            peer.address.clone(),
                            "it runs too old a release; upgrade it",
                        );
                    }
                }
                Event::Message(from, LinkTerms { protocol, .. }, mut message) => {
                    if let Message::Request(request) = &mut message {
                        request.is_of_version_1 = protocol == 1;
                    }
                    self.requests.note_received(now, &message);
                    self.joint_sync.note_received(&message);
                    let is_deferred = matches!(&message, Message::Request(request)
                        if self.cold_reads.defers(now, &self.node, &from, request));
                    if !is_deferred {
                        self.node.handle_message(arrived_by, from, message);
                    }
                }
                Event::Failed(address, error) => self.report(now, address, error),
            }
        }
        self.events = events;
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.node.measure_paths(|address| self.endpoint.path(now, address));
            self.node.handle_tick(now - self.started);
            self.requests.forget_dropped(now);
        }
    }

    pub(super) fn handle_rehearsed(&mut self, now: Instant, from: Route, request: Request) {
        self.cold_reads.note_back(&request);
        self.node.handle_message(now - self.started, from, Message::Request(request));
    }

    pub(super) fn handle_committed(&mut self, now: Instant, lane: Lane) {
        self.node.handle_committed(now - self.started, lane);
    }

    /// Carries out what the node wants after its latest inputs, but for commits.
    pub(super) fn settle(&mut self, now: Instant, timings: &Timings) -> Result<(), Fault> {
        match self.joint_sync.allows_commit(now) {
            true => self.node.flush(now - self.started),
            false => self.node.flush_lanes(now - self.started, &[Lane::Blobs]),
        }
        while let Some(effect) = self.node.poll_effect() {
            match effect {
                Effect::Send { to, mut message } => {
                    if let Message::Answer { answer: Answer::Health(_, health), .. } = &mut message
                    {
                        health.activity = timings.activity(self.endpoint.traffic());
                    }
                    self.requests.note_sent(now, &message, timings);
                    self.spares.release_to(now, &to, &mut self.endpoint);
                    self.endpoint.send(now, &to, &message);
                }
                Effect::SendSpare { to, message } => self.spares.hold(now, to, message),
                Effect::Commit { lane, batch } => self.commits.push_back((lane, batch)),
                Effect::ServePayload { to, wanted } => self.request_payload((to, wanted)),
                Effect::Redial(address) => self.endpoint.redial(now, &address),
                Effect::Stop(fault) => return Err(fault),
            }
        }
        self.spares.release_if_due(now, &mut self.endpoint);
        self.endpoint.transmit(now);
        Ok(())
    }

    fn request_payload(&mut self, request: (Route, Wanted)) {
        // When the readers are too far behind, it counts as lost.
        if !self.open_payload_requests.contains(&request)
            && self.payload_requests.as_ref().is_some_and(|it| it.try_send(request.clone()).is_ok())
        {
            self.open_payload_requests.insert(request);
        }
    }

    /// When a worker is next needed, if no packet comes first.
    pub(super) fn deadline(&self, now: Instant) -> Instant {
        if !self.commits.is_empty() {
            return now;
        }
        let timers = self.next_tick.min(self.endpoint.deadline());
        [self.spares.due_at(), self.joint_sync.due_at()]
            .into_iter()
            .flatten()
            .fold(timers, Ord::min)
    }

    /// The node tells of its neighbours. Of others, this warns if an operator can mend it.
    fn report(&mut self, now: Instant, peer: Address, error: ConnectionFailure) {
        tracing::debug!(%peer, ?error, "no connection");
        if !self.node.handle_connection_failure(&peer, &error)
            && let Some(cause) = error.cause()
        {
            self.warn(now, peer, &cause);
        }
    }

    fn warn(&mut self, now: Instant, peer: Address, problem: &str) {
        self.warned_at.retain(|_, at| now < *at + WARNING_INTERVAL);
        self.warned_at.entry(peer).or_insert_with_key(|peer| {
            tracing::warn!(%peer, "cannot talk to a peer: {problem}");
            now
        });
    }
}
