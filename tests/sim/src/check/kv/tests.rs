use std::time::Duration;

use super::*;
use crate::check::{History, Violation};

const X: Slot = Slot { bucket: 0, index: 0 };
const BESIDE_X: Slot = Slot { bucket: 0, index: 1 };
const Y: Slot = Slot { bucket: 1, index: 0 };

fn commit(conditions: &[Condition], changes: &[Change]) -> Op {
    Op::Commit { conditions: conditions.to_vec(), changes: changes.to_vec(), primary: None }
}

fn seen(slot: Slot, value: i64, version: u64) -> Seen {
    Seen { slot, value, version }
}

fn put(slot: Slot, value: i64, version: u64) -> (Op, Option<Outcome>) {
    let written = Outcome::Committed(vec![seen(slot, value, version)]);
    (commit(&[], &[Change::Put(slot, value)]), Some(written))
}

fn get(slot: Slot, found: Option<(i64, u64)>) -> (Op, Option<Outcome>) {
    let records = found.map(|(value, version)| seen(slot, value, version));
    (Op::Get(vec![slot]), Some(Outcome::Found(records.into_iter().collect())))
}

fn passes(calls: &[(Op, Option<Outcome>)]) -> bool {
    crate::check::passes_in_order::<SortedMap>(calls)
}

#[test]
fn a_stale_read_fails() {
    assert!(passes(&[put(X, 1, 1), put(X, 2, 2), get(X, Some((2, 2)))]));
    assert!(!passes(&[put(X, 1, 1), put(X, 2, 2), get(X, Some((1, 1)))]));
}

#[test]
fn an_unknown_write_may_apply_late_or_never_but_cannot_vanish() {
    let unknown = (commit(&[], &[Change::Put(X, 7)]), None);
    assert!(passes(&[unknown.clone(), get(X, None)]));
    assert!(passes(&[unknown.clone(), get(X, None), get(X, Some((7, 1)))]));
    assert!(!passes(&[unknown, get(X, Some((7, 1))), get(X, None)]));
}

#[test]
fn half_a_transaction_fails() {
    let both = (commit(&[], &[Change::Put(X, 1), Change::Put(Y, 1)]), None);
    assert!(passes(&[both.clone(), get(X, None), get(Y, Some((1, 1)))]));
    assert!(!passes(&[both, get(X, Some((1, 1))), get(Y, None)]));
}

#[test]
fn an_add_that_applies_twice_fails() {
    let add = (commit(&[], &[Change::Add(X, 1)]), None);
    assert!(passes(&[add.clone(), get(X, Some((1, 1)))]));
    assert!(!passes(&[add, get(X, Some((2, 2)))]));
}

#[test]
fn a_false_refusal_fails() {
    let create = commit(&[Condition::ShelfEmpty(X)], &[Change::Put(X, 1)]);
    let refused = (create, Some(Outcome::Refused(0)));
    assert!(passes(&[put(BESIDE_X, 1, 1), refused.clone()]));
    assert!(!passes(&[put(Y, 1, 1), refused]));
}

#[test]
fn a_version_that_repeats_after_a_delete_fails() {
    let delete = (commit(&[], &[Change::Delete(X)]), Some(Outcome::Committed(Vec::new())));
    assert!(passes(&[put(X, 1, 1), delete.clone(), put(X, 2, 3)]));
    assert!(!passes(&[put(X, 1, 1), delete, put(X, 2, 1)]));
}

#[test]
fn a_scan_that_skips_a_key_fails() {
    let scan = |records: &[Seen]| (Op::Scan(X), Some(Outcome::Found(records.to_vec())));
    let (first, second) = (seen(X, 1, 1), seen(BESIDE_X, 2, 2));
    assert!(passes(&[put(X, 1, 1), put(BESIDE_X, 2, 2), scan(&[first, second])]));
    assert!(!passes(&[put(X, 1, 1), put(BESIDE_X, 2, 2), scan(&[first])]));
}

#[test]
fn too_little_traffic_fails() {
    let verdict = History::<SortedMap>::default().check(1);
    assert_eq!(verdict, Err(Violation::TooLittleTraffic { answered: 0, least_answered: 1 }));
}

#[test]
fn a_search_that_runs_out_of_steps_fails() {
    let history = History::<SortedMap>::default();
    for index in 0..40 {
        history.begin(0, Duration::ZERO, commit(&[], &[Change::Put(Slot { bucket: 2, index }, 1)]));
    }
    let (op, outcome) = get(X, Some((1, 1)));
    history.end(history.begin(0, Duration::ZERO, op), Duration::ZERO, outcome.unwrap());
    let verdict = crate::check::search::linearize(&history.calls(), 10_000);
    let Err(Violation::GaveUp { steps: 10_000, unknown: 40, stuck }) = verdict else {
        panic!("{verdict:?}");
    };
    assert!(stuck.starts_with("no order explains\n  caller 0: get"), "{stuck}");
}

/// Whether it may hold `records`, if it is taken after the first calls and while the second are made.
fn snapshot_may_hold(calls: [&[(Op, Option<Outcome>)]; 3], records: &[Seen]) -> bool {
    let snapshot = (Op::Snapshot("s".into()), Outcome::Found(records.to_vec()));
    crate::check::snapshot_passes::<SortedMap>(calls, snapshot)
}

#[test]
fn a_snapshot_with_the_second_write_and_without_the_first_fails() {
    let may_hold = |records| snapshot_may_hold([&[], &[put(X, 1, 1), put(Y, 2, 1)], &[]], records);
    let (a, b) = (seen(X, 1, 1), seen(Y, 2, 1));
    let [none, first, both, second] = [vec![], vec![a], vec![a, b], vec![b]];
    assert!(may_hold(&none) && may_hold(&first) && may_hold(&both));
    assert!(!may_hold(&second));
}

#[test]
fn a_snapshot_with_half_a_transaction_fails() {
    let both = [(commit(&[], &[Change::Put(X, 1), Change::Put(Y, 1)]), None)];
    assert!(snapshot_may_hold([&[], &both, &[]], &[seen(X, 1, 1), seen(Y, 1, 1)]));
    assert!(!snapshot_may_hold([&[], &both, &[]], &[seen(X, 1, 1)]));
}

#[test]
fn a_snapshot_of_an_instant_outside_its_call_fails_however_late_it_is_read() {
    let calls = [&[put(X, 1, 1), put(X, 2, 2)][..], &[], &[put(X, 3, 3)]];
    assert!(snapshot_may_hold(calls, &[seen(X, 2, 2)]));
    assert!(!snapshot_may_hold(calls, &[seen(X, 1, 1)]));
    assert!(!snapshot_may_hold(calls, &[seen(X, 3, 3)]));
}
