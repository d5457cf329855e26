//! Each scenario forces the interleaving that one rule of holding and cutting is there for.

use std::cell::Cell;
use std::rc::Rc;

use bizur::Transaction;
use bizur::internals::{BucketId, PeerMessage, Slot};
use bizurfs_sim::world::{Fate, Peer};

use super::*;

/// Makes one shard's versions the higher, so that they decide the cut and the other's next write
/// falls below it.
fn run_ahead(stage: &mut Stage, caller: &Caller, shard: u16) {
    (0..9).for_each(|_| set(stage, caller, key(shard, "-"), "-"));
}

fn begin_a_then_b(writer: &Caller) -> Pending<()> {
    let client = writer.client.clone();
    writer.spawn(async move {
        client.set(key(P, "+a"), "").await.unwrap();
        client.set(key(Q, "+b"), "").await.unwrap();
    })
}

/// Like a rename, it is decided in P and has an intent in Q.
fn begin_a_with_b(writer: &Caller) -> Pending<()> {
    let (client, both) = (writer.client.clone(), Transaction::new().put(key(P, "+a"), ""));
    writer.spawn(async move { _ = client.commit(both.put(key(Q, "+b"), "")).await.unwrap() })
}

fn is_about(bucket: u16, message: &Message) -> bool {
    let wanted = BucketId::of_records(Bucket::new(bucket), TWO_SHARDS.shards);
    matches!(message, Message::Peer { message: PeerMessage::Bucket(it, _), .. } if *it == wanted)
}

#[test]
fn no_shard_changes_between_its_hold_and_its_cut() {
    play(TWO_SHARDS, |stage| {
        let (taker, writer) = (stage.client(), stage.client());
        run_ahead(stage, &writer, P);
        stage.doom_first(1, Fate::Hold, |_, _, message| {
            matches!(cut_request(message), Some((Q, CutRequest::Hold { .. })))
        });
        let taking = begin_taking(&taker, "s");
        stage.await_held(1);
        stage.run_for(millis(10));
        let writing = begin_a_then_b(&writer);
        stage.run_for(millis(30));
        stage.release();
        let id = stage.finish(&taking).unwrap().id;
        stage.finish(&writing);
        assert_ne!(names_in(stage, &taker, id, "+"), ["+b"]);
    });
}

#[test]
fn a_shard_is_not_at_rest_while_it_has_an_intent() {
    play(TWO_SHARDS, |stage| {
        let (taker, writer) = (stage.client(), stage.client());
        stage.doom(Fate::Drop, |_, _, message| is_resolve(message));
        stage.finish(&begin_a_with_b(&writer));
        stage.kill(&writer);
        let id = take(stage, &taker, "s");
        assert_eq!(names_in(stage, &taker, id, "+"), ["+a", "+b"]);
    });
}

#[test]
fn a_shard_that_is_held_decides_no_transaction() {
    play(TWO_SHARDS, |stage| {
        let (taker, writer) = (stage.client(), stage.client());
        run_ahead(stage, &writer, Q);
        stage.doom_first(1, Fate::Hold, |_, _, message| {
            matches!(cut_request(message), Some((P, CutRequest::Cut { .. })))
        });
        let taking = begin_taking(&taker, "s");
        stage.await_held(1);
        stage.run_for(millis(20));
        let writing = begin_a_with_b(&writer);
        stage.run_for(millis(40));
        stage.release();
        let id = stage.finish(&taking).unwrap().id;
        stage.finish(&writing);
        assert_eq!(names_in(stage, &taker, id, "+"), [""; 0]);
    });
}

#[test]
fn a_shard_is_not_at_rest_while_a_write_is_in_flight() {
    play(TWO_SHARDS, |stage| {
        let (taker, writer) = (stage.client(), stage.client());
        stage.doom(Fate::Hold, |_, _, message| is_resolve(message));
        stage.finish(&begin_a_with_b(&writer));
        stage.await_held(1);
        stage.run_for(millis(20));
        stage.kill(&writer);
        // Only Q's leader learns how the transaction ended.
        let sender = Rc::new(Cell::new(None));
        let noted = sender.clone();
        stage.doom(Fate::Drop, move |from, _, message| {
            noted.set(noted.get().or(Some(from).filter(|_| is_about(Q, message))));
            is_about(Q, message)
        });
        stage.release();
        stage.run_for(millis(10));
        let taking = begin_taking(&taker, "s");
        stage.run_for(millis(100));
        let Some(Peer::Node(leader)) = sender.get() else { panic!("Q has written nothing") };
        stage.crash(leader);
        stage.mend_network();
        let id = stage.finish(&taking).unwrap().id;
        assert_eq!(names_in(stage, &taker, id, "+"), ["+a", "+b"]);
    });
}

#[test]
fn a_cut_is_refused_after_a_break_in_its_hold() {
    play(TWO_SHARDS, |stage| {
        let [taker, rival, writer] = [(); 3].map(|()| stage.client());
        run_ahead(stage, &writer, P);
        let (late, other) = (taker.peer(), rival.peer());
        stage.script(move |from, _, message| match cut_request(message) {
            Some((Q, CutRequest::Cut { .. })) if from == late => Fate::Hold,
            Some((P, CutRequest::Hold { .. })) if from == other => Fate::Drop,
            _ => Fate::Deliver,
        });
        let taking = begin_taking(&taker, "s");
        stage.await_held(1);
        // Q's hold lapses, and the next one is another's.
        stage.finish(&begin_a_then_b(&writer));
        begin_taking(&rival, "r");
        stage.run_for(millis(50));
        stage.kill(&rival);
        stage.mend_network();
        stage.release();
        let id = stage.finish(&taking).unwrap().id;
        assert_eq!(names_in(stage, &taker, id, "+"), ["+a", "+b"]);
    });
}

#[test]
fn a_first_write_that_never_committed_does_not_turn_up_in_a_snapshot() {
    play(Shape::default(), |stage| {
        let ([leader, ..], taker, writer) = (stage.roles::<3>(), stage.client(), stage.client());
        run_ahead(stage, &writer, 2);
        let lone = BucketId { shard: 0, slot: Slot::Records(7) };
        stage.doom(Fate::Drop, move |_, _, message| {
            matches!(message, Message::Peer { message: PeerMessage::Bucket(it, _), .. } if *it == lone)
        });
        let client = writer.client.clone();
        writer.spawn(async move { client.set(key(7, "+a"), "").await });
        stage.run_for(millis(50));
        stage.kill(&writer);
        stage.crash(leader);
        stage.mend_network();
        let id = take(stage, &taker, "s");
        assert_eq!(names_in(stage, &taker, id, "+"), [""; 0]);

        stage.restart(leader);
        let nodes = stage.nodes();
        stage.await_equal_replicas(&nodes);
        assert_eq!(names_in(stage, &taker, id, "+"), [""; 0]);
    });
}

#[test]
fn a_hold_stops_only_changes_of_its_own_key_space_and_lapses_when_its_taker_dies() {
    play(TWO_SHARDS, |stage| {
        let (taker, writer) = (stage.client(), stage.client());
        let neighbour = stage.client_with(|options| options.keyspace = 7);
        stage.doom(Fate::Hold, |_, _, message| {
            matches!(cut_request(message), Some((_, CutRequest::Cut { .. })))
        });
        begin_taking(&taker, "s");
        stage.await_held(2);
        stage.kill(&taker);
        let (began_at, writing) = (stage.now(), begin_a_then_b(&writer));
        set(stage, &neighbour, key(P, "+a"), "");
        let read = stage.call(&writer, |client| async move { client.get(&key(P, "+a")).await });
        assert!(read == Ok(None) && !writing.is_done());
        stage.finish(&writing);
        assert!(stage.now() - began_at < millis(400));
    });
}

#[test]
fn nothing_is_held_or_listed_while_a_shard_is_down() {
    play(TWO_SHARDS, |stage| {
        let taker = stage.client_with(|options| options.timeout = millis(2_000));
        stage.script(|_, _, message| match cut_request(message) {
            Some((_, CutRequest::Hold { .. })) => panic!("a shard was held"),
            Some((Q, _)) => Fate::Drop,
            _ => Fate::Deliver,
        });
        let refusal = stage.finish(&begin_taking(&taker, "s")).unwrap_err().to_string();
        assert!(refusal.contains("but 1 do not answer"), "{refusal}");
        let catalogue = stage.call(&taker, |client| async move { client.snapshots().await });
        assert_eq!(catalogue.unwrap().snapshots(), []);
    });
}
