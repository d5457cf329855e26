//! Bugs that the product once had, each as small as it can be made.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::UNIX_EPOCH;

use bizur::internals::{BucketMessage, CutRequest, Message, Operation, ShardMessage};
use bizur::{BlobId, Error};
use bizurfs_sim::check::fs::{Kind, Op, Outcome, ROOT};
use bizurfs_sim::load::miniature;
use bizurfs_sim::world::{Caller, Fate, Peer, Shape};
use fsmeta::Tuning;

use crate::stage::*;

fn changes_the_plan(message: &Message) -> bool {
    matches!(message, Message::Request(request) if matches!(*request.operation, Operation::ChangePlan(_)))
}

#[test]
fn a_newcomer_is_filled_before_its_shard_is_sealed() {
    play(Shape::default(), |stage| {
        let ([leaving, _, _], client) = (stage.roles(), stage.client());
        stage.put(&client, X, 1);
        let newcomer = stage.start_spare();
        stage.finish(&add(&client, newcomer)).unwrap();
        remove(&client, leaving);
        stage.await_message(|_, _, message| {
            matches!(shard_message(message), Some(ShardMessage::Config(config)) if config.instance > 1)
        });
        assert_eq!(stage.inspect(newcomer).len(), stage.inspect(leaving).len());
    });
}

#[test]
fn removing_a_wiped_node_does_not_succeed_while_its_successor_stays() {
    play(Shape { founders: 4, ..Shape::default() }, |stage| {
        let operator = stage.client();
        stage.wipe(3);
        stage.doom(Fate::Hold, |_, _, message| changes_the_plan(message));
        let removal = remove(&operator, 3);
        stage.await_held(1);
        stage.restart(3);
        stage.await_health(&[0, 1, 2, 3]);
        stage.mend_network();
        stage.release();
        let first = stage.finish(&removal);
        assert!(matches!(first, Err(Error::Rejected(_))), "{first:?}");
        stage.finish(&remove(&operator, 3)).unwrap();
        stage.await_health(&[0, 1, 2]);
    });
}

#[test]
fn a_delayed_copy_of_an_add_does_not_undo_a_later_removal() {
    play(Shape::default(), |stage| {
        let (first, second, node) = (stage.client(), stage.client(), stage.start_spare());
        stage.doom_first(1, Fate::Hold, |_, _, message| changes_the_plan(message));
        stage.finish(&add(&first, node)).unwrap();
        stage.finish(&remove(&second, node)).unwrap();
        stage.await_held(1);
        stage.release();
        stage.run_for(millis(100));
        stage.await_health(&[0, 1, 2]);
    });
}

#[test]
fn a_new_plan_reaches_nodes_that_share_no_shard_with_those_who_decided_it() {
    play(Shape { founders: 6, replicas: 1, shards: 6, ..Shape::default() }, |stage| {
        // By then no node asks its `--peers` any more.
        stage.run_for(millis(31_000));
        let operator = stage.client();
        for node in [5, 4] {
            stage.finish(&remove(&operator, node)).unwrap();
            stage.await_health(&Vec::from_iter(0..node));
        }
    });
}

#[test]
fn a_check_waits_for_a_dead_node_once_and_not_for_each_blob() {
    play(Shape::default(), |stage| {
        let (client, id) = (stage.client(), BlobId::of(b"name", b"contents"));
        stage.crash(0);
        let began = stage.now();
        stage.call(&client, |client| async move {
            client.put_blob(&id, "contents".into()).await.unwrap();
            for _ in 0..20 {
                assert_eq!(client.damaged_copies(&id, false).await.unwrap(), []);
            }
        });
        assert!(stage.now() - began < millis(2_000));
    });
}

#[test]
fn a_late_denial_of_a_blob_is_not_taken_for_damage() {
    let is_payload = |from, message: &Message| {
        from == Peer::Node(0) && matches!(message, Message::Payload { .. })
    };
    play(Shape::default(), |stage| {
        let (client, (id, _)) = (stage.client(), blob(0));
        stage.doom_first(1, Fate::Hold, move |from, _, message| is_payload(from, message));
        let wanted = id.clone();
        let found = stage.call(&client, |client| async move { client.get_blob(&wanted).await });
        assert_eq!(found, Ok(None));
        stage.put_blobs(&client, 0..1).unwrap();
        stage.run_for(millis(500));

        stage.doom_first(1, Fate::Hold, move |from, _, message| is_payload(from, message));
        let checker = client.client.clone();
        let check = client.spawn(async move { checker.damaged_copies(&id, false).await });
        stage.await_held(2);
        stage.release();
        assert_eq!(stage.finish(&check), Ok(Vec::new()));
    });
}

#[test]
fn a_read_of_several_requests_is_of_one_instant_and_ends_beside_a_steady_writer() {
    play(Shape::default(), |stage| {
        let tuning = Tuning { chunk_bytes: 16, ..miniature() };
        let [writer, reader] = [(); 2].map(|()| stage.mount(0, tuning));
        let ino = stage.make(&writer, ROOT, "file", Kind::File);
        let fs_caller = writer.fs_caller.clone();
        let writing = writer.caller.spawn(async move {
            for (byte, offset) in (1..=100).flat_map(|byte| [(byte, 0), (byte, 30_000)]) {
                fs_caller
                    .call_on_file(ino, Op::Write { ino, offset, data: vec![byte] })
                    .await
                    .unwrap();
            }
        });
        let mut reads = 0;
        while !writing.is_done() {
            stage.run_op(&reader, Op::Read { ino });
            reads += 1;
        }
        stage.check();
        assert!(reads >= 50, "only {reads} reads ended beside 200 writes");
    });
}

#[test]
fn clients_that_have_closed_do_not_lengthen_later_writes() {
    play(Shape::default(), |stage| {
        let header_bytes = Rc::new(Cell::new(0));
        let latest = header_bytes.clone();
        stage.doom(Fate::Deliver, move |_, _, message| {
            if let Some(BucketMessage::ReplicaWrite { write, .. }) = bucket_message(message)
                && !write.changes.is_empty()
            {
                latest.set(write.header.len());
            }
            false
        });
        let sizes = Vec::from_iter((0..10).map(|value| {
            let client = stage.client();
            stage.put(&client, X, value);
            stage.call(&client, |client| async move { client.close().await });
            header_bytes.get()
        }));
        assert!(sizes[0] > 0 && sizes.iter().all(|size| *size == sizes[0]), "{sizes:?}");
    });
}

#[test]
fn a_leader_on_a_hung_disk_hands_over_to_members_that_cannot_catch_up_with_it() {
    play(Shape::default(), |stage| {
        let ([leader, _, _], client) = (stage.roles(), stage.client());
        stage.put(&client, X, 1);
        stage.hang_disk(leader, millis(3_600_000));
        // The others can fetch the blob only once the leader has synced it.
        stage.doom_first(2, Fate::Drop, |_, _, message| is_replica_write(message));
        let began = stage.now();
        stage.call(&client, |client| async move {
            client.put_blob(&BlobId::of(b"name", b"contents"), "contents".into()).await.unwrap();
        });
        assert!(stage.now() - began < millis(3_000));
        stage.hang_disk(leader, millis(0));
    });
}

fn client_whose_clock_is_ahead_by(stage: &mut Stage, hours: u64) -> Caller {
    stage.weather.clock_error_ppm = 1;
    loop {
        let caller = stage.client();
        let wall_clock = caller.client.runtime().wall_clock().duration_since(UNIX_EPOCH);
        if wall_clock.unwrap().as_secs() / 3600 == hours {
            return caller;
        }
        stage.dismiss(&caller);
    }
}

#[test]
fn a_client_whose_clock_is_behind_is_not_taken_for_one_that_was_forgotten() {
    play(Shape::default(), |stage| {
        for hours in [1; 9].into_iter().chain([2]) {
            let dying = client_whose_clock_is_ahead_by(stage, hours);
            stage.put(&dying, X, 0);
            stage.kill(&dying);
        }
        for node in stage.nodes() {
            stage.crash(node);
        }
        stage.nodes().into_iter().for_each(|node| stage.restart(node));
        stage.await_health(&[0, 1, 2]);

        let behind = client_whose_clock_is_ahead_by(stage, 0);
        for value in 1..4 {
            let [leader, _, _] = stage.roles();
            stage.get(&behind, X);
            stage.crash(leader);
            stage.put(&behind, X, value);
            stage.restart(leader);
            stage.await_health(&[0, 1, 2]);
            stage.run_for(millis(2_000));
        }
    });
}

#[test]
fn doubled_requests_neither_spoil_a_snapshot_nor_hold_a_shard_again() {
    play(Shape { shards: 4, ..Shape::default() }, |stage| {
        let (taker, attempts) = (stage.client(), Rc::new(RefCell::new(BTreeSet::new())));
        let seen = attempts.clone();
        stage.script(move |_, _, message| {
            if let Message::Request(request) = message
                && let Operation::Cuts(CutRequest::Hold { attempt, .. }) = *request.operation
            {
                seen.borrow_mut().insert(attempt);
            }
            Fate::Deliver
        });
        stage.weather.duplicate_per_mille = 1000;
        for name in ["a", "b", "c", "d", "e"] {
            stage.call(&taker, |client| async move { client.create_snapshot(name).await }).unwrap();
        }
        assert_eq!(attempts.borrow().len(), 5);
    });
}

#[test]
fn a_lock_whose_release_found_no_room_comes_free_with_the_disk() {
    let refusals = Cell::new(0);
    play(Shape { founders: 1, ..Shape::default() }, |stage| {
        let [holder, other] = [(); 2].map(|()| stage.mount(0, Tuning::default()));
        let ino = stage.make(&holder, ROOT, "f", Kind::File);
        let lock = move |owner| Op::Lock { ino, owner, exclusive: true };
        let fs_caller = holder.fs_caller.clone();
        let handle = stage.with(&holder, |fs| async move {
            let (_, handle) = fs.open(fsmeta::Ino(ino)).await.unwrap();
            fs_caller.perform(&lock(1), Some(handle)).await.unwrap();
            fsmeta::create_snapshot(fs.client(), "s").await.unwrap();
            handle
        });
        stage.set_disk_full(0, true);
        stage.run_for(millis(500));
        let released = stage.with(&holder, |fs| async move { fs.release(handle).await });
        refusals.set(refusals.get() + u32::from(matches!(released, Err(fsmeta::Error::NoSpace))));
        stage.run_for(millis(100));
        stage.set_disk_full(0, false);
        stage.run_for(millis(3_000));
        assert_eq!(stage.run_op(&other, lock(2)), Outcome::Done);
    });
    assert!(refusals.get() > 0, "no disk was full enough");
}

#[test]
fn a_client_whose_map_is_late_takes_no_moved_blob_for_lost() {
    play(Shape { founders: 2, replicas: 1, shards: 1, ..Shape::default() }, |stage| {
        let (reader, operator, [holder, heir]) = (stage.client(), stage.client(), stage.roles());
        stage.put_blobs(&reader, 0..1).unwrap();
        let late = reader.peer();
        stage.doom(Fate::Drop, move |_, to, it| to == late && matches!(it, Message::Map(_)));
        let removal = remove(&operator, holder);
        stage.finish(&removal).unwrap();
        assert!(
            stage.run_until(millis(30_000), |world| world.disk(holder).payloads.lock().is_empty())
        );
        assert_eq!(stage.intact_blobs(heir), 1);
        let read = stage.call(&reader, |client| async move { client.get_blob(&blob(0).0).await });
        assert_eq!(read, Ok(Some(blob(0).1)));
    });
}
