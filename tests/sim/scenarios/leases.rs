//! A cached read is never stale, and a client that is gone delays others once.

use bizur::Key;
use bizur::internals::{LEASE_TERM, Message, PeerMessage};
use bizurfs_sim::world::{Caller, Fate, Shape};

use crate::stage::*;

/// A client that has X = 1 in its cache, and another.
fn holder_and_writer(stage: &mut Stage) -> (Caller, Caller) {
    let (holder, writer) = (stage.leasing_client(), stage.client());
    stage.put(&writer, X, 1);
    eventually_cached(stage, &holder);
    (holder, writer)
}

fn eventually_cached(stage: &mut Stage, holder: &Caller) {
    for _ in 0..20 {
        let before = stage.now();
        stage.get(holder, X);
        if stage.now() == before {
            return;
        }
        stage.run_for(millis(10));
    }
    panic!("no read is answered from the cache");
}

/// The holder is cut off, so its read can only come from its cache, or wait.
fn assert_not_stale(stage: &mut Stage, holder: &Caller, expected: i64) {
    let read = stage.begin(holder, get(X));
    stage.run_for(millis(1));
    stage.mend_network();
    let outcome = stage.finish(&read).unwrap();
    stage.check();
    assert_eq!(value(outcome), Some(expected));
}

#[test]
fn a_write_waits_until_a_cut_off_holder_has_lost_its_lease() {
    play(Shape::default(), |stage| {
        let (holder, writer) = holder_and_writer(stage);
        stage.partition(&[holder.peer()]);
        stage.put(&writer, X, 2);
        assert_not_stale(stage, &holder, 2);
    });
}

#[test]
fn a_new_leader_waits_out_the_leases_of_the_old_one() {
    play(Shape::default(), |stage| {
        let ([leader, _, _], (holder, writer)) = (stage.roles(), holder_and_writer(stage));
        stage.partition(&[holder.peer()]);
        stage.crash(leader);
        stage.put(&writer, X, 2);
        assert_not_stale(stage, &holder, 2);
    });
}

#[test]
fn failover_does_not_wait_a_lease_term_while_the_holders_live() {
    play(Shape::default(), |stage| {
        let ([leader, _, _], (holder, writer)) = (stage.roles(), holder_and_writer(stage));
        let crashed_at = stage.now();
        stage.crash(leader);
        stage.put(&writer, X, 2);
        let stall = stage.now() - crashed_at;
        assert!(stall < millis(200), "the write stalled for {stall:?}");
        assert_eq!(stage.get(&holder, X), Some(2));
    });
}

#[test]
fn a_dead_holder_delays_writers_by_one_term_once() {
    play(Shape::default(), |stage| {
        let (holder, writer) = holder_and_writer(stage);
        stage.get(&holder, Y);
        stage.kill(&holder);
        let died_at = stage.now();
        for value in 2..10 {
            stage.put(&writer, [X, Y][value as usize % 2], value);
        }
        let stall = stage.now() - died_at;
        assert!(stall < LEASE_TERM + millis(100), "the writes took {stall:?}");
    });
}

/// A holder whose leader cannot tell whether it still leads. It would otherwise soon step down.
fn holder_of_an_unconfirmed_leader(stage: &mut Stage) -> Caller {
    let (holder, writer) = holder_and_writer(stage);
    stage.put(&writer, Y, 5);
    stage.doom(Fate::Drop, |_, _, message| {
        matches!(message, Message::Peer { message: PeerMessage::Confirm { .. }, .. })
    });
    holder
}

#[test]
fn a_read_in_a_session_needs_no_confirmation() {
    play(Shape::default(), |stage| {
        let holder = holder_of_an_unconfirmed_leader(stage);
        let read = stage.begin(&holder, get(Y));
        stage.run_for(millis(10));
        assert_eq!(read.take().map(|outcome| value(outcome.unwrap())), Some(Some(5)));
    });
}

#[test]
fn a_grant_that_nobody_has_confirmed_does_not_prolong_a_session() {
    play(Shape::default(), |stage| {
        let holder = holder_of_an_unconfirmed_leader(stage);
        stage.run_for(LEASE_TERM / 2);
        let key = Key::hashed("another");
        let bucket = key.bucket();
        stage.call(&holder, |client| async move { client.get(&key).await }).unwrap();
        let left = holder.client.fresh_for(bucket);
        assert!(!left.is_zero() && left <= LEASE_TERM / 2, "the lease has {left:?} left");
    });
}

#[test]
fn a_read_after_its_session_has_lapsed_waits_for_a_confirmation() {
    play(Shape::default(), |stage| {
        let holder = holder_of_an_unconfirmed_leader(stage);
        stage.run_for(LEASE_TERM + millis(10));
        let read = stage.begin(&holder, get(Y));
        stage.run_for(millis(100));
        assert!(!read.is_done(), "a leader that may be deposed has answered");
        stage.mend_network();
        assert_eq!(value(stage.finish(&read).unwrap()), Some(5));
    });
}
