//! Hands a history to porcupine, and explains a failure.

use std::collections::BTreeSet;
use std::fmt::{self, Debug, Write};
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use porcupine_rs::Operation;

use super::{Call, Model, Violation};

/// Calls shown before the one that cannot be explained.
const CONTEXT_CALLS: usize = 25;

/// What all steps of one search share.
struct Task<M: Model> {
    /// In the order in which they began.
    calls: Vec<Call<M>>,
    steps_left: AtomicU64,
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
        Position { model, open, unopened, forced }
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
        let Task { calls, steps_left } = &*step.task;
        let (Some(position), Some(call)) = (state, calls.get(step.index)) else {
            return (true, None);
        };
        let spend = |left: u64| left.checked_sub(1);
        if position.forced.is_some_and(|forced| forced != step.index)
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
        (true, Some(Arc::new(position.after(step.index, model, calls))))
    }
}

pub(super) fn linearize<M: Model>(calls: &[Call<M>], steps: u64) -> Result<(), Violation> {
    let task = Arc::new(Task { calls: calls.to_vec(), steps_left: AtomicU64::new(steps) });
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
    if task.steps_left.swap(steps, Ordering::Relaxed) == 0 {
        let unknown = calls.iter().filter(|call| call.ended.is_none()).count();
        return Err(Violation::GaveUp { steps, unknown });
    }
    let (_, info) = porcupine_rs::check_operations_info(&operations);
    let orders = info.partial_linearizations.into_iter().flatten();
    Err(Violation::NotLinearizable(explain(calls, orders)))
}

fn return_order<M: Model>(call: &Call<M>) -> i64 {
    call.ended.as_ref().map_or(i64::MAX, |(end, _)| end.order)
}

/// Names the call at which the order that got furthest is stuck, and shows what led up to it.
fn explain<M: Model>(calls: &[Call<M>], orders: impl Iterator<Item = Vec<usize>>) -> String {
    let stuck_at = |order: Vec<usize>| {
        let placed: BTreeSet<usize> = order.into_iter().collect();
        let left = (0..calls.len()).filter(|index| !placed.contains(index));
        left.min_by_key(|&index| return_order(&calls[index]))
    };
    let stuck = orders.chain([Vec::new()]).filter_map(stuck_at);
    let culprit = stuck.max_by_key(|&index| return_order(&calls[index]));
    let culprit = culprit.expect("some call is left over");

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
