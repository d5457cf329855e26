//! Hands a history to porcupine, and explains a failure.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use porcupine_rs::Operation;

use super::{Call, Model, Violation};

/// Calls shown before the one that cannot be explained.
const CONTEXT_CALLS: usize = 25;

#[derive(Clone, Debug)]
enum Step<M: Model> {
    Call {
        op: M::Op,
        outcome: Option<M::Outcome>,
        steps_left: Arc<AtomicU64>,
    },
    /// Follows every answered call. The unknown calls that are left then never took effect.
    End,
}

#[derive(Clone)]
struct Search<M>(PhantomData<M>);

impl<M: Model> porcupine_rs::Model for Search<M> {
    /// `None` after the end.
    type State = Option<Arc<M>>;
    type Op = Step<M>;
    type Metadata = ();

    fn init() -> Self::State {
        Some(Arc::default())
    }

    fn step(state: &Self::State, step: &Step<M>) -> (bool, Self::State) {
        let (Some(model), Step::Call { op, outcome, steps_left }) = (state, step) else {
            return (true, None);
        };
        let spend = |left: u64| left.checked_sub(1);
        if steps_left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, spend).is_err() {
            return (false, None);
        }
        match model.step(op, outcome.as_ref()) {
            // An unknown call that changes nothing may as well wait for the end: fewer branches.
            Some(next) if next == **model => (outcome.is_some(), state.clone()),
            Some(next) => (true, Some(Arc::new(next))),
            None => (false, None),
        }
    }
}

pub(super) fn linearize<M: Model>(calls: &[Call<M>], steps: u64) -> Result<(), Violation> {
    let steps_left = Arc::new(AtomicU64::new(steps));
    let operations = operations(calls, &steps_left);
    if porcupine_rs::check_operations(&operations) {
        return Ok(());
    }
    if steps_left.swap(steps, Ordering::Relaxed) == 0 {
        let unknown = calls.iter().filter(|call| call.ended.is_none()).count();
        return Err(Violation::GaveUp { steps, unknown });
    }
    let (_, info) = porcupine_rs::check_operations_info(&operations);
    let orders = info.partial_linearizations.into_iter().flatten();
    Err(Violation::NotLinearizable(explain(calls, orders)))
}

fn operations<M: Model>(
    calls: &[Call<M>],
    steps_left: &Arc<AtomicU64>,
) -> Vec<Operation<Search<M>>> {
    let operation = |call_time, return_time, op| Operation {
        client_id: None,
        call_time,
        return_time,
        op,
        metadata: None,
    };
    let recorded = calls.iter().map(|call| {
        let step = Step::Call {
            op: call.op.clone(),
            outcome: call.ended.as_ref().map(|(_, outcome)| outcome.clone()),
            steps_left: steps_left.clone(),
        };
        operation(call.began.order, return_order(call), step)
    });
    recorded.chain([operation(i64::MAX - 2, i64::MAX - 1, Step::End)]).collect()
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
