//! Requests to shard leaders: sent again until answered, and after the shard when its leader changes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use super::routing::Routing;
use super::wave::{Departure, Wave};
use super::{Client, ClientState};
use crate::ids::{Ballot, BucketId, ClientId, ShardId, Slot};
use crate::timers::{CALL_STALL, WAVE_DELAY};
use crate::wire::{FAR_FUTURE, Message, Operation, Outcome, Reply, Request};
use crate::{ClientStats, Error, Result};

/// QUIC resends by itself, so this only covers broken connections and full queues. A leader gets a
/// reminder in the place of a second copy, unless it is too old for that.
const RESEND: Duration = Duration::from_millis(200);
const RESEND_LARGE: Duration = Duration::from_secs(2);
const LARGE_BYTES: usize = 64 << 10;

pub struct Calls {
    client: ClientId,
    timeout: Duration,
    last_seq: u64,
    /// How far the wall clock is behind other clients' numbers.
    lag_micros: u64,
    /// The most that the clock may make of a number: see [`FAR_FUTURE`].
    ceiling: u64,
    last_call_at: Duration,
    pending: FxHashMap<u64, PendingCall>,
    /// Unanswered commits, by shard and sequence number.
    commits: BTreeMap<(ShardId, u64), Slot>,
    /// For each shard, the last commit that was given up unanswered.
    abandoned: FxHashMap<ShardId, u64>,
    /// Of reads and of changes, so that no read waits for a sync.
    waves: [Wave; 2],
    pub stats: ClientStats,
}

struct PendingCall {
    bucket: BucketId,
    operation: Arc<Operation>,
    began_at: Duration,
    attempt: Option<CallAttempt>,
    outcome: oneshot::Sender<Result<Outcome>>,
}

impl PendingCall {
    /// Its place in `waves`. Blobs have none: they fill their packets, and take long.
    fn kind_of_wave(&self) -> Option<usize> {
        let changes = matches!(*self.operation, Operation::Commit(_) | Operation::Resolve { .. });
        (!self.bucket.slot.holds_blobs()).then_some(changes.into())
    }
}

#[derive(Clone, Copy)]
struct CallAttempt {
    ballot: Ballot,
    carried_over: bool,
    sent_at: Duration,
    patience: Duration,
    turned_away: bool,
    /// Since the request itself was last sent.
    is_reminded: bool,
}

impl Calls {
    pub fn new(client: ClientId, timeout: Duration, is_guest: bool) -> Self {
        Self {
            client,
            timeout,
            last_seq: 0,
            lag_micros: 0,
            ceiling: if is_guest { FAR_FUTURE } else { u64::MAX },
            last_call_at: Duration::ZERO,
            pending: FxHashMap::default(),
            commits: BTreeMap::new(),
            abandoned: FxHashMap::default(),
            waves: Default::default(),
            stats: ClientStats::default(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn was_busy(&self, routing: &Routing) -> bool {
        !self.is_idle() || routing.since(self.last_call_at) < CALL_STALL
    }

    /// A number above `floor` and all earlier ones.
    pub fn next_seq(&mut self, floor: u64) -> u64 {
        self.last_seq = self.last_seq.max(floor).saturating_add(1);
        self.last_seq
    }

    /// The same, and level with the numbers of other clients at this time.
    pub fn next_seq_at(&mut self, wall_micros: u64, floor: u64) -> u64 {
        self.next_seq(wall_micros.saturating_add(self.lag_micros).min(self.ceiling).max(floor))
    }

    pub fn skip_to(&mut self, newest_seq: u64, wall_micros: u64) {
        self.lag_micros = self.lag_micros.max(newest_seq.saturating_sub(wall_micros));
        self.ceiling = self.ceiling.max(newest_seq);
    }

    /// The first unanswered commit that `counts`, or the next number if there is none.
    fn floor(&self, shard: ShardId, counts: impl Fn(Slot) -> bool) -> u64 {
        let mut commits = self.commits.range((shard, 0)..=(shard, u64::MAX));
        commits.find(|(_, slot)| counts(**slot)).map_or(self.last_seq, |((_, seq), _)| *seq)
    }

    /// Tells leaders that this client's receipts may go, unless an attempt may still be on its way
    /// to one that knows nothing of it.
    pub fn finished(&self) -> Option<Message> {
        let is_settled = self.commits.is_empty() && self.abandoned.is_empty();
        (is_settled && self.stats.durable_rounds > 0).then_some(Message::Finished {
            client: self.client,
            floor: self.last_seq.saturating_add(1),
        })
    }

    /// An abandoned commit could still apply behind the cache's back, until a request's floor
    /// voids it.
    pub fn may_lease(&self, shard: ShardId) -> bool {
        let first = self.commits.range((shard, 0)..=(shard, u64::MAX)).next();
        first
            .zip(self.abandoned.get(&shard))
            .is_none_or(|(((_, first), _), abandoned)| first > abandoned)
    }

    /// Sends the request, or only a reminder if `may_remind` and that will do.
    fn send(&mut self, routing: &mut Routing, seq: u64, may_remind: bool) {
        let Some(&PendingCall { bucket, .. }) = self.pending.get(&seq) else { return };
        let Some((ballot, leader)) = routing.leader(bucket.shard) else {
            return routing.probe(bucket.shard);
        };
        let shard_floor = self.floor(bucket.shard, |_| true);
        let bucket_floor = self.floor(bucket.shard, |slot| slot == bucket.slot);
        let Some(call) = self.pending.get_mut(&seq) else { return };
        let carried_over =
            call.attempt.is_some_and(|last| last.carried_over || last.ballot != *ballot);
        let last = call.attempt.filter(|last| last.ballot == *ballot);
        let knows_reminders = routing.is_current(leader);
        let is_reminded = may_remind && knows_reminders && last.is_some();
        let patience = match last {
            _ if !knows_reminders && call.operation.size_hint() > LARGE_BYTES => RESEND_LARGE,
            Some(last) if may_remind => (2 * last.patience).min(RESEND_LARGE),
            Some(last) => last.patience,
            None => RESEND + 2 * routing.round_trip(leader),
        };
        self.stats.retries += u64::from(call.attempt.is_some() && !is_reminded);
        call.attempt = Some(CallAttempt {
            ballot: *ballot,
            carried_over,
            sent_at: routing.awake,
            patience,
            turned_away: false,
            is_reminded,
        });
        let request = Request {
            cluster: routing.map.cluster,
            client: self.client,
            seq,
            bucket,
            ballot: *ballot,
            carried_over,
            shard_floor,
            bucket_floor,
            operation: if is_reminded {
                Arc::new(Operation::Remind)
            } else {
                call.operation.clone()
            },
            is_of_version_1: false,
        };
        routing.send(leader, Message::Request(request));
    }

    fn send_each(&mut self, routing: &mut Routing, due: impl Fn(&Routing, &PendingCall) -> bool) {
        let mut seqs: Vec<_> = self
            .pending
            .iter()
            .filter(|(_, call)| due(routing, call))
            .map(|(seq, _)| *seq)
            .collect();
        seqs.sort_unstable();
        seqs.into_iter().for_each(|seq| self.send(routing, seq, true));
    }

    pub fn follow_leaders(&mut self, routing: &mut Routing) {
        self.send_each(routing, |routing, call| {
            routing.leader(call.bucket.shard).map(|(ballot, _)| *ballot)
                > call.attempt.map(|attempt| attempt.ballot)
        });
    }

    pub fn handle_reply(&mut self, routing: &mut Routing, reply: Reply) {
        // An earlier attempt's refusal says nothing of the latest, which may yet apply.
        let attempt = self
            .pending
            .get_mut(&reply.seq)
            .and_then(|call| Some((call.bucket, call.attempt.as_mut()?)));
        let Some((bucket, attempt)) = attempt.filter(|(_, attempt)| attempt.ballot == reply.ballot)
        else {
            return;
        };
        if let Outcome::NotLeader = reply.outcome {
            attempt.turned_away = true;
            routing.probe(bucket.shard);
        } else if let Outcome::Resend = reply.outcome {
            if attempt.is_reminded {
                self.send(routing, reply.seq, false);
            }
        } else if let Some(call) = self.pending.remove(&reply.seq) {
            self.commits.remove(&(bucket.shard, reply.seq));
            let kind = call.kind_of_wave();
            let _ = call.outcome.send(Ok(reply.outcome));
            if let Some(kind) = kind {
                self.waves[kind].note_ended(reply.seq);
                self.send_next_wave_if(routing, kind, Wave::is_back);
            }
        }
    }

    /// Sends a new call, now or with the next wave. Returns the wave to set a timer for, if any.
    fn depart(&mut self, routing: &mut Routing, seq: u64) -> Option<(usize, u64)> {
        if let Some(kind) = self.pending.get(&seq)?.kind_of_wave() {
            // Calls that were given up have no reply to show it.
            self.send_next_wave_if(routing, kind, Wave::is_back);
            if let Departure::Later { is_first } = self.waves[kind].admit(seq) {
                return is_first.then(|| (kind, self.waves[kind].id()));
            }
        }
        self.send(routing, seq, false);
        None
    }

    fn send_next_wave_if(
        &mut self,
        routing: &mut Routing,
        kind: usize,
        is_due: impl Fn(&Wave) -> bool,
    ) {
        if !is_due(&self.waves[kind]) {
            return;
        }
        for seq in self.waves[kind].begin_next() {
            // News of a leader may have sent it already.
            if self.pending.get(&seq).is_some_and(|call| call.attempt.is_none()) {
                self.send(routing, seq, false);
            }
        }
    }

    pub fn abandon_all(&mut self, why: &Error) {
        let mut seqs = Vec::from_iter(self.pending.keys().copied());
        seqs.sort_unstable();
        seqs.into_iter().for_each(|seq| self.abandon(seq, why.clone()));
    }

    fn abandon(&mut self, seq: u64, why: Error) {
        let Some(call) = self.pending.remove(&seq) else { return };
        if self.commits.remove(&(call.bucket.shard, seq)).is_some() {
            let last = self.abandoned.entry(call.bucket.shard).or_default();
            *last = seq.max(*last);
        }
        if let Some(kind) = call.kind_of_wave() {
            self.waves[kind].note_ended(seq);
        }
        let changes = call.operation.must_not_repeat();
        let error = if changes && call.attempt.is_some() { Error::Unknown } else { why };
        let _ = call.outcome.send(Err(error));
    }

    pub fn tick(&mut self, routing: &mut Routing) {
        let (mut expired, mut stalled) = (Vec::new(), BTreeSet::new());
        for (&seq, call) in &self.pending {
            let age = routing.since(call.began_at);
            let is_held = || self.waves.iter().any(|wave| wave.holds(seq));
            if age >= self.timeout {
                expired.push(seq);
            } else if age >= CALL_STALL + 2 * routing.round_trip_in(call.bucket.shard)
                || call.attempt.map_or_else(|| !is_held(), |attempt| attempt.turned_away)
            {
                stalled.insert(call.bucket.shard);
            }
        }
        expired.into_iter().for_each(|seq| self.abandon(seq, Error::Unavailable));
        stalled.into_iter().for_each(|shard| routing.probe(shard));
        self.send_each(routing, |routing, call| {
            call.attempt.is_some_and(|attempt| routing.since(attempt.sent_at) >= attempt.patience)
        });
    }
}

/// A request that is under way. Dropping it gives the request up.
pub struct Call {
    client: Client,
    seq: u64,
    answered: bool,
    outcome: oneshot::Receiver<Result<Outcome>>,
}

impl Call {
    pub async fn outcome(mut self) -> Result<Outcome> {
        let outcome = (&mut self.outcome).await;
        self.answered = true;
        outcome.unwrap_or(Err(Error::Unknown))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if !self.answered {
            self.client.0.lock().calls.abandon(self.seq, Error::Unavailable);
        }
    }
}

impl Client {
    /// Does not wait to be polled, so that the request is ahead of the caller's next change.
    pub(super) fn start(&self, bucket: BucketId, operation: Operation, awaited: bool) -> Call {
        let (sender, outcome) = oneshot::channel();
        let ClientState { routing, calls, .. } = &mut *self.0.lock();
        let seq = calls.next_seq_at(self.0.wall_micros(), 0);
        if operation.must_not_repeat() {
            calls.commits.insert((bucket.shard, seq), bucket.slot);
        }
        calls.stats.requests += u64::from(awaited);
        calls.last_call_at = routing.awake;
        let operation = Arc::new(operation);
        calls.pending.insert(
            seq,
            PendingCall {
                bucket,
                operation,
                began_at: routing.awake,
                attempt: None,
                outcome: sender,
            },
        );
        match self.0.require_unbarred() {
            Ok(()) => calls.depart(routing, seq).into_iter().for_each(|wave| self.end_soon(wave)),
            Err(barred) => calls.abandon(seq, barred),
        }
        Call { client: self.clone(), seq, answered: false, outcome }
    }

    /// So that a slow bucket or a dead node holds up no other for long.
    fn end_soon(&self, (kind, id): (usize, u64)) {
        let client = self.clone();
        self.0.runtime.spawn(Box::pin(async move {
            client.0.runtime.sleep(WAVE_DELAY).await;
            let ClientState { routing, calls, .. } = &mut *client.0.lock();
            calls.send_next_wave_if(routing, kind, |wave| wave.id() == id);
        }));
    }

    pub(super) async fn call(&self, bucket: BucketId, operation: Operation) -> Result<Outcome> {
        let _slot = self.0.request_slots.acquire().await;
        // So that the request never waits for its own client's intent.
        self.clear_now(|uncleared| *uncleared == bucket);
        self.start(bucket, operation, true).outcome().await
    }
}

/// The error for an outcome other than the one hoped for.
pub fn failure(outcome: Outcome) -> Error {
    match outcome {
        Outcome::Refused { condition } => Error::Refused { condition },
        Outcome::NoSpace => Error::NoSpace,
        Outcome::NotACounter => Error::NotACounter,
        Outcome::Rejected(reason) => Error::Rejected(reason),
        Outcome::CutGone => Error::NoSuchSnapshot,
        Outcome::Conflict | Outcome::Aborted { .. } => Error::Unavailable,
        _ => Error::Unknown,
    }
}
