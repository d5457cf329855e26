//! What snapshots keep of records, and what reading and saving that may cost.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bizur::internals::encode;
use bizur::limits::{KEY_BYTES, VALUE_BYTES};
use bizur::{Client, Scan, Transaction};
use bizurfs_sim::world::{Fate, Weather};
use bytes::Bytes;

use super::*;

type Contents = BTreeMap<Key, Bytes>;

fn quiet_stage(seed: u64) -> Stage {
    Stage::new(seed, TWO_SHARDS, Weather::default())
}

fn commit(stage: &mut Stage, caller: &Caller, transaction: Transaction) {
    stage.call(caller, |client| async move { client.commit(transaction).await }).unwrap();
}

async fn scan_all(client: &Client, bucket: u16, limit: usize) -> Vec<(Key, Bytes)> {
    let (all, mut found) = (Scan::prefix(key(bucket, "")).limit(limit), Vec::<(Key, Bytes)>::new());
    loop {
        let scan =
            found.last().map_or(all.clone(), |last| all.clone().after(last.0.bytes().clone()));
        let page = client.scan(&scan).await.unwrap();
        assert!(page.entries.len() <= limit && !(page.more && page.entries.is_empty()));
        found.extend(page.entries.into_iter().map(|entry| (entry.key, entry.record.value)));
        if !page.more {
            return found;
        }
    }
}

/// Reads it by scans, by a walk, and key by key.
async fn assert_holds(client: Client, expected: Contents, keys: Vec<Key>, limit: usize) {
    let scanned = [scan_all(&client, P, limit).await, scan_all(&client, Q, limit).await].concat();
    assert_eq!(scanned, Vec::from_iter(expected.clone()));
    let walk = client.entries(&[]).map_ok(|entry| (entry.key, entry.record.value));
    let mut walked: Vec<_> = walk.try_collect().await.unwrap();
    walked.sort();
    assert_eq!(walked, scanned);
    for key in keys {
        let found = client.get(&key).await.unwrap().map(|record| record.value);
        assert_eq!(found.as_ref(), expected.get(&key), "{key:?}");
    }
}

#[test]
fn every_snapshot_reads_as_it_was_taken_whatever_is_changed_and_deleted_since() {
    let longest = |byte, last| [vec![byte; KEY_BYTES - 1], vec![last]].concat();
    let short = [&b""[..], b"\0", b"\0\0", b"\0\xff", b"\x01", b"a", b"a\0", b"\xff", b"\xff\xff"];
    let long = [longest(0, 0), longest(0, 1), longest(0xff, 0xfe), longest(0xff, 0xff)];
    let names = short.map(<[u8]>::to_vec).into_iter().chain(long);
    let keys: Vec<_> =
        names.flat_map(|name| [P, Q].map(|it| Key::new(Bucket::new(it), name.clone()))).collect();
    for seed in 0..6 {
        let (stage, mut rng) = (&mut quiet_stage(seed), fastrand::Rng::with_seed(seed));
        // The store's own records lie within the last key space.
        let caller = stage.client_with(|options| options.keyspace = [0, 255][seed as usize % 2]);
        let (mut live, mut taken) = (Contents::new(), Vec::new());
        for round in 0..24 {
            for _ in 0..rng.usize(..6) {
                let mut transaction = Transaction::new();
                for _ in 0..rng.usize(1..5) {
                    let (key, value) =
                        (rng.choice(&keys).unwrap().clone(), rng.u64(..).to_string());
                    if rng.bool() {
                        live.insert(key.clone(), value.clone().into());
                        transaction = transaction.put(key, value);
                    } else {
                        live.remove(&key);
                        transaction = transaction.delete(key);
                    }
                }
                commit(stage, &caller, transaction);
            }
            taken.push((round.to_string(), take(stage, &caller, &round.to_string()), live.clone()));
            if rng.u8(..3) == 0 {
                let (name, id, _) = taken.remove(rng.usize(..taken.len()));
                delete(stage, &caller, &name);
                let read =
                    stage.call(&caller, |it| async move { it.at(id).get(&key(Q, "")).await });
                assert_eq!(read, Err(Error::NoSuchSnapshot));
                stage.run_for(millis(500));
            }
        }
        let past = taken.iter().map(|(_, id, contents)| (caller.client.at(*id), contents.clone()));
        for (client, contents) in past.chain([(caller.client.clone(), live)]) {
            stage.finish(&caller.spawn(assert_holds(
                client,
                contents,
                keys.clone(),
                rng.usize(1..5),
            )));
        }
        taken.iter().for_each(|(name, ..)| delete(stage, &caller, name));
        await_no_history(stage);
    }
}

#[test]
fn deleting_more_than_fits_a_message_saves_it_in_several_writes() {
    for has_intent in [false, true] {
        let stage = &mut quiet_stage(0);
        let caller = stage.client();
        let large =
            |number: u8| (key(Q, &number.to_string()), Bytes::from(vec![number; VALUE_BYTES]));
        let contents = Contents::from_iter((0..80).map(large));
        for (key, value) in contents.clone() {
            commit(stage, &caller, Transaction::new().put(key, value));
        }
        let id = take(stage, &caller, "s");
        stage.script(|_, _, message| {
            assert!(encode(message).len() < bizur::limits::FRAME_BYTES / 2);
            Fate::Deliver
        });
        let first = Transaction::new().delete(key(if has_intent { P } else { Q }, "primary"));
        commit(stage, &caller, contents.keys().cloned().fold(first, Transaction::delete));
        for (client, contents) in
            [(caller.client.clone(), Contents::new()), (caller.client.at(id), contents)]
        {
            stage.finish(&caller.spawn(assert_holds(client, contents, Vec::new(), 1024)));
        }
        let held = stage.call(&caller, |client| async move { client.snapshot_bytes().await });
        assert_eq!(held.unwrap()[&id] / VALUE_BYTES as u64, 80);
    }
}

#[test]
fn listing_an_old_snapshot_passes_over_later_keys_a_bounded_number_at_a_time() {
    let stage = &mut quiet_stage(0);
    let caller = stage.client();
    let contents = Contents::from_iter(["a", "z"].map(|name| (key(Q, name), "old".into())));
    ["a", "z"].into_iter().for_each(|name| set(stage, &caller, key(Q, name), "old"));
    let id = take(stage, &caller, "old");
    let later = |thousand: u32| (0..1000).map(move |it| key(Q, &format!("m{thousand}.{it}")));
    for thousand in 0..20 {
        commit(stage, &caller, later(thousand).fold(Transaction::new(), |all, it| all.put(it, "")));
    }
    // Half of them become history, which is no more visible.
    take(stage, &caller, "new");
    for thousand in 0..10 {
        commit(stage, &caller, later(thousand).fold(Transaction::new(), Transaction::delete));
    }
    let reads = Rc::new(Cell::new(0));
    let count = reads.clone();
    stage.script(move |_, _, message| {
        let Message::Request(request) = message else { return Fate::Deliver };
        count.set(count.get() + u32::from(matches!(*request.operation, Operation::ReadAt { .. })));
        Fate::Deliver
    });
    stage.finish(&caller.spawn(assert_holds(caller.client.at(id), contents, Vec::new(), 1024)));
    assert!((5..12).contains(&reads.get()), "{} requests", reads.get());
}

#[test]
fn a_key_with_more_history_than_one_request_looks_at_does_not_stop_a_scan() {
    let stage = &mut quiet_stage(0);
    let caller = stage.client();
    set(stage, &caller, key(Q, "z"), "z");
    let mut taken = Vec::new();
    for number in 0..20 {
        let value = Bytes::from(vec![number; VALUE_BYTES]);
        commit(stage, &caller, Transaction::new().put(key(Q, "a"), value.clone()));
        taken.push((take(stage, &caller, &number.to_string()), value));
    }
    commit(stage, &caller, Transaction::new().delete(key(Q, "a")));
    for (id, value) in taken {
        let contents = Contents::from([(key(Q, "a"), value), (key(Q, "z"), "z".into())]);
        stage.finish(&caller.spawn(assert_holds(caller.client.at(id), contents, Vec::new(), 1024)));
    }
}

#[test]
fn the_changed_buckets_are_known_even_after_the_earlier_snapshot_is_deleted() {
    let stage = &mut quiet_stage(0);
    let caller = stage.client();
    (2..8).for_each(|bucket| set(stage, &caller, key(bucket, "k"), "old"));
    let first = take(stage, &caller, "first");
    delete(stage, &caller, "first");
    set(stage, &caller, key(3, "k"), "new");
    commit(stage, &caller, Transaction::new().delete(key(6, "k")).put(key(9, "k"), "new"));
    let second = take(stage, &caller, "second");
    let changed = |stage: &mut Stage, since| {
        let found =
            stage.call(&caller, |it| async move { it.at(second).changed_buckets(since).await });
        // The first bucket has the catalogue.
        Vec::from_iter(found.unwrap().into_iter().map(Bucket::index).filter(|&index| index > 0))
    };
    assert_eq!(changed(stage, Some(first)), [3, 6, 9]);
    assert_eq!(changed(stage, None), [2, 3, 4, 5, 6, 7, 9]);
}

#[test]
fn a_committed_transaction_has_made_its_history_even_before_its_intents_are_cleared() {
    let stage = &mut quiet_stage(0);
    let (writer, reader) = (stage.client(), stage.client());
    set(stage, &writer, key(Q, "k"), "old");
    let id = take(stage, &writer, "s");
    stage.doom(Fate::Drop, |_, _, message| is_resolve(message));
    commit(stage, &writer, Transaction::new().put(key(P, "k"), "new").put(key(Q, "k"), "new"));
    let kept = stage.call(&reader, |client| async move {
        let mut kept = Vec::new();
        let note = |_: &Key, record: &bizur::Record, id| kept.push((record.value.clone(), id));
        client.visit_kept_versions(&[key(Q, "k")], note).await.unwrap();
        kept
    });
    assert_eq!(kept, [("old".into(), id)]);
}

#[test]
fn history_leaves_full_disks_the_room_to_delete_its_snapshot() {
    let stage = &mut quiet_stage(0);
    let caller = stage.client();
    let rewrite = |stage: &mut Stage, number: u16| {
        stage.run_for(millis(30));
        let put = Transaction::new().put(key(number, "k"), vec![7; 2_000]).even_when_full();
        stage.call(&caller, |client| async move { client.commit(put).await }).err()
    };
    assert_eq!((0..140).find_map(|number| rewrite(stage, number)), None);
    take(stage, &caller, "s");
    stage.nodes().into_iter().for_each(|node| stage.set_disk_size(node, 400_000));
    assert_eq!((0..140).find_map(|number| rewrite(stage, number)), Some(Error::NoSpace));
    delete(stage, &caller, "s");
    await_no_history(stage);
    assert_eq!((0..140).find_map(|number| rewrite(stage, number)), None);
}
