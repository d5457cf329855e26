//! Keeps a slow disk's reads out from under the node's lock.
//!
//! The node reads its engine as it goes, which is cheapest while all is cached. Once a turn has had
//! to wait for the disk, requests first go to other threads, which make their reads side by side.
//! The node then finds the records in memory, and its heartbeats wait for no disk.

use std::cell::Cell;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use rustc_hash::FxHashSet;

use crate::ids::ClientId;
use crate::protocol::{Node, Rehearsal};
use crate::wire::{Request, Route};

const SLOW: Duration = Duration::from_millis(1);
/// How long one slow read is taken as a sign of more.
const WARINESS: Duration = Duration::from_secs(10);
/// Larger requests, and those that find the queue full, go straight to the node.
const LARGEST_REQUEST: usize = 64 << 10;
pub(super) const QUEUED_REQUESTS: usize = 1024;

pub(super) type Deferred = (Route, Request, Rehearsal);

pub(super) struct ColdReads {
    /// `None` once the server stops, which ends the threads.
    queue: Option<SyncSender<Deferred>>,
    deferred: FxHashSet<(ClientId, u64)>,
    wary_until: Option<Instant>,
}

impl ColdReads {
    pub(super) fn new(queue: SyncSender<Deferred>) -> Self {
        Self { queue: Some(queue), deferred: FxHashSet::default(), wary_until: None }
    }

    pub(super) fn stop(&mut self) {
        self.queue = None;
    }

    pub(super) fn note_slow_read(&mut self, now: Instant) {
        self.wary_until = Some(now + WARINESS);
    }

    /// True if the request, or the one that it repeats, will come back through the queue.
    pub(super) fn defers(
        &mut self,
        now: Instant,
        node: &Node,
        route: &Route,
        request: &Request,
    ) -> bool {
        let id = (request.client, request.seq);
        if self.deferred.contains(&id) {
            return true;
        }
        self.wary_until.is_some_and(|until| now < until)
            && request.operation.size_hint() <= LARGEST_REQUEST
            && node.rehearsal(request).zip(self.queue.as_ref()).is_some_and(|(rehearsal, queue)| {
                queue.try_send((route.clone(), request.clone(), rehearsal)).is_ok()
            })
            && self.deferred.insert(id)
    }

    pub(super) fn note_back(&mut self, request: &Request) {
        self.deferred.remove(&(request.client, request.seq));
    }
}

/// Whether this thread's work since `started` was slow, and may have been so for the disk. A busy
/// processor alone is no reason to add two hand-overs to each request.
pub(super) fn has_waited_for_disk(started: Instant) -> bool {
    thread_local!(static BLOCKS_READ: Cell<i64> = const { Cell::new(0) });
    let has_read = || {
        let blocks = getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.block_reads());
        BLOCKS_READ.replace(blocks) < blocks
    };
    started.elapsed() >= SLOW && has_read()
}
