//! Each way in which the paper's pseudocode is unsafe as printed, forced by a scripted network.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bizur::internals::{BucketMessage, Message, PeerMessage, ShardMessage, Slot};
use bizurfs_sim::check::kv::{Change, Condition, Outcome};
use bizurfs_sim::world::Peer::Node;
use bizurfs_sim::world::{Caller, Fate, Shape};

use crate::stage::*;

#[test]
fn a_delayed_older_write_does_not_replace_a_newer_one() {
    play(Shape::default(), |stage| {
        let ([leader, late, other], client) = (stage.roles(), stage.client());
        stage.doom_first(1, Fate::Hold, move |_, to, message| {
            to == Node(late) && is_replica_write(message)
        });
        stage.put(&client, X, 1);
        stage.run_for(millis(500));
        stage.cut(Node(leader), Node(other));
        stage.put(&client, X, 2);
        stage.await_held(1);
        stage.crash(leader);
        stage.release();
        assert_eq!(stage.get(&client, X), Some(2));
    });
}

#[test]
fn a_leader_does_not_serve_a_write_that_only_it_has() {
    play(Shape::default(), |stage| {
        let ([leader, _, _], writer, reader) = (stage.roles(), stage.client(), stage.client());
        stage.put(&writer, X, 1);
        // The followers still confirm the leader, but never get the write.
        stage.doom(Fate::Drop, move |from, _, message| {
            from == Node(leader) && bucket_message(message).is_some()
        });
        stage.begin(&writer, put(X, 2));
        stage.run_for(millis(10));
        stage.kill(&writer);
        let read = stage.begin(&reader, get(X));
        stage.run_for(millis(20));
        stage.crash(leader);
        stage.finish(&read).unwrap();
        assert_eq!(stage.get(&reader, X), Some(1));
    });
}

#[test]
fn a_candidate_does_not_act_under_an_election_that_it_has_not_won() {
    play(Shape::default(), |stage| {
        let ([leader, _, _], client) = (stage.roles(), stage.client());
        stage.put(&client, X, 1);
        stage.doom(Fate::Hold, |_, _, message| {
            matches!(shard_message(message), Some(ShardMessage::PleaseVote { .. }))
        });
        stage.crash(leader);
        let write = stage.begin(&client, put(X, 2));
        stage.run_for(millis(1_000));
        stage.restart(leader);
        stage.run_for(millis(1_000));
        assert!(stage.held() > 0, "nobody stood for election");
        assert!(
            stage.nodes().into_iter().all(|node| !stage.leads(node)),
            "a node leads without a vote"
        );
        assert!(!write.is_done());

        // Every request for a vote, of every election that was tried, arrives at once.
        stage.mend_network();
        stage.release();
        stage.finish(&write).unwrap();
        assert_eq!(stage.get(&client, X), Some(2));
    });
}

#[test]
fn two_candidates_in_one_election_do_not_vote_for_each_other() {
    play(Shape::default(), |stage| {
        let ([leader, _, _], client) = (stage.roles(), stage.client());
        stage.doom(Fate::Hold, |_, _, message| {
            matches!(shard_message(message), Some(ShardMessage::Support { .. }))
        });
        stage.crash(leader);
        stage.run_for(millis(400));

        // Each hears at the same instant that it may stand, and votes for itself.
        stage.mend_network();
        let asked = Rc::new(RefCell::new(Vec::new()));
        let seen = asked.clone();
        stage.doom(Fate::Hold, move |from, _, message| {
            let Some(&ShardMessage::PleaseVote { ballot }) = shard_message(message) else {
                return false;
            };
            seen.borrow_mut().push((from, ballot));
            true
        });
        stage.release();
        stage.run_for(millis(20));
        let (first, ballot) = asked.borrow()[0];
        let is_rival = |&(from, its_ballot): &(_, _)| from != first && its_ballot == ballot;
        assert!(asked.borrow().iter().any(is_rival), "only one stood: {asked:?}");

        stage.mend_network();
        stage.doom(Fate::Hold, move |_, _, message| {
            matches!(shard_message(message), Some(ShardMessage::AckVote { ballot: it }) if *it == ballot)
        });
        stage.release();
        stage.run_for(millis(200));
        assert_eq!(stage.held(), 0, "a candidate voted for its rival too");
        stage.put(&client, X, 1);
        assert_eq!(stage.get(&client, X), Some(1));
    });
}

#[test]
fn a_new_leader_fetches_the_write_that_it_missed_before_it_serves() {
    play(Shape::default(), |stage| {
        let ([leader, witness, behind], client) = (stage.roles(), stage.client());
        stage.put(&client, X, 1);
        stage.crash(behind);
        stage.put(&client, X, 2);
        stage.crash(leader);
        stage.doom(Fate::Drop, move |from, _, message| match shard_message(message) {
            Some(ShardMessage::Canvass { .. }) => from == Node(witness),
            other => matches!(other, Some(ShardMessage::Handover { .. })),
        });
        stage.restart(behind);
        assert_eq!(stage.get(&client, X), Some(2));
        assert!(stage.leads(behind));
    });
}

#[test]
fn an_acknowledged_write_survives_a_power_cut_at_that_instant() {
    play(Shape::default(), |stage| {
        let client = stage.client();
        stage.weather.sync_time = millis(30)..=millis(30);
        for value in 1..4 {
            stage.put(&client, X, value);
            stage.nodes().into_iter().for_each(|node| stage.crash(node));
            stage.nodes().into_iter().for_each(|node| stage.restart(node));
            assert_eq!(stage.get(&client, X), Some(value));
        }
    });
}

#[test]
fn a_restarted_node_keeps_its_promise_to_a_newer_leader() {
    play(Shape::default(), |stage| {
        let ([old, a, b], stale, fresh) = (stage.roles(), stage.client(), stage.client());
        stage.put(&stale, X, 1);
        stage.pause(Node(old));
        stage.partition(&[Node(old), stale.peer()]);
        stage.put(&fresh, X, 2);

        // The old leader wakes up beside a voter that has just restarted, and nobody else.
        let (new, voter) = if stage.leads(a) { (a, b) } else { (b, a) };
        stage.crash(voter);
        stage.mend_network();
        stage.partition(&[Node(new), fresh.peer()]);
        stage.restart(voter);
        let read = stage.begin(&stale, get(X));
        stage.run_for(millis(30));
        stage.resume(Node(old));
        assert_eq!(value(stage.finish(&read).unwrap()), Some(2));
    });
}

#[test]
fn a_wiped_node_does_not_vote_as_its_old_self() {
    play(Shape::default(), |stage| {
        let ([leader, witness, behind], client) = (stage.roles(), stage.client());
        stage.put(&client, X, 1);
        stage.crash(behind);
        stage.put(&client, X, 2);
        stage.crash(leader);
        stage.wipe(witness);
        stage.restart(witness);
        stage.restart(behind);
        let read = stage.begin(&client, get(X));
        stage.run_for(millis(5_000));
        assert!(!read.is_done(), "two nodes that lack the write answered {:?}", read.take());
        stage.restart(leader);
        assert_eq!(value(stage.finish(&read).unwrap()), Some(2));
    });
}

#[test]
fn a_deposed_leader_does_not_refuse_on_what_it_remembers() {
    play(Shape::default(), |stage| {
        let ([old, _, _], stale, fresh) = (stage.roles(), stage.client(), stage.client());
        stage.put(&stale, X, 1);
        stage.pause(Node(old));
        stage.partition(&[Node(old), stale.peer()]);
        stage.perform(&fresh, commit(&[], &[Change::Delete(X)]));
        let create = stage.begin(&stale, commit(&[Condition::Absent(X)], &[Change::Put(X, 2)]));
        stage.run_for(millis(1));
        stage.resume(Node(old));
        stage.run_for(millis(50));
        stage.mend_network();
        let outcome = stage.finish(&create).unwrap();
        stage.check();
        assert_eq!(value(outcome), Some(2));
    });
}

#[test]
fn a_refusal_waits_for_the_write_that_caused_it() {
    play(Shape::default(), |stage| {
        let ([leader, _, _], first, second) = (stage.roles(), stage.client(), stage.client());
        let create = |value| commit(&[Condition::Absent(X)], &[Change::Put(X, value)]);
        stage.get(&first, X);
        stage.get(&second, X);
        stage.doom(Fate::Drop, move |from, _, message| {
            from == Node(leader) && bucket_message(message).is_some()
        });
        stage.begin(&first, create(1));
        stage.run_for(millis(5));
        stage.kill(&first);
        let rival = stage.begin(&second, create(2));
        stage.run_for(millis(20));
        stage.crash(leader);
        stage.finish(&rival).unwrap();
        assert_eq!(stage.get(&second, X), Some(2));
    });
}

#[test]
fn lost_packets_do_not_depose_the_leader() {
    play(Shape::default(), |stage| {
        let (client, elections) = (stage.client(), stage.elections());
        stage.doom_first(2, Fate::Drop, |_, _, message| is_replica_write(message));
        stage.put(&client, X, 1);
        stage.doom_first(2, Fate::Drop, |_, _, message| {
            matches!(message, Message::Peer { message: PeerMessage::Confirm { .. }, .. })
        });
        assert_eq!(stage.get(&client, X), Some(1));
        assert_eq!(stage.elections(), elections, "a lost packet caused an election");
    });
}

#[test]
fn a_node_that_was_cut_off_does_not_depose_the_leader() {
    play(Shape::default(), |stage| {
        let ([_, follower, _], elections) = (stage.roles(), stage.elections());
        stage.partition(&[Node(follower)]);
        stage.run_for(millis(2_000));
        stage.mend_network();
        stage.run_for(millis(2_000));
        assert_eq!(stage.elections(), elections);
    });
}

#[test]
fn a_write_that_is_retried_at_a_new_leader_applies_once() {
    play(Shape::default(), |stage| {
        let ([leader, _, _], client) = (stage.roles(), stage.client());
        stage.put(&client, Y, 0);
        stage.doom(Fate::Hold, move |from, _, message| {
            from == Node(leader) && matches!(message, Message::Reply(_))
        });
        let add = stage.begin(&client, commit(&[], &[Change::Add(X, 1)]));
        let swap = stage.begin(&client, commit(&[Condition::Value(Y, 0)], &[Change::Put(Y, 1)]));
        stage.await_held(2);
        stage.crash(leader);
        let outcomes = [add, swap].map(|pending| stage.finish(&pending).unwrap());
        stage.check();
        assert_eq!(outcomes.map(value), [Some(1), Some(1)]);
    });
}

#[test]
fn a_delayed_copy_of_a_refused_write_does_not_apply_later() {
    play(Shape::default(), |stage| {
        let (creator, deleter) = (stage.client(), stage.client());
        stage.put(&creator, X, 1);
        stage.doom_first(1, Fate::Hold, |_, _, message| commit_request(message).is_some());
        let outcome =
            stage.perform(&creator, commit(&[Condition::Absent(X)], &[Change::Put(X, 2)]));
        assert!(matches!(outcome, Outcome::Refused(0)) && stage.held() == 1);
        stage.perform(&deleter, commit(&[], &[Change::Delete(X)]));
        stage.release();
        stage.run_for(millis(50));
        assert_eq!(stage.get(&deleter, X), None);
    });
}

#[test]
fn a_write_between_the_copy_and_the_seal_reaches_the_successor() {
    play(Shape::default(), |stage| {
        let ([leaving, witness, _], client) = (stage.roles(), stage.client());
        stage.put(&client, X, 1);
        copy_to_a_newcomer(stage, &client, leaving);

        // The newcomer has its copy. The next write reaches only the two that will be missed.
        let (deaf, sealed) =
            (move |to| to != Node(leaving) && to != Node(witness), Rc::new(Cell::new(false)));
        let seen = sealed.clone();
        stage.doom(Fate::Drop, move |_, to, message| {
            if matches!(shard_message(message), Some(ShardMessage::Config(config)) if config.instance > 1) {
                seen.set(true);
            }
            deaf(to) && is_about_records(message)
        });
        stage.put(&client, X, 2);
        assert!(
            !sealed.get() && stage.run_until(millis(400), |_| sealed.get()),
            "no seal followed the write"
        );
        stage.crash(witness);
        stage.mend_network();
        assert_eq!(stage.get(&client, X), Some(2));
    });
}

#[test]
fn a_leader_whose_disk_hangs_while_it_seals_hands_over() {
    play(Shape::default(), |stage| {
        let ([leaving, _, _], client) = (stage.roles(), stage.client());
        stage.put(&client, X, 1);
        copy_to_a_newcomer(stage, &client, leaving);
        stage.hang_disk(leaving, millis(3_600_000));
        stage.doom(Fate::Hold, move |from, _, message| {
            let brings_a_write = is_replica_write(message)
                || matches!(
                    bucket_message(message),
                    Some(BucketMessage::Expect { urgent: true, .. })
                );
            from == Node(leaving) && brings_a_write
        });
        stage.await_held(1);
        stage.run_for(millis(3_000));
        assert!(!stage.leads(leaving));
        stage.put(&client, X, 2);
        stage.hang_disk(leaving, millis(0));
        stage.mend_network();
    });
}

/// Returns just before the seal of a move that replaces `leaving`.
fn copy_to_a_newcomer(stage: &mut Stage, client: &Caller, leaving: usize) {
    let newcomer = stage.start_spare();
    stage.finish(&add(client, newcomer)).unwrap();
    remove(client, leaving);
    stage.await_message(move |from, _, message| {
        let acknowledges = matches!(bucket_message(message), Some(BucketMessage::AckWrite { .. }));
        from == Node(newcomer) && acknowledges && is_about_records(message)
    });
}

fn is_about_records(message: &Message) -> bool {
    matches!(message, Message::Peer { message: PeerMessage::Bucket(bucket, _), .. } if bucket.slot != Slot::Control)
}
