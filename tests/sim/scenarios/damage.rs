//! Data that rots or goes back, and repairs that must neither spread that nor fall short.

use std::cell::Cell;
use std::rc::Rc;

use bizur::internals::{Message, ScrubReport, Storage};
use bizur::{Bucket, Key, Transaction};
use bizurfs_sim::world::{Caller, Fate, Peer, Shape};
use bytes::Bytes;

use crate::stage::*;

const VALUE: &str = "as it was written";

fn scrub_once(stage: &mut Stage, node: usize) -> ScrubReport {
    stage.run_for(millis(100));
    stage.scrub(node);
    let ended = |age| age < millis(50);
    let is_over = stage.run_until(millis(60_000), |world| {
        world.health(node).unwrap().scrub.age.is_some_and(ended)
    });
    assert!(is_over, "the scrub does not end");
    stage.run_for(millis(50));
    stage.health(node).unwrap().scrub
}

fn is_healthy(stage: &mut Stage, client: &Caller) -> bool {
    stage.call(client, |client| async move { client.status().await }).unwrap().is_healthy()
}

/// Puts 2,500 keys into one bucket, so that it takes three pages.
fn put_many_keys(stage: &mut Stage, client: &Caller) {
    stage.call(client, |client| async move {
        for hundreds in 0..25 {
            let key = |number| Key::new(Bucket::new(0), format!("{hundreds:02}{number:02}"));
            let puts = (0..100).fold(Transaction::new(), |all, it| all.put(key(it), VALUE));
            client.commit(puts).await.unwrap();
        }
    });
    stage.await_equal_replicas(&[0, 1, 2]);
}

/// The stored records of `put_many_keys`, in order.
fn stored_keys(stage: &Stage, node: usize) -> Vec<(Bytes, Bytes)> {
    let mut found = Vec::new();
    let mut visit = |key, value: Bytes| {
        found.extend(value.ends_with(VALUE.as_bytes()).then_some((key, value)));
        true
    };
    stage.disk(node).scan(b"r", b"s", &mut visit).unwrap();
    found
}

fn lose_key(stage: &Stage, node: usize, index: usize) {
    stage.disk(node).commit(&[(stored_keys(stage, node).remove(index).0, None)]).unwrap();
}

#[test]
fn a_node_that_has_gone_back_finds_out_before_it_votes() {
    play(Shape::default(), |stage| {
        let ([leader, other, restored], client) = (stage.roles(), stage.client());
        stage.put(&client, X, 1);
        stage.run_for(millis(100));
        let earlier = stage.copy_disk(restored);
        // The third node hears of the commits, but gets no write.
        stage.doom(Fate::Drop, move |_, to, message| {
            to == Peer::Node(other) && bucket_message(message).is_some()
        });
        stage.put(&client, X, 2);
        stage.run_for(millis(1_500));
        [leader, other].into_iter().for_each(|node| stage.crash(node));
        stage.mend_network();
        stage.swap_disk(restored, earlier);
        [restored, other].into_iter().for_each(|node| stage.restart(node));

        let read = stage.begin(&client, get(X));
        stage.run_for(millis(3_000));
        stage.restart(leader);
        assert_eq!(value(stage.finish(&read).unwrap()), Some(2));
        stage.await_health(&[0, 1, 2]);
        stage.await_equal_replicas(&[0, 1, 2]);
    });
}

#[test]
fn copies_of_all_disks_taken_while_the_cluster_was_down_can_be_restored_together() {
    play(Shape::default(), |stage| {
        let (client, nodes) = (stage.client(), stage.nodes());
        stage.put(&client, X, 1);
        stage.run_for(millis(1_500));
        nodes.iter().for_each(|&node| stage.crash(node));
        for &node in &nodes {
            let copy = stage.copy_disk(node);
            stage.swap_disk(node, copy);
        }
        nodes.iter().for_each(|&node| stage.restart(node));
        assert_eq!(stage.get(&client, X), Some(1));
        let status = stage.call(&client, |client| async move { client.status().await }).unwrap();
        assert_eq!(status.nodes.len(), 3);
    });
}

#[test]
fn idle_nodes_stop_writing_what_they_have_seen_of_each_other() {
    play(Shape::default(), |stage| {
        stage.run_for(millis(3_000));
        let commits = stage.commits();
        stage.run_for(millis(5_000));
        assert_eq!(stage.commits(), commits);
    });
}

#[test]
fn the_scrub_replaces_rotten_blobs_and_reports_those_that_it_cannot() {
    play(Shape::default(), |stage| {
        let client = stage.client();
        stage.put_blobs(&client, 0..100).unwrap();
        stage.await_equal_replicas(&[0, 1, 2]);
        (0..70).for_each(|_| assert!(stage.rot_blob(0)));
        let rotten = 100 - stage.intact_blobs(0) as u64;
        assert_eq!(scrub_once(stage, 0).repaired, rotten);
        assert_eq!(stage.intact_blobs(0), 100);

        let (lost, _) = stage.disk(0).payloads.lock().pop_first().unwrap();
        stage.disk(1).payloads.lock().remove(&lost);
        stage.crash(2);
        stage.run_for(millis(600));
        assert_eq!(scrub_once(stage, 0).lost_blobs, 1);
        stage.restart(2);
        stage.run_for(millis(2_000));
        assert!(!is_healthy(stage, &client));
        assert_eq!(scrub_once(stage, 0).lost_blobs, 0);
        assert!(stage.intact_blobs(0) == 100 && is_healthy(stage, &client));
    });
}

#[test]
fn the_scrub_replaces_a_bucket_that_lacks_what_the_others_have() {
    play(Shape::default(), |stage| {
        let client = stage.client();
        put_many_keys(stage, &client);
        lose_key(stage, 0, 2_400);
        assert_eq!(scrub_once(stage, 1).differing_buckets, 0);
        let report = scrub_once(stage, 0);
        assert_eq!((report.repaired, report.differing_buckets), (1, 0));
        stage.await_equal_replicas(&[0, 1, 2]);
    });
}

#[test]
fn a_damaged_majority_does_not_outvote_the_only_good_copy() {
    play(Shape::default(), |stage| {
        let client = stage.client();
        put_many_keys(stage, &client);
        (0..2).for_each(|node| lose_key(stage, node, 2_400));
        assert_eq!(scrub_once(stage, 2).differing_buckets, 1);
        let repair = |client: bizur::Client| async move { client.differing_replicas(true).await };
        assert_eq!(stage.call(&client, repair).unwrap().len(), 1);
        stage.run_for(millis(2_000));
        assert_eq!(stored_keys(stage, 2).len(), 2_500);
        assert!(!is_healthy(stage, &client));
    });
}

#[test]
fn a_refill_waits_for_a_slow_holder_of_a_blob_that_its_source_has_lost() {
    play(Shape::default(), |stage| {
        let ([leader, slow, wiped], client) = (stage.roles(), stage.client());
        stage.put_blobs(&client, 0..3).unwrap();
        stage.await_equal_replicas(&[0, 1, 2]);
        stage.disk(leader).payloads.lock().pop_first();
        stage.doom(Fate::Hold, move |from, _, message| {
            from == Peer::Node(slow) && matches!(message, Message::Payload { .. })
        });
        stage.wipe(wiped);
        stage.restart(wiped);
        stage.run_for(millis(15_000));
        stage.mend_network();
        stage.release();
        stage.await_health(&[0, 1, 2]);
        assert_eq!(stage.intact_blobs(wiped), 3);
    });
}

#[test]
fn a_large_bucket_of_blobs_is_refilled_although_its_source_forgets_its_recent_writes() {
    let mut stage = Stage::new(0, Shape::default(), Default::default());
    let ([_, _, wiped], client) = (stage.roles(), stage.client());
    stage.put_blobs(&client, 0..1_100).unwrap();
    let sent = Rc::new(Cell::new(0));
    let count = || {
        let sent = sent.clone();
        move |message: &Message| {
            let is_blob = matches!(message, Message::Payload { contents: Some(_), .. });
            sent.set(sent.get() + usize::from(is_blob));
            is_blob && sent.get() > 500
        }
    };
    let is_in_the_second_half = count();
    stage.doom(Fate::Hold, move |_, _, message| is_in_the_second_half(message));
    stage.wipe(wiped);
    stage.restart(wiped);
    stage.await_held(1);

    // Halfway, a blob that is still wanted goes, and more is written than a node remembers.
    let last = (0..1_100).map(|number| blob(number).0).max().unwrap();
    stage.call(&client, |client| async move {
        client.delete_blob(&last).await.unwrap();
        for _ in 0..70 {
            client.set(Key::hashed("large"), vec![0; 256 << 10]).await.unwrap();
        }
    });
    let count = count();
    stage.doom(Fate::Deliver, move |_, _, message| count(message));
    stage.release();
    stage.await_health(&[0, 1, 2]);
    assert_eq!(stage.intact_blobs(wiped), 1_099);
    assert!(sent.get() < 1_150, "{sent:?} blobs were sent");
}
