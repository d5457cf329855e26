//! Networks that are far, slow, half broken or misnamed.

use std::time::Duration;

use bizur::internals::ShardMessage;
use bizur::{BlobId, Bucket, Key, TroubleKind};
use bizurfs_sim::world::{Caller, Fate, Peer, Pending, Shape, Weather, World};
use bytes::Bytes;
use futures_util::future::try_join_all;

use crate::stage::*;

const SHARDS: u16 = 12;
const MANY: Shape = Shape { founders: 3, replicas: 3, shards: SHARDS, batch_limit: 4096 };
const MEBIBYTE: usize = 1 << 20;
/// 20 Mbit/s.
const SLOW_LINK: u64 = 2_500_000;

/// How long it takes to write to all shards at once.
fn write_everywhere(stage: &mut Stage, caller: &Caller) -> Duration {
    let began = stage.now();
    let written = stage.call(caller, |client| async move {
        try_join_all((0..SHARDS).map(|it| client.set(Key::new(Bucket::new(it), "k"), "v"))).await
    });
    written.unwrap();
    stage.now() - began
}

fn shards_led(stage: &Stage, node: usize) -> u64 {
    stage.stats(node).unwrap().shards_led
}

fn troubles(stage: &Stage, node: usize) -> Vec<String> {
    stage.health(node).unwrap().troubles.iter().map(ToString::to_string).collect()
}

fn large_blob(number: usize) -> (BlobId, Bytes) {
    let contents = Bytes::from(vec![number as u8; MEBIBYTE]);
    (BlobId::of(&number.to_be_bytes(), &contents), contents)
}

fn put_large(caller: &Caller, numbers: std::ops::Range<usize>) -> Pending<()> {
    let client = caller.client.clone();
    caller.spawn(async move {
        let put = async |(id, contents)| client.put_blob(&id, contents).await;
        try_join_all(numbers.map(large_blob).map(put)).await.unwrap();
    })
}

#[test]
fn failover_takes_a_tenth_of_a_second_or_under_fifteen_round_trips() {
    for round_trip in [0, 2, 30, 120, 300].map(millis) {
        play(MANY, |stage| {
            stage.set_delay(round_trip);
            stage.run_for(millis(3_000) + 60 * round_trip);
            let client = stage.leasing_client();
            write_everywhere(stage, &client);
            let elections = stage.elections();
            stage.run_for(millis(3_000));
            assert_eq!(stage.elections(), elections, "leaders fall at {round_trip:?}");
            assert!(stage.leads(0));
            stage.crash(0);
            let took = write_everywhere(stage, &client);
            assert!(took < millis(170).max(15 * round_trip), "{took:?} at {round_trip:?}");
        });
    }
}

#[test]
fn a_cluster_is_founded_and_restarts_with_300_ms_between_all() {
    for seed in 0..8 {
        let mut world = World::new(seed, MANY, Weather::default());
        world.set_delay(millis(300));
        for _ in 0..2 {
            let began = world.now();
            world.await_health(&[0, 1, 2]);
            assert!(world.now() - began < millis(15_000), "{:?}", world.now() - began);
            (0..3).for_each(|node| world.crash(node));
            (0..3).for_each(|node| world.restart(node));
        }
    }
}

#[test]
fn a_client_that_reaches_only_some_nodes_goes_on_through_them_and_a_new_one_starts() {
    for (outward, inward) in [(true, false), (false, true), (true, true)] {
        play(MANY, |stage| {
            let (client, writer) = (stage.leasing_client(), stage.client());
            stage.put(&writer, X, 1);
            let newcomer = stage.start_client(&[0, 1, 2], Default::default());
            for (caller, node) in [(&client, 0), (&newcomer, 1)] {
                let ends = [caller.peer(), Peer::Node(node)];
                outward.then(|| stage.cut_one_way(ends[0], ends[1]));
                inward.then(|| stage.cut_one_way(ends[1], ends[0]));
                let took = write_everywhere(stage, caller);
                assert!(took < millis(1_500), "{took:?}");
            }
            for value in 2..5 {
                (0..3).for_each(|_| _ = stage.get(&client, X));
                stage.put(&writer, X, value);
                assert_eq!(stage.get(&client, X), Some(value));
            }
            stage.put_blobs(&client, 0..3).unwrap();
            stage.run_for(millis(100));
            let kinds = || {
                Vec::from_iter(client.client.troubles().into_iter().map(|it| (it.kind, it.peer)))
            };
            assert_eq!(kinds(), [(TroubleKind::Relayed, Some(World::address(0)))]);

            stage.mend_network();
            stage.run_for(millis(1_500));
            assert_eq!(kinds(), []);
        });
    }
}

#[test]
fn when_two_nodes_cannot_reach_each_other_the_third_leads_and_all_copies_are_kept() {
    play(MANY, |stage| {
        let client = stage.client();
        stage.cut(Peer::Node(0), Peer::Node(1));
        stage.run_for(millis(3_000));
        assert_eq!(shards_led(stage, 2), u64::from(SHARDS));
        assert_eq!(troubles(stage, 0), ["cannot reach n1.test:7411"]);
        write_everywhere(stage, &client);
        stage.await_equal_replicas(&[0, 1, 2]);
        let status = stage.call(&client, |client| async move { client.status().await }).unwrap();
        assert!(!status.is_healthy());
    });
}

#[test]
fn a_new_leader_that_cannot_reach_the_old_members_of_a_moving_shard_hands_it_over() {
    play(MANY, |stage| {
        let (client, newcomer) = (stage.client(), stage.start_spare());
        stage.doom(Fate::Drop, |_, _, message| {
            matches!(shard_message(message), Some(ShardMessage::Survey { ballot }) if ballot.instance > 1)
        });
        add(&client, newcomer);
        stage.run_for(millis(3_000));
        stage.mend_network();
        [1, 2].into_iter().for_each(|other| stage.cut(Peer::Node(0), Peer::Node(other)));
        assert!(write_everywhere(stage, &client) < millis(3_000));
    });
}

#[test]
fn links_that_have_reached_the_wrong_node_are_made_again() {
    play(MANY, |stage| {
        let client = stage.client();
        for (node, other) in [(0, 1), (1, 0)] {
            stage.crash(node);
            stage.hang_up(node);
            stage.point_name(node, other);
            stage.restart(node);
        }
        stage.run_for(millis(3_000));
        let misled = "cannot reach n0.test:7411: n1.test:7411 answers there; check the name";
        assert!(troubles(stage, 2).contains(&misled.into()), "{:?}", troubles(stage, 2));
        (0..2).for_each(|node| stage.point_name(node, node));
        let took = write_everywhere(stage, &client);
        assert!(took < millis(2_000), "{took:?}");
        stage.await_health(&[0, 1, 2]);
    });
}

#[test]
fn a_node_that_is_far_from_the_rest_leads_nothing_until_it_is_near_again() {
    play(MANY, |stage| {
        stage.set_distance(Peer::Node(2), millis(80));
        stage.run_for(millis(8_000));
        assert_eq!(shards_led(stage, 2), 0);
        assert!(troubles(stage, 2)[0].starts_with("is far from the others"));
        let client = stage.client();
        write_everywhere(stage, &client);
        assert!(write_everywhere(stage, &client) < millis(10));
        stage.clear_delays();
        stage.run_for(millis(3_000));
        assert_eq!(shards_led(stage, 2), u64::from(SHARDS) / 3);
    });
}

#[test]
fn a_node_that_keeps_pausing_stops_getting_shards_back_until_it_is_steady() {
    play(MANY, |stage| {
        let pause = |stage: &mut Stage| {
            stage.pause(Peer::Node(2));
            stage.run_for(millis(300));
            stage.resume(Peer::Node(2));
            stage.run_for(millis(1_700));
        };
        (0..3).for_each(|_| pause(stage));
        let elections = stage.elections();
        (0..15).for_each(|_| pause(stage));
        assert_eq!((stage.elections(), shards_led(stage, 2)), (elections, 0));
        assert!(troubles(stage, 0)[0].starts_with("finds n2.test:7411 unsteady"));
        stage.run_for(millis(20_000));
        assert_eq!(shards_led(stage, 2), u64::from(SHARDS) / 3);
    });
}

#[test]
fn blobs_fill_a_slow_link_in_both_directions_once_and_let_records_pass() {
    const BLOBS: usize = 40;
    let mut stage = Stage::new(0, MANY, Weather::default());
    let client = stage.client();
    let require_good_use = |stage: &mut Stage, transfer: &dyn Fn() -> Pending<()>| {
        stage.set_rate(client.peer(), SLOW_LINK);
        let (began, transfer) = (stage.now(), transfer());
        stage.run_for(millis(3_000));
        assert!(write_everywhere(stage, &client) < millis(100));
        stage.finish(&transfer);
        let (bytes, took) = ((BLOBS * MEBIBYTE) as f64, (stage.now() - began).as_secs_f64());
        assert!(bytes / took > 0.9 * SLOW_LINK as f64, "{took} s");
        assert!((stage.carried_bytes(client.peer()) as f64) < 1.2 * bytes);
    };
    require_good_use(&mut stage, &|| put_large(&client, 0..BLOBS));
    require_good_use(&mut stage, &|| {
        let reader = client.client.clone();
        client.spawn(async move {
            let get = async |(id, _)| reader.get_blob(&id).await;
            let found = try_join_all((0..BLOBS).map(large_blob).map(get)).await.unwrap();
            assert!(found.iter().all(Option::is_some));
        })
    });
}

#[test]
fn clients_share_slow_links_between_the_nodes_and_send_nothing_twice() {
    const BLOBS: usize = 30;
    let mut stage = Stage::new(0, MANY, Weather::default());
    let clients = [(); 3].map(|()| stage.client());
    (0..3).for_each(|node| stage.set_rate(Peer::Node(node), SLOW_LINK));
    clients.iter().for_each(|client| stage.set_rate(client.peer(), 10 * SLOW_LINK));
    let (began, elections) = (stage.now(), stage.elections());
    let puts = [0, 1, 2].map(|it| put_large(&clients[it], it * BLOBS..(it + 1) * BLOBS));
    stage.run_until(millis(180_000), |_| puts.iter().any(Pending::is_done));
    let first = stage.now() - began;
    puts.iter().for_each(|put| stage.finish(put));
    assert!(first > (stage.now() - began).mul_f64(0.7), "{first:?} of {:?}", stage.now() - began);
    for client in &clients {
        assert!(stage.carried_bytes(client.peer()) < (BLOBS * MEBIBYTE) as u64 * 6 / 5);
    }
    assert_eq!(stage.elections(), elections);
}

#[test]
fn a_refill_fills_a_slow_link_once_but_leaves_busy_clients_half_of_it() {
    const BLOBS: usize = 40;
    let refill_time = |are_clients_busy: bool| {
        let mut stage = Stage::new(0, MANY, Weather::default());
        let client = stage.client();
        stage.finish(&put_large(&client, 0..BLOBS));
        stage.wipe(2);
        stage.set_rate(Peer::Node(2), SLOW_LINK);
        stage.restart(2);
        let began = stage.now();
        while stage.disk(2).payloads.lock().len() < BLOBS {
            assert!(stage.now() - began < millis(90_000), "the refill does not end");
            are_clients_busy.then(|| write_everywhere(&mut stage, &client));
            stage.run_for(millis(50));
        }
        assert!(stage.carried_bytes(Peer::Node(2)) < (BLOBS * MEBIBYTE) as u64 * 6 / 5);
        (stage.now() - began).as_secs_f64() / (BLOBS * MEBIBYTE) as f64 * SLOW_LINK as f64
    };
    let (idle, busy) = (refill_time(false), refill_time(true));
    assert!(idle < 1.2 && (1.8..3.5).contains(&busy), "{idle} and {busy} times the link's time");
}
