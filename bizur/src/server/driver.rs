//! The threads of a server, which take turns at the node.
//!
//! Whichever thread has an input locks the node, hands it over, and sends what results. A worker
//! whose turn yields a commit unlocks and writes it itself, while an idle worker stands in at the
//! socket. So a write crosses no thread on its way to the disk and back, and a slow disk never
//! delays a heartbeat.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::ServerError;
use super::cold_reads::{Deferred, has_waited_for_disk};
use super::host::Host;
use super::poller::Poller;
use super::timings::Timings;
use crate::Address;
use crate::protocol::{Batch, Fault, Lane};
use crate::reserve::reserve_bytes;
use crate::storage::{NodeData, StorageError};
use crate::wire::{Route, Wanted};

/// One for each lane's commit, and one that is always free for the network.
pub(super) const WORKERS: usize = 3;

/// Why a node stopped by itself.
pub(super) enum RunFailure {
    Error(ServerError),
    /// It has founded an empty cluster, but belongs to the one of these nodes.
    Supplanted(Vec<Address>),
}

pub(super) struct Driver {
    pub(super) host: Mutex<Host>,
    pub(super) timings: Timings,
    poller: Poller,
    is_stopped: AtomicBool,
    failure: Mutex<Option<RunFailure>>,
    stopped: Condvar,
    /// After the node, which holds the engine open.
    pub(super) data: NodeData,
}

impl Driver {
    pub(super) fn new(host: Host, poller: Poller, data: NodeData) -> Self {
        Self {
            host: Mutex::new(host),
            timings: Timings::default(),
            poller,
            is_stopped: AtomicBool::new(false),
            failure: Mutex::new(None),
            stopped: Condvar::new(),
            data,
        }
    }

    /// The life of a worker.
    pub(super) fn work(&self) {
        while !self.is_stopped() {
            let has_socket = self.poller.wait();
            let mut commit = self.turn(true, Host::handle_wake);
            if has_socket {
                self.poller.release_socket();
            }
            while let Some((lane, batch)) = commit {
                commit = self.commit(lane, batch);
            }
        }
    }

    /// Writes a batch, tells the node, and returns the next one.
    fn commit(&self, lane: Lane, batch: Batch) -> Option<(Lane, Batch)> {
        let started = Instant::now();
        let Batch { new_payloads, changes, dropped_payloads } = &batch;
        if let Err(cause) = self.data.apply(new_payloads, changes, dropped_payloads) {
            self.fail(self.data.failure(&cause));
            return None;
        }
        self.timings.observe_commit(lane, started.elapsed());
        // Payloads can eat the reserve faster than the periodic report would notice.
        let space = (!new_payloads.is_empty()).then(|| self.data.space().ok()).flatten();
        self.turn(true, |host, now| {
            if let Some(space) = space {
                host.node.handle_space(space, reserve_bytes(&space));
            }
            host.handle_committed(now, lane);
        })
    }

    /// The life of a payload reader.
    pub(super) fn serve_payloads(&self, requests: &Mutex<Receiver<(Route, Wanted)>>) {
        let next_request = || requests.lock().recv().ok().filter(|_| !self.is_stopped());
        while let Some((to, wanted)) = next_request() {
            let started = Instant::now();
            let contents = match &wanted {
                Wanted::Whole(id) => self.data.payloads.read(id),
                Wanted::Excerpt(excerpt) => self.data.payloads.read_excerpt(excerpt),
            };
            let contents = contents.unwrap_or_else(|error| {
                tracing::warn!(?wanted, %error, "cannot read a blob; another replica will be asked");
                None
            });
            self.timings.blob_reads.observe(started.elapsed());
            let message = wanted.clone().answer(contents);
            self.tell(|host, now| {
                host.endpoint.send(now, &to, &message);
                host.open_payload_requests.remove(&(to, wanted));
            });
        }
    }

    /// The life of a thread that makes requests' reads ahead of the node.
    pub(super) fn rehearse(&self, queue: &Mutex<Receiver<Deferred>>) {
        let next_request = || queue.lock().recv().ok().filter(|_| !self.is_stopped());
        while let Some((from, request, rehearsal)) = next_request() {
            let started = Instant::now();
            rehearsal.run(&*self.data.engine);
            let was_slow = has_waited_for_disk(started);
            self.tell(|host, now| {
                if was_slow {
                    host.cold_reads.note_slow_read(now);
                }
                host.handle_rehearsed(now, from, request);
            });
        }
    }

    /// A turn for a thread that leaves commits to the workers.
    pub(super) fn tell(&self, input: impl FnOnce(&mut Host, Instant)) {
        self.turn(false, input);
    }

    fn turn(
        &self,
        can_commit: bool,
        input: impl FnOnce(&mut Host, Instant),
    ) -> Option<(Lane, Batch)> {
        let mut host = self.host.lock();
        if self.is_stopped() {
            return None;
        }
        let now = Instant::now();
        input(&mut host, now);
        if let Err(fault) = host.settle(now, &self.timings) {
            drop(host);
            match fault {
                Fault::Supplanted { peers, is_used: false, .. } => {
                    self.fail(RunFailure::Supplanted(peers))
                }
                fault => self.fail(error_for(fault, &self.data)),
            }
            return None;
        }
        if can_commit && has_waited_for_disk(now) {
            host.cold_reads.note_slow_read(now);
        }
        let commit = host.commits.pop_front_if(|_| can_commit);
        self.schedule(host, now);
        commit
    }

    fn schedule(&self, mut host: MutexGuard<'_, Host>, now: Instant) {
        // A timer that fires early costs less than moving it for every packet.
        let deadline = host.deadline(now);
        if deadline < host.wakes_at || host.wakes_at <= now {
            host.wakes_at = deadline;
            self.poller.wake_after(deadline.saturating_duration_since(Instant::now()));
        }
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.is_stopped.load(Ordering::Acquire)
    }

    /// Silences the node for good, and lets its threads end.
    pub(super) fn stop(&self) {
        self.is_stopped.store(true, Ordering::Release);
        // Whoever pauses has either seen that, or is waiting by the time the lock is free.
        drop(self.failure.lock());
        self.stopped.notify_all();
        self.poller.end();
        let mut host = self.host.lock();
        host.payload_requests = None;
        host.cold_reads.stop();
        host.endpoint.close_all(Instant::now());
    }

    /// Sleeps, unless the server stops. Returns whether it still runs.
    pub(super) fn pause(&self, duration: Duration) -> bool {
        self.stopped.wait_while_for(&mut self.failure.lock(), |_| !self.is_stopped(), duration);
        !self.is_stopped()
    }

    pub(super) fn fail(&self, failure: impl Into<RunFailure>) {
        self.failure.lock().get_or_insert(failure.into());
        self.stop();
    }

    pub(super) fn take_failure(&self) -> Option<RunFailure> {
        self.failure.lock().take()
    }
}

pub(super) fn error_for(fault: Fault, data: &NodeData) -> ServerError {
    match fault {
        Fault::Storage(cause) => data.failure(&cause).into(),
        Fault::Corrupt(_) | Fault::GoneBack { .. } => {
            data.failure(&io::Error::new(io::ErrorKind::InvalidData, fault)).into()
        }
        _ => ServerError::Stopped(fault.to_string()),
    }
}

impl From<ServerError> for RunFailure {
    fn from(error: ServerError) -> Self {
        Self::Error(error)
    }
}

impl From<StorageError> for RunFailure {
    fn from(error: StorageError) -> Self {
        Self::Error(error.into())
    }
}
