//! How many bytes contents move, and how well they fill a link.

use std::time::Duration;

use bizur::internals::{BucketMessage, Message};
use bizur::{Key, Transaction};
use bizurfs_sim::world::{Fate, Peer, Shape, Weather};
use bytes::Bytes;
use fsmeta::{Filesystem, Handle, Ino, NewInode, Tuning, WriteMode};
use futures_util::future::try_join_all;

use crate::stage::*;

const MEBIBYTE: usize = 1 << 20;
/// 1,000 Mbit/s.
const FAST_LINK: u64 = 125_000_000;
const APPEND: WriteMode = WriteMode { append: true, sync: false, clear_set_id: false };

fn start() -> (Stage, Mounted, Mounted) {
    let mut stage = Stage::new(0, Shape { shards: 12, ..Shape::default() }, Weather::default());
    let [writer, reader] = [(); 2].map(|()| stage.mount(8 << 20, Tuning::default()));
    (stage, writer, reader)
}

async fn create(fs: &Filesystem) -> (Ino, Handle) {
    let made = fs.create(Ino::ROOT, b"file", NewInode { mode: 0o644, uid: 0, gid: 0 }).await;
    made.map(|(attr, handle)| (attr.ino, handle)).unwrap()
}

/// Each mebibyte holds its own number.
async fn create_large(fs: Filesystem, mebibytes: usize) -> Ino {
    let (ino, handle) = create(&fs).await;
    for index in 0..mebibytes {
        let (offset, data) = ((index * MEBIBYTE) as u64, vec![index as u8; MEBIBYTE]);
        fs.write(handle, offset, data.into(), WriteMode::default()).await.unwrap();
    }
    fs.release(handle).await.unwrap();
    ino
}

async fn read_at(fs: &Filesystem, handle: Handle, offset: usize, len: usize) {
    let data = fs.read(handle, offset as u64, len).await.unwrap();
    assert!(data == vec![(offset / MEBIBYTE) as u8; len], "at {offset}");
}

/// What all nodes have sent and received since the last call. Between nodes it counts twice.
fn take_bytes(stage: &mut Stage) -> usize {
    stage.take_meters().iter().map(|meter| meter.message_bytes as usize).sum()
}

#[test]
fn an_append_or_a_small_write_ships_little_but_its_own_bytes() {
    const LINES: usize = 1_500;
    let (mut stage, writer, reader) = start();
    let line = |number: usize| Bytes::from(format!("{number:99}\n"));
    let (ino, handle) = stage.with(&writer, |fs| async move { create(&fs).await });
    take_bytes(&mut stage);
    stage.with(&writer, |fs| async move {
        for number in 0..LINES {
            fs.write(handle, 0, line(number), APPEND).await.unwrap();
        }
    });
    let each = take_bytes(&mut stage) / LINES;
    println!("{each} bytes for an append");
    assert!(each < 4096, "{each} bytes for an append");

    let durably = WriteMode { sync: true, ..WriteMode::default() };
    let offset = 100 * (LINES as u64 - 50);
    stage.with(
        &writer,
        |fs| async move { fs.write(handle, offset, line(0), durably).await.unwrap() },
    );
    let once = take_bytes(&mut stage);
    assert!(once < 4096, "{once} bytes for a write");

    let read = stage.with(&reader, |fs| async move {
        fs.read(fs.open(ino).await.unwrap().1, 0, usize::MAX).await.unwrap()
    });
    let expected = (0..LINES).map(|number| line(if number == LINES - 50 { 0 } else { number }));
    assert!(read == expected.flatten().collect::<Bytes>());
    stage.await_equal_replicas(&[0, 1, 2]);
}

#[test]
fn a_patch_that_does_not_fit_or_whose_base_a_follower_lacks_still_sets_the_whole_value() {
    play(Shape::default(), |stage| {
        let (client, [_, follower, _]) = (stage.client(), stage.roles());
        let value = |mark: u8| [vec![mark; 1_000], vec![7; 100]].concat();
        let put_over = |stage: &mut Stage, edits: Vec<(Vec<u8>, Vec<u8>)>| {
            let last = edits[edits.len() - 1].1.clone();
            let stored = stage.call(&client, |client| async move {
                let key = Key::hashed("key");
                let put = |(old, new): (Vec<u8>, Vec<u8>)| {
                    client.commit(Transaction::new().put_over(key.clone(), &old, new))
                };
                try_join_all(edits.into_iter().map(put)).await.unwrap();
                client.get(&key).await.unwrap().unwrap().value
            });
            assert!(stored == last);
        };
        let grown = |mark, by: usize| [value(mark), vec![8; by]].concat();
        put_over(stage, vec![(value(1), grown(1, 1))]);
        put_over(stage, vec![(value(2), grown(2, 1))]);
        stage.doom_first(1, Fate::Drop, move |_, to, message| {
            let is_patched =
                matches!(bucket_message(message), Some(BucketMessage::PatchedWrite(_)));
            to == Peer::Node(follower) && is_patched
        });
        put_over(stage, vec![(grown(2, 1), grown(2, 2))]);
        put_over(stage, vec![(grown(2, 2), grown(2, 3))]);
        // Those that share a write have their base in it.
        put_over(stage, vec![(grown(2, 3), grown(2, 4)); 4]);
        stage.await_equal_replicas(&[0, 1, 2]);
    });
}

#[test]
fn a_random_read_moves_little_but_its_own_bytes_and_takes_them_from_a_near_replica() {
    const MEBIBYTES: usize = 64;
    const READS: usize = 300;
    let (mut stage, writer, reader) = start();
    let ino = stage.with(&writer, |fs| create_large(fs, MEBIBYTES));
    stage.set_distance(Peer::Node(2), millis(40));
    stage.run_for(millis(8_000));
    stage.script(|_, to, message: &Message| {
        assert!(to != Peer::Node(2) || message.wanted_blob().is_none(), "the far one is asked");
        Fate::Deliver
    });
    let read_at_random = |fs: Filesystem| async move {
        let (mut random, handle) = (fastrand::Rng::with_seed(1), fs.open(ino).await.unwrap().1);
        for _ in 0..READS {
            read_at(&fs, handle, 4096 * random.usize(..MEBIBYTES * 256), 4096).await;
        }
    };
    take_bytes(&mut stage);
    stage.with(&reader, read_at_random);
    let each = take_bytes(&mut stage) / READS;
    assert!(each < 8192, "{each} bytes for a read");
    stage.with(&reader, read_at_random);
    let again = take_bytes(&mut stage) / READS;
    assert!(again < 100, "{again} bytes for a read of the same");
}

#[test]
fn a_large_file_fills_a_fast_link_with_delay() {
    const MEBIBYTES: usize = 200;
    const READ_BYTES: usize = 128 << 10;
    for round_trip in [2, 30].map(millis) {
        let (mut stage, writer, reader) = start();
        stage.set_delay(round_trip);
        [&writer, &reader].iter().for_each(|it| stage.set_rate(it.caller.peer(), FAST_LINK));
        stage.run_for(millis(3_000));
        let share =
            |took: Duration| (MEBIBYTES * MEBIBYTE) as f64 / took.as_secs_f64() / FAST_LINK as f64;

        let began = stage.now();
        let ino = stage.with(&writer, |fs| create_large(fs, MEBIBYTES));
        let (writing, began) = (share(stage.now() - began), stage.now());
        stage.with(&reader, |fs| async move {
            let handle = fs.open(ino).await.unwrap().1;
            for offset in (0..MEBIBYTES * MEBIBYTE).step_by(READ_BYTES) {
                read_at(&fs, handle, offset, READ_BYTES).await;
            }
        });
        let reading = share(stage.now() - began);
        println!(
            "at {round_trip:?}, writing uses {writing:.2} of the link and reading {reading:.2}"
        );
        assert!(writing.min(reading) > if round_trip < millis(10) { 0.95 } else { 0.7 });
    }
}

#[test]
fn appends_get_past_a_mount_that_appends_without_pause() {
    const LINES: usize = 5_000;
    let (mut stage, ours, rival) = start();
    stage.set_delay(millis(2));
    let (ino, handle) = stage.with(&rival, |fs| async move { create(&fs).await });
    let fs = rival.fs_caller.filesystem.clone();
    rival
        .caller
        .spawn(async move { while fs.write(handle, 0, "rival\n".into(), APPEND).await.is_ok() {} });
    stage.run_for(millis(500));

    let line = |number: usize| format!("{number:99}");
    let handle = stage.with(&ours, |fs| async move { fs.open(ino).await.unwrap().1 });
    let began = stage.now();
    stage.with(&ours, |fs| async move {
        for number in 0..20 {
            fs.write(handle, 0, (line(number) + "\n").into(), APPEND).await.unwrap();
        }
    });
    println!("20 appends take {:?}", stage.now() - began);
    let log = stage.with(&ours, |fs| async move {
        for number in 20..LINES {
            fs.append_buffered(handle, (line(number) + "\n").into()).await.unwrap();
        }
        fs.flush(handle).await.unwrap();
        fs.read(handle, 0, 60 * MEBIBYTE).await.unwrap()
    });
    let took = stage.now() - began;
    println!("all take {took:?}");
    assert!(took < millis(10_000), "{took:?}");
    let lines = str::from_utf8(&log).unwrap().lines().filter(|&line| line != "rival");
    assert!(lines.eq((0..LINES).map(line)));
}
