//! More requests, and more clients, than a node's bounds allow for.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bizur::internals::{BucketMessage, Message, Phase};
use bizur::{BlobId, Bucket, Key, Scan, Transaction, TroubleKind};
use bizurfs_sim::world::{Fate, Pending, Shape, Weather};
use bytes::Bytes;
use futures_util::future::try_join_all;

use crate::stage::*;

fn key(bucket: u16) -> Key {
    Key::new(Bucket::new(bucket), "key")
}

/// A transaction's client dies, and the primary's shard cannot be asked about its intent.
#[test]
fn readers_that_wait_for_a_stranded_intent_stop_no_other_shard_and_not_its_end() {
    const READS: usize = 4000;
    let mut stage = Stage::new(0, Shape { shards: 6, ..Shape::default() }, Weather::default());
    let (writer, bystander) = (stage.client(), stage.client());
    let readers = Vec::from_iter((0..20).map(|_| stage.client()));
    stage.doom(Fate::Drop, |_, _, message| {
        matches!(commit_request(message), Some(commit) if matches!(commit.phase, Phase::Decide { .. }))
            || matches!(bucket_message(message), Some(BucketMessage::Settle { .. } | BucketMessage::Resolve { .. }))
    });
    let client = writer.client.clone();
    let both = Transaction::new().put(key(1), "primary").put(key(0), "stranded");
    writer.spawn(async move { client.commit(both).await });
    stage.run_for(millis(50));
    stage.kill(&writer);

    let reading = Vec::from_iter(readers.iter().map(|reader| {
        let client = reader.client.clone();
        reader.spawn(async move {
            try_join_all((0..READS).map(async |_| client.get(&key(0)).await)).await
        })
    }));
    stage.run_for(millis(1_000));
    assert!(!reading.iter().any(Pending::is_done));
    let is_overloaded = |node| {
        stage.health(node).unwrap().troubles.iter().any(|it| it.kind == TroubleKind::Overloaded)
    };
    assert!((0..3).any(is_overloaded));
    let began = stage.now();
    for bucket in 1..6 {
        stage.call(&bystander, |client| async move { client.set(key(bucket), "v").await }).unwrap();
    }
    assert!(stage.now() - began < millis(50));

    stage.mend_network();
    for reads in &reading {
        assert!(stage.finish(reads).unwrap().iter().all(Option::is_none));
    }
}

#[test]
fn a_flood_of_large_reads_is_answered_a_few_megabytes_at_a_time() {
    let mut stage = Stage::new(0, Shape::default(), Weather::default());
    let client = stage.client();
    stage
        .call(&client, |client| async move { client.set(key(0), vec![0; 200_000]).await })
        .unwrap();
    let answers = Rc::new(Cell::new(0));
    let count = answers.clone();
    stage.script(move |_, _, message| match message {
        Message::Reply(_) => {
            count.set(count.get() + 1);
            Fate::Deliver
        }
        _ => Fate::Deliver,
    });
    let reader = client.client.clone();
    let reading = client.spawn(async move {
        let read = async |_| reader.scan(&Scan::prefix(key(0))).await.map(drop);
        try_join_all((0..1000).map(read)).await
    });
    let mut most_at_once = 0;
    stage.run_until(millis(10_000), |_| {
        most_at_once = answers.take().max(most_at_once);
        reading.is_done()
    });
    reading.take().unwrap().unwrap();
    assert!((1..=22).contains(&most_at_once), "{most_at_once}");
}

#[test]
fn more_clients_than_a_bucket_remembers_each_add_once_or_are_told_that_it_is_unknown() {
    let mut stage = Stage::new(0, Shape::default(), Weather::default());
    let [leader, ..] = stage.roles::<3>();
    let clients = Vec::from_iter((0..300).map(|_| stage.client()));
    stage.doom(Fate::Drop, |_, _, message| matches!(message, Message::Reply(_)));
    let adding = Vec::from_iter(clients.iter().map(|caller| {
        let client = caller.client.clone();
        caller.spawn(async move { client.commit(Transaction::new().add(key(0), 1)).await })
    }));
    stage.run_for(millis(100));
    stage.crash(leader);
    stage.mend_network();
    let outcomes = Vec::from_iter(adding.iter().map(|add| stage.finish(add)));
    let unknown = outcomes.iter().filter(|it| matches!(it, Err(bizur::Error::Unknown))).count();
    assert_eq!((outcomes.iter().flatten().count(), unknown), (256, 44));
    let sum = stage.call(&clients[0], |client| async move { client.get(&key(0)).await });
    assert_eq!(sum.unwrap().unwrap().value, 300i64.to_be_bytes()[..]);
}

#[test]
fn a_leader_whose_disk_trails_holds_a_stream_back_but_not_for_ever() {
    const BLOBS: u8 = 40;
    for hang in [millis(600), millis(3_600_000)] {
        let mut stage = Stage::new(0, Shape::default(), Weather::default());
        let ([leader, ..], writer) = (stage.roles::<3>(), stage.client());
        stage.hang_disk(leader, hang);
        let client = writer.client.clone();
        let stream = writer.spawn(async move {
            for number in 0..BLOBS {
                let contents = Bytes::from(vec![number; 1 << 20]);
                client.put_blob(&BlobId::of(&[number], &contents), contents).await.unwrap();
            }
        });
        stage.run_for(millis(500));
        assert_eq!(stage.intact_blobs((leader + 1) % 3), 16);
        assert!(stage.run_until(millis(3_000), |_| stream.is_done()));
    }
}

#[test]
fn calls_that_are_stuck_hold_up_the_rest_of_a_deep_queue_only_briefly() {
    let time_of_ten_rounds = |stuck_calls: u16| {
        let mut stage = Stage::new(0, Shape { shards: 6, ..Shape::default() }, Weather::default());
        let caller = stage.client();
        stage.doom(Fate::Drop, |_, _, it| matches!(it, Message::Reply(reply) if reply.shard == 0));
        for _ in 0..stuck_calls {
            let client = caller.client.clone();
            caller.spawn(async move { client.get(&key(0)).await });
        }
        let began = stage.now();
        stage.call(&caller, |client| async move {
            for _ in 0..10 {
                client.get(&key(1)).await.unwrap();
            }
        });
        stage.now() - began
    };
    let (unhindered, hindered) = (time_of_ten_rounds(0), time_of_ten_rounds(100));
    assert!(hindered < unhindered + millis(4), "{hindered:?} against {unhindered:?}");
}

#[test]
fn a_deep_queue_adds_each_amount_once_through_loss_and_a_crash() {
    const CALLERS: u16 = 100;
    const ROUNDS: i64 = 20;
    let weather = Weather {
        network_delay: Duration::from_micros(50)..=Duration::from_micros(400),
        loss_per_mille: 5,
        duplicate_per_mille: 5,
        ..Weather::default()
    };
    for seed in 0..8 {
        let mut stage = Stage::new(seed, Shape { shards: 6, ..Shape::default() }, weather.clone());
        let caller = stage.client();
        let counting = Vec::from_iter((0..CALLERS).map(|bucket| {
            let client = caller.client.clone();
            caller.spawn(async move {
                let mut sums = Vec::new();
                for _ in 0..ROUNDS {
                    client.commit(Transaction::new().add(key(bucket), 1)).await?;
                    sums.extend(client.get(&key(bucket)).await?.map(|record| record.value));
                }
                Ok::<_, bizur::Error>(sums)
            })
        }));
        stage.run_for(millis(4 + seed));
        assert!(!counting.iter().any(Pending::is_done));
        stage.crash(seed as usize % 3);
        let expected = Vec::from_iter((1..=ROUNDS).map(|sum| sum.to_be_bytes().to_vec()));
        counting.iter().for_each(|sums| assert_eq!(stage.finish(sums).unwrap(), expected));
    }
}
