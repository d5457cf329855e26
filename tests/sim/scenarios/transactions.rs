//! Transactions across buckets whose client stops halfway, or has rivals.

use bizur::internals::{Message, Operation, Phase};
use bizur::{Bucket, Key, Transaction};
use bizurfs_sim::check::fs::{self, Kind, ROOT, RenameMode};
use bizurfs_sim::check::kv::Change;
use bizurfs_sim::load::miniature;
use bizurfs_sim::world::{Fate, Shape};

use crate::stage::*;

const TWO_SHARDS: Shape = Shape { founders: 3, replicas: 3, shards: 2, batch_limit: 4096 };

fn is_decision(message: &Message) -> bool {
    commit_request(message).is_some_and(|commit| matches!(commit.phase, Phase::Decide { .. }))
}

#[test]
fn nobody_reads_around_the_intent_of_a_committed_transaction() {
    play(TWO_SHARDS, |stage| {
        let (writer, reader) = (stage.client(), stage.client());
        stage.doom(Fate::Drop, |_, _, message| {
            matches!(message, Message::Request(request) if matches!(*request.operation, Operation::Resolve { .. }))
        });
        stage.perform(&writer, commit(&[], &[Change::Put(X, 1), Change::Put(Y, 1)]));
        stage.kill(&writer);
        assert_eq!(stage.get(&reader, Y), Some(1));
    });
}

#[test]
fn a_decision_that_arrives_after_the_abort_is_refused() {
    play(TWO_SHARDS, |stage| {
        let (writer, reader) = (stage.client(), stage.client());
        stage.doom(Fate::Hold, |_, _, message| is_decision(message));
        stage.begin(&writer, commit(&[], &[Change::Put(X, 1), Change::Put(Y, 1)]));
        stage.await_held(1);
        stage.kill(&writer);
        // Nobody meets the intent: the leaders must find it by themselves.
        let nodes = stage.nodes();
        stage.await_equal_replicas(&nodes);
        stage.release();
        stage.run_for(millis(50));
        assert_eq!([stage.get(&reader, X), stage.get(&reader, Y)], [None, None]);
    });
}

#[test]
fn of_two_renames_that_together_make_a_loop_one_fails() {
    play(TWO_SHARDS, |stage| {
        let [a, b] = [0, 1 << 20].map(|cache_bytes| stage.mount(cache_bytes, miniature()));
        let [p, q] = ["p", "q"].map(|name| stage.make(&a, ROOT, name, Kind::Directory));
        let c = stage.make(&a, p, "c", Kind::Directory);
        let d = stage.make(&a, q, "d", Kind::Directory);
        let e = stage.make(&a, d, "e", Kind::Directory);
        let moves = [
            a.begin(rename((ROOT, "p"), (e, "p"), RenameMode::Replace)),
            b.begin(rename((q, "d"), (c, "d"), RenameMode::Replace)),
        ];
        let outcomes = moves.map(|pending| stage.finish(&pending).unwrap());
        stage.check();
        assert!(outcomes.contains(&fs::Outcome::Done));
    });
}

#[test]
fn rivals_that_take_the_buckets_in_the_other_order_starve_nobody() {
    let [x, y] = [0, 1].map(|bucket| Key::new(Bucket::new(bucket), "hot"));
    let both = Transaction::new().add(x.clone(), 1).add(y.clone(), 1);
    for (ours, theirs) in [(&x, &y), (&y, &x)] {
        play(TWO_SHARDS, |stage| {
            stage.weather.sync_time = millis(10)..=millis(30);
            for rival in [(); 6].map(|()| stage.client()) {
                let (client, both) =
                    (rival.client.clone(), both.clone().decide_in(theirs.bucket()));
                rival.spawn(async move { while client.commit(both.clone()).await.is_ok() {} });
            }
            let caller = stage.client();
            for _ in 0..10 {
                let (began_at, both) = (stage.now(), both.clone().decide_in(ours.bucket()));
                stage.call(&caller, |client| async move { client.commit(both).await }).unwrap();
                assert!(stage.now() - began_at < millis(5_000), "{:?}", stage.now() - began_at);
            }
        });
    }
}
