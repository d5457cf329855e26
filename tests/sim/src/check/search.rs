//! Hands a history to porcupine, and explains a failure.

use std::fmt::{self, Debug, Write};
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use porcupine_rs::Operation;

use super::{Call, Model, Violation};

/// Calls shown before the one that cannot be explained.
const CONTEXT_CALLS: usize = 25;
/// Unknown calls multiply the orders for as long as they may take effect, though most do so soon or
/// never. So an order is first sought in which each does before this many later calls have begun.
const HORIZONS: [usize; 2] = [32, 256];
/// Many that are open together can be put in countless orders, though few take effect together. So
/// an order is also sought in which at most this many do between two reads.
const BURST: usize = 2;
/// Every scope gets a few steps before any gets more, for one may need gigabytes where the next needs little.
const SHARES_OF_STEPS: [u64; 4] = [512, 64, 8, 1];

/// Narrows a search. An order that is found within it is an order all the same.
#[derive(Clone, Copy)]
struct Scope {
    horizon: usize,
    burst: usize,
}

/// What all steps of one search share.
struct Task<M: Model> {
    /// In the order in which they began.
    calls: Vec<Call<M>>,
    scope: Scope,
    steps_left: AtomicU64,
    /// The latest call that any order has had to place next: where the search is stuck.
    frontier: Mutex<Option<usize>>,
}

#[derive(Clone)]
struct Step<M: Model> {
    task: Arc<Task<M>>,
    /// One past the last call is the end. It follows every answered call, and the unknown calls
    /// that are left then never took effect.
    index: usize,
}

/// The model after some calls. Porcupine knows which; the rest is kept here to prune its search.
#[derive(Clone, Debug, Default)]
struct Position<M> {
    model: Arc<M>,
    /// The calls that may come next, and the first that began too late for that.
    open: Vec<usize>,
    unopened: usize,
    /// A read that fits now. Putting it off gains nothing, so nothing else is tried.
    forced: Option<usize>,
    /// Unknown calls that have taken effect since the last read.
    burst: usize,
}

impl<M: Model> Position<M> {
    fn after(&self, index: usize, model: Arc<M>, calls: &[Call<M>]) -> Position<M> {
        let mut open = self.open.clone();
        open.retain(|&other| other != index);
        let mut unopened = self.unopened;
        while let Some(call) = calls.get(unopened)
            && open.iter().all(|&other| call.began.order < return_order(&calls[other]))
        {
            open.extend((unopened != index).then_some(unopened));
            unopened += 1;
        }
        let forced = open.iter().copied().find(|&other| {
            let Call { op, ended: Some((_, outcome)), .. } = &calls[other] else { return false };
            M::only_reads(outcome) && model.step(op, Some(outcome)).as_ref() == Some(&model)
        });
        let burst = match &calls[index].ended {
            None => self.burst + 1,
            Some((_, outcome)) if M::only_reads(outcome) => 0,
            Some(_) => self.burst,
        };
        Position { model, open, unopened, forced, burst }
    }
}

impl<M: Model> PartialEq for Position<M> {
    fn eq(&self, other: &Self) -> bool {
        self.model == other.model
    }
}

impl<M: Model> Eq for Position<M> {}

impl<M: Model> Hash for Position<M> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.model.hash(state);
    }
}

impl<M: Model> Debug for Step<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "call {}", self.index)
    }
}

#[derive(Clone)]
struct Search<M>(PhantomData<M>);

impl<M: Model> porcupine_rs::Model for Search<M> {
    /// `None` after the end.
    type State = Option<Arc<Position<M>>>;
    type Op = Step<M>;
    type Metadata = ();

    fn init() -> Self::State {
        Some(Arc::default())
    }

    fn step(state: &Self::State, step: &Step<M>) -> (bool, Self::State) {
        let Task { calls, scope, steps_left, frontier } = &*step.task;
        let (Some(position), Some(call)) = (state, calls.get(step.index)) else {
            return (true, None);
        };
        let spend = |left: u64| left.checked_sub(1);
        let is_overdue = position.unopened.saturating_sub(step.index) > scope.horizon;
        if (call.ended.is_none() && (is_overdue || position.burst >= scope.burst))
            || position.forced.is_some_and(|forced| forced != step.index)
            || steps_left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend).is_err()
        {
            return (false, None);
        }
        let outcome = call.ended.as_ref().map(|(_, outcome)| outcome);
        let model = match position.model.step(&call.op, outcome) {
            Some(next) if next != *position.model => Arc::new(next),
            // An unknown call that changes nothing may as well wait for the end.
            Some(_) if outcome.is_some() => position.model.clone(),
            _ => return (false, None),
        };
        let next = position.after(step.index, model, calls);
        let return_of = |&index: &usize| return_order(&calls[index]);
        let due = next.open.iter().copied().min_by_key(return_of);
        let frontier = &mut *frontier.lock();
        *frontier = frontier.iter().copied().chain(due).max_by_key(return_of);
        (true, Some(Arc::new(next)))
    }
}

pub(super) fn linearize<M: Model>(calls: &[Call<M>], steps: u64) -> Result<(), Violation> {
    let oldest_unknown = calls.iter().position(|call| call.ended.is_none());
    let binds = |horizon: &usize| oldest_unknown.is_some_and(|index| index + horizon < calls.len());
    let whole = Scope { horizon: usize::MAX, burst: usize::MAX };
    let soon = HORIZONS.into_iter().filter(binds).map(|horizon| Scope { horizon, ..whole });
    let are_many = calls.iter().filter(|call| call.ended.is_none()).count() > 2 * BURST;
    let few = are_many.then_some(Scope { burst: BURST, ..whole });
    let mut narrow = Vec::from_iter(few.into_iter().chain(soon));
    for share in SHARES_OF_STEPS {
        for scope in std::mem::take(&mut narrow) {
            match search(calls, steps / share, scope) {
                Ok(()) => return Ok(()),
                Err(Violation::GaveUp { .. }) => narrow.push(scope),
                Err(_) => {}
            }
        }
        match search(calls, steps / share, whole) {
            Err(Violation::GaveUp { .. }) if share > 1 => {}
            verdict => return verdict,
        }
    }
    unreachable!("the last share is all steps")
}

fn search<M: Model>(calls: &[Call<M>], steps: u64, scope: Scope) -> Result<(), Violation> {
    let first_due = (0..calls.len()).min_by_key(|&index| return_order(&calls[index]));
    let (steps_left, frontier) = (AtomicU64::new(steps), Mutex::new(first_due));
    let task = Arc::new(Task { calls: calls.to_vec(), scope, steps_left, frontier });
    let spans = calls.iter().map(|call| (call.began.order, return_order(call)));
    let operation = |(index, (call_time, return_time))| Operation::<Search<M>> {
        client_id: None,
        call_time,
        return_time,
        op: Step { task: task.clone(), index },
        metadata: None,
    };
    let operations: Vec<_> =
        spans.chain([(i64::MAX - 2, i64::MAX - 1)]).enumerate().map(operation).collect();
    if porcupine_rs::check_operations(&operations) {
        return Ok(());
    }
    let stuck = explain(calls, task.frontier.lock().expect("an empty history passes"));
    if task.steps_left.load(Ordering::Relaxed) > 0 {
        return Err(Violation::NotLinearizable(stuck));
    }
    let unknown = calls.iter().filter(|call| call.ended.is_none()).count();
    Err(Violation::GaveUp { steps, unknown, stuck })
}

fn return_order<M: Model>(call: &Call<M>) -> i64 {
    call.ended.as_ref().map_or(i64::MAX, |(end, _)| end.order)
}

/// Names the call at which the search is stuck, and shows what led up to it.
fn explain<M: Model>(calls: &[Call<M>], culprit: usize) -> String {
    let mut text = format!("no order explains\n  {}\namong", calls[culprit]);
    for (index, call) in calls.iter().enumerate() {
        let near =
            index + CONTEXT_CALLS >= culprit || return_order(call) > calls[culprit].began.order;
        if near && call.began.order < return_order(&calls[culprit]) {
            let _ = write!(text, "\n  {:10.6} {call}", call.began.at.as_secs_f64());
        }
    }
    text
}
