//! Linearizability checkers, for simulated and for real clusters.
//!
//! Callers record what they asked and what they were told in a [`History`]. It passes if the calls
//! can be put in one order that respects real time and that a plain sequential [`Model`] accepts.

pub mod fs;
pub mod kv;
mod search;

use std::fmt::{self, Debug, Display};
use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;

/// The search is bounded in steps, not in seconds, so that a verdict is the same on any machine.
const BASE_STEPS: u64 = 3_000_000;
const STEPS_PER_CALL: u64 = 1_000;
/// Each call of unknown outcome doubles the orders to try, and so within this range the steps too.
const DOUBLING_UNKNOWN: Range<usize> = 8..12;

/// A sequential specification.
pub trait Model: Clone + Debug + Default + Eq + Hash + Send + Sync + 'static {
    type Op: Clone + Debug + Display + Send + Sync;
    type Outcome: Clone + Debug + Display + Send + Sync;

    /// The state after `op`, or `None` if `op` cannot end in `outcome` here.
    ///
    /// Without an outcome, the state after `op` has succeeded, or `None` if it cannot succeed.
    fn step(&self, op: &Self::Op, outcome: Option<&Self::Outcome>) -> Option<Self>;

    /// Whether a call that ended so has changed nothing, whatever the state was.
    fn only_reads(outcome: &Self::Outcome) -> bool;
}

/// A moment in a history. Only `order` is compared; `at` is for the reader.
#[derive(Clone, Copy)]
pub struct Moment {
    order: i64,
    at: Duration,
}

/// One recorded call.
#[derive(Clone)]
struct Call<M: Model> {
    caller: u32,
    op: M::Op,
    began: Moment,
    ended: Option<(Moment, M::Outcome)>,
}

impl<M: Model> Display for Call<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "caller {}: {} -> ", self.caller, self.op)?;
        match &self.ended {
            Some((end, outcome)) => write!(f, "{outcome} (at {:.6})", end.at.as_secs_f64()),
            None => write!(f, "unknown"),
        }
    }
}

/// Names a call that has begun.
#[derive(Clone, Copy, Debug)]
pub struct CallId(usize);

/// The calls of several concurrent callers. Clones share one record.
#[derive(Clone, Default)]
pub struct History<M: Model>(Arc<Mutex<Record<M>>>);

#[derive(Default)]
struct Record<M: Model> {
    calls: Vec<Option<Call<M>>>,
    moments: i64,
    snapshots: usize,
}

impl<M: Model> Record<M> {
    fn moment(&mut self, at: Duration) -> Moment {
        self.moments += 1;
        Moment { order: self.moments, at }
    }
}

impl<M: Model> History<M> {
    /// Records a call that is about to be made. Until it ends, its outcome is unknown: it may take
    /// effect at any later time, or never.
    pub fn begin(&self, caller: u32, at: Duration, op: M::Op) -> CallId {
        let mut record = self.0.lock();
        let began = record.moment(at);
        record.calls.push(Some(Call { caller, op, began, ended: None }));
        CallId(record.calls.len() - 1)
    }

    /// Records the answer to a call that has returned.
    pub fn end(&self, id: CallId, at: Duration, outcome: M::Outcome) {
        let mut record = self.0.lock();
        let ended = record.moment(at);
        let call = record.calls[id.0].as_mut().expect("a cancelled call cannot end");
        call.ended = Some((ended, outcome));
    }

    /// Forgets a call that told nothing and is said to have had no effect. If it had one, the calls
    /// that see it fail the check.
    pub fn cancel(&self, id: CallId) {
        self.0.lock().calls[id.0] = None;
    }

    /// Marks the present, for [`History::add_snapshot`].
    pub fn now(&self, at: Duration) -> Moment {
        self.0.lock().moment(at)
    }

    /// Records a read of everything at some instant in `span`. What a snapshot holds is learnt only
    /// afterwards, and one that nobody reads has no effect.
    pub fn add_snapshot(&self, caller: u32, span: Range<Moment>, op: M::Op, contents: M::Outcome) {
        let mut record = self.0.lock();
        let (began, ended) = (span.start, Some((span.end, contents)));
        record.calls.push(Some(Call { caller, op, began, ended }));
        record.snapshots += 1;
    }

    /// How many calls have been answered, and how many have not.
    fn tally(&self) -> Verdict {
        let record = self.0.lock();
        let calls = record.calls.iter().flatten();
        let unknown = calls.clone().filter(|call| call.ended.is_none()).count();
        Verdict { answered: calls.count() - unknown, unknown, snapshots: record.snapshots }
    }

    /// Passes a linearizable history that has at least `least_answered` answered calls.
    pub fn check(&self, least_answered: usize) -> Result<Verdict, Violation> {
        let verdict = self.tally();
        let calls = self.calls();
        let doublings = DOUBLING_UNKNOWN.filter(|&count| count < verdict.unknown).count();
        let steps = (BASE_STEPS << doublings) + STEPS_PER_CALL * calls.len() as u64;
        search::linearize(&calls, steps)?;
        if verdict.answered < least_answered {
            return Err(Violation::TooLittleTraffic { answered: verdict.answered, least_answered });
        }
        Ok(verdict)
    }

    /// Every call in words, with the time at which it began.
    pub fn lines(&self) -> Vec<(Duration, String)> {
        self.calls().iter().map(|call| (call.began.at, call.to_string())).collect()
    }

    fn calls(&self) -> Vec<Call<M>> {
        let mut calls = Vec::from_iter(self.0.lock().calls.iter().flatten().cloned());
        calls.sort_by_key(|call| call.began.order);
        calls
    }
}

/// What a history holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    pub answered: usize,
    pub unknown: usize,
    /// They are among the answered calls.
    pub snapshots: usize,
}

/// Why a history did not pass.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("not linearizable: {0}")]
    NotLinearizable(String),
    #[error(
        "the checker gave up after {steps} steps, with {unknown} unknown outcomes; so far {stuck}"
    )]
    GaveUp { steps: u64, unknown: usize, stuck: String },
    #[error("too little traffic: {answered} calls were answered, {least_answered} are needed")]
    TooLittleTraffic { answered: usize, least_answered: usize },
}

/// The time within the hour on a client's wall clock, for the reader of a history.
pub fn time_of(client: &bizur::Client) -> Duration {
    let time = client.runtime().wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
    Duration::new(time.as_secs() % 3600, time.subsec_nanos())
}

/// Writes `items` with commas between them.
fn listed<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// A call, and its outcome if that is known.
#[cfg(test)]
type Exchange<M> = (<M as Model>::Op, Option<<M as Model>::Outcome>);

/// Whether these calls pass when each begins after the one before has returned.
#[cfg(test)]
fn passes_in_order<M: Model>(calls: &[Exchange<M>]) -> bool {
    let history = History::<M>::default();
    history.add_in_order(calls);
    history.check(0).is_ok()
}

/// Whether a snapshot passes that was taken after `before`, throughout `during`, and read only after
/// `later`.
#[cfg(test)]
fn snapshot_passes<M: Model>(
    [before, during, later]: [&[Exchange<M>]; 3],
    (op, contents): (M::Op, M::Outcome),
) -> bool {
    let history = History::<M>::default();
    history.add_in_order(before);
    let began = history.now(Duration::ZERO);
    history.add_in_order(during);
    let span = began..history.now(Duration::ZERO);
    history.add_in_order(later);
    history.add_snapshot(1, span, op, contents);
    history.check(0).is_ok()
}

#[cfg(test)]
impl<M: Model> History<M> {
    fn add_in_order(&self, calls: &[Exchange<M>]) {
        for (op, outcome) in calls {
            let id = self.begin(0, Duration::ZERO, op.clone());
            if let Some(outcome) = outcome {
                self.end(id, Duration::ZERO, outcome.clone());
            }
        }
    }
}
