//! Requests waiting at a leader: one queue for each bucket.

use std::collections::VecDeque;

use rustc_hash::{FxHashMap, FxHashSet};

use super::office::{Admission, Agenda, Charge, Errand, Office};
use crate::ids::{BucketId, BucketVersion, NodeId, ShardId, Slot, TransactionId};
use crate::protocol::outbox::{Outgoing, Peer};
use crate::wire::{Operation, Request, RosterQuery, Route};

pub enum Job {
    Request(Route, Request),
    Settle { from: Peer, id: TransactionId, participant: BucketId },
    Resolve { from: Peer, id: TransactionId, commit: bool, primary: BucketId },
    Roster { from: Peer, query: RosterQuery },
}

/// An answer that may leave once a majority has shown that it is true.
pub struct Response {
    pub outgoing: Outgoing,
    _charge: Charge,
}

impl Response {
    pub fn new(admission: &Admission, outgoing: Outgoing) -> Self {
        Self::answering(admission.charge(), outgoing)
    }

    pub fn answering(job: Charge, outgoing: Outgoing) -> Self {
        Self { _charge: job.resize(size_of_answer(&outgoing)), outgoing }
    }

    pub fn bytes(&self) -> usize {
        size_of_answer(&self.outgoing)
    }
}

fn size_of_answer(outgoing: &Outgoing) -> usize {
    if let Outgoing::Remote(_, message) = outgoing { message.size_hint() } else { 0 }
}

pub fn errand_of(request: &Request) -> Errand {
    Errand::Request { client: request.client, seq: request.seq }
}

pub struct InFlight {
    pub version: BucketVersion,
    pub acks: Vec<NodeId>,
    pub responses: Vec<Response>,
}

#[derive(Default)]
pub struct Work {
    /// These form the next write.
    pub queue: VecDeque<(Job, Charge)>,
    /// These wait for an intent, a lease, a turn or a hold to end.
    pub parked: Vec<(Job, Charge)>,
    pub in_flight: Option<InFlight>,
}

impl Work {
    /// Parked jobs go first, so that a stream of new intents cannot starve them.
    pub fn unpark(&mut self) {
        for job in self.parked.drain(..).rev() {
            self.queue.push_front(job);
        }
    }

    fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.parked.is_empty() && self.in_flight.is_none()
    }
}

pub struct Queues {
    shard: ShardId,
    /// The buckets that have anything to do.
    work: FxHashMap<Slot, Work>,
}

impl Queues {
    pub fn new(shard: ShardId) -> Self {
        Self { shard, work: FxHashMap::default() }
    }

    fn bucket(&self, slot: Slot) -> BucketId {
        BucketId { shard: self.shard, slot }
    }

    pub fn is_empty(&self) -> bool {
        self.work.is_empty()
    }

    pub fn is_busy(&self, slot: Slot) -> bool {
        self.work.contains_key(&slot)
    }

    pub fn may_write(&self, slot: Slot) -> bool {
        self.work.get(&slot).is_some_and(|work| work.in_flight.is_none())
    }

    pub fn version_in_flight(&self, slot: Slot) -> Option<BucketVersion> {
        Some(self.work.get(&slot)?.in_flight.as_ref()?.version)
    }

    /// The buckets with a write in flight.
    pub fn writing(&self) -> impl Iterator<Item = Slot> {
        self.work.iter().filter(|(_, work)| work.in_flight.is_some()).map(|(&slot, _)| slot)
    }

    /// Drops a job that is here already, or that there is no room for.
    pub fn admit(&mut self, office: &mut Office, slot: Slot, job: Job) {
        let (errand, bytes, ends_a_wait) = match job {
            Job::Request(_, ref request) => {
                let resolves = matches!(*request.operation, Operation::Resolve { .. });
                (errand_of(request), request.operation.size_hint(), resolves)
            }
            Job::Roster { ref from, query } => {
                (Errand::Roster { node: from.id, asked_at: query.asked_at }, 0, false)
            }
            Job::Settle { id, participant, .. } => (Errand::Settle { id, participant }, 0, true),
            Job::Resolve { id, .. } => {
                (Errand::Resolve { id, participant: self.bucket(slot) }, 0, true)
            }
        };
        if let Some(charge) = office.admission.admit(self.shard, errand, bytes, ends_a_wait) {
            self.wake(&mut office.agenda, slot).queue.push_back((job, charge));
        }
    }

    pub fn drop_requests(&mut self, agenda: &mut Agenda, routes: &FxHashSet<Route>) {
        let stays =
            |(job, _): &(Job, Charge)| !matches!(job, Job::Request(it, _) if routes.contains(it));
        for (&slot, work) in &mut self.work {
            work.queue.retain(stays);
            work.parked.retain(stays);
            agenda.wake(BucketId { shard: self.shard, slot });
        }
    }

    /// The bucket gets a look when the others next do.
    pub fn mark_busy(&mut self, slot: Slot) -> &mut Work {
        self.work.entry(slot).or_default()
    }

    pub fn wake(&mut self, agenda: &mut Agenda, slot: Slot) -> &mut Work {
        agenda.wake(self.bucket(slot));
        self.mark_busy(slot)
    }

    pub fn wake_all(&self, agenda: &mut Agenda) {
        self.work.keys().for_each(|&slot| agenda.wake(self.bucket(slot)));
    }

    pub fn unpark_all(&mut self, agenda: &mut Agenda) {
        self.work.values_mut().for_each(Work::unpark);
        self.wake_all(agenda);
    }

    /// Lends the bucket's work to a draft. [`Queues::put_back`] must follow.
    pub fn take(&mut self, slot: Slot) -> Option<Work> {
        self.work.remove(&slot)
    }

    pub fn put_back(&mut self, slot: Slot, work: Work) {
        if !work.is_idle() {
            self.work.insert(slot, work);
        }
    }

    /// Takes the write in flight if it has committed, which lets the next begin.
    pub fn end_write_if(
        &mut self,
        agenda: &mut Agenda,
        slot: Slot,
        is_committed: impl FnOnce(&mut InFlight) -> bool,
    ) -> Option<InFlight> {
        let work = self.work.get_mut(&slot)?;
        let write = work.in_flight.take_if(is_committed)?;
        // The control bucket's next change is no job, so it does not show here.
        if work.is_idle() && slot != Slot::Control {
            self.work.remove(&slot);
        } else {
            agenda.wake(self.bucket(slot));
        }
        Some(write)
    }

    /// The jobs that have not been done, and the answers of the writes in flight.
    pub fn into_waiting(self) -> (Vec<Job>, Vec<Response>) {
        let (mut jobs, mut responses) = (Vec::new(), Vec::new());
        for work in self.work.into_values() {
            jobs.extend(work.queue.into_iter().chain(work.parked).map(|(job, _)| job));
            responses.extend(work.in_flight.into_iter().flat_map(|write| write.responses));
        }
        (jobs, responses)
    }
}
