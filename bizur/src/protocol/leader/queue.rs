//! Requests waiting at a leader: one queue for each bucket.

use std::collections::VecDeque;

use super::Leader;
use super::admission::{Charge, Errand};
use crate::ids::{BucketId, BucketVersion, NodeId, Slot, TransactionId};
use crate::limits::{self, BLOB_BYTES, TRANSACTION_BYTES};
use crate::protocol::context::{Context, Outgoing, Peer};
use crate::wire::{Edit, Message, Operation, Outcome, Phase, Request, Route, Target};
use crate::{BlobId, Error, Result};

pub enum Job {
    Request(Route, Request),
    Settle { from: Peer, id: TransactionId, participant: BucketId },
    Resolve { from: Peer, id: TransactionId, commit: bool, primary: BucketId },
}

/// An answer that may leave once a majority has shown that it is true.
pub struct Response {
    pub outgoing: Outgoing,
    _charge: Charge,
}

impl Response {
    pub fn new(cx: &Context, outgoing: Outgoing) -> Self {
        Self::answering(cx.admission.charge(), outgoing)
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

fn errand_of(request: &Request) -> Errand {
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
    /// These wait for an intent, a lease or a turn to end.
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

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.parked.is_empty() && self.in_flight.is_none()
    }
}

impl Leader {
    pub fn handle_request(&mut self, cx: &mut Context, route: Route, request: Request) {
        if let Operation::Remind = *request.operation {
            if !cx.admission.has(errand_of(&request)) {
                cx.post(route, request.reply(Outcome::Resend));
            }
            return;
        }
        match validate(cx, &request) {
            Ok(()) => self.enqueue(cx, request.bucket.slot, Job::Request(route, request)),
            Err(error) => cx.post(route, request.reply(Outcome::Rejected(error.to_string()))),
        }
    }

    pub(super) fn enqueue(&mut self, cx: &mut Context, slot: Slot, job: Job) {
        let (errand, bytes, ends_a_wait) = match job {
            Job::Request(_, ref request) => {
                let resolves = matches!(*request.operation, Operation::Resolve { .. });
                (errand_of(request), request.operation.size_hint(), resolves)
            }
            Job::Settle { id, participant, .. } => (Errand::Settle { id, participant }, 0, true),
            Job::Resolve { id, .. } => {
                (Errand::Resolve { id, participant: self.bucket(slot) }, 0, true)
            }
        };
        if let Some(charge) = cx.admission.admit(self.shard, errand, bytes, ends_a_wait) {
            self.wake(cx, slot).queue.push_back((job, charge));
        }
    }

    pub(super) fn wake(&mut self, cx: &mut Context, slot: Slot) -> &mut Work {
        cx.woken.push_back(self.bucket(slot));
        self.work.entry(slot).or_default()
    }

    pub(super) fn wake_all(&mut self, cx: &mut Context) {
        cx.woken.extend(self.work.keys().map(|&slot| self.bucket(slot)));
    }

    /// Sends every waiting client off to find the next leader.
    pub fn resign(self, cx: &mut Context) {
        let mut responses: Vec<_> =
            self.confirming.into_iter().map(|(_, response)| response).collect();
        for work in self.work.into_values() {
            responses.extend(work.in_flight.into_iter().flat_map(|write| write.responses));
            for (job, _) in work.queue.into_iter().chain(work.parked) {
                if let Job::Request(route, request) = job {
                    cx.post(route, request.reply(Outcome::NotLeader));
                }
            }
        }
        for response in responses {
            if let Outgoing::Remote(route, Message::Reply(mut reply)) = response.outgoing {
                reply.outcome = Outcome::NotLeader;
                cx.post(route, Message::Reply(reply));
            }
        }
    }
}

/// Our client checks all this first. The keys here carry its one byte of key space.
pub fn validate(cx: &Context, request: &Request) -> Result<()> {
    let key = |key: &[u8]| limits::check("bytes in a key", key.len(), limits::KEY_BYTES + 1);
    let steps = |count| limits::check("steps in a request", count, limits::TRANSACTION_STEPS);
    let require =
        |holds, problem: &str| if holds { Ok(()) } else { Err(Error::Rejected(problem.into())) };
    let (operation, slot) = (&*request.operation, request.bucket.slot);
    let is_plan = matches!(operation, Operation::ChangePlan(_));
    require(is_plan == (slot == Slot::Control), "the request does not suit its bucket")?;
    match operation {
        Operation::Read { read, .. } | Operation::ReadInSession { read, .. } => {
            limits::check("prefixes in a link", read.link.prefixes.len(), limits::LINK_PREFIXES)?;
            steps(if let Target::Keys(keys) = &read.target { keys.len() } else { 0 })
        }
        Operation::Commit(commit) => {
            let most = if slot.holds_blobs() { BLOB_BYTES } else { TRANSACTION_BYTES };
            limits::check(
                "bytes in a request",
                operation.size_hint(),
                most + limits::TRANSACTION_STEPS,
            )?;
            steps(commit.conditions.len() + commit.edits.len())?;
            commit.conditions.iter().try_for_each(|(tested, _)| key(tested))?;
            require(
                !slot.holds_blobs() || matches!(commit.phase, Phase::Alone),
                "blobs have no transactions",
            )?;
            require(!slot.holds_blobs() || !commit.has_patches(), "blobs cannot be patched")?;
            commit.edits.iter().try_for_each(|(edited, edit)| {
                key(edited)?;
                if slot.holds_blobs() {
                    let name = BlobId::from_bytes(edited.clone()).map_or(0, |id| id.name().len());
                    limits::check("bytes in a blob's name", name, limits::BLOB_NAME_BYTES + 1)?;
                }
                limits::check("bytes in a value", edit.value_len(), limits::VALUE_BYTES)?;
                let is_its_blob = |(id, contents): (BlobId, &[u8])| {
                    id.matches(contents)
                        && BucketId::of_blob(&id, cx.map.shards()) == request.bucket
                };
                let blob = || BlobId::from_bytes(edited.clone()).zip(commit.payload.as_deref());
                let sound = !slot.holds_blobs()
                    || matches!(edit, Edit::Delete)
                    || blob().is_some_and(is_its_blob);
                require(sound, "the contents do not match the blob's id")
            })
        }
        _ => Ok(()),
    }
}
