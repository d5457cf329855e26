//! A cluster is founded once, and is not mistaken for another.

use bizur::{ClientOptions, Error};
use bizurfs_sim::world::{Caller, Peer, Shape, World};

use crate::stage::*;

const ALONE: Shape = Shape { founders: 1, replicas: 3, shards: 2, batch_limit: 4096 };

fn grow_to_three(stage: &mut Stage) -> Caller {
    let client = stage.client();
    stage.put(&client, X, 1);
    for _ in 0..2 {
        let spare = stage.start_spare();
        stage.finish(&add(&client, spare)).unwrap();
    }
    stage.await_health(&[0, 1, 2]);
    client
}

fn get_through(stage: &mut Stage, node: usize) -> Option<i64> {
    let client = stage.start_client(&[node], ClientOptions::default());
    stage.get(&client, X)
}

#[test]
fn the_wiped_founder_of_a_cluster_that_has_grown_does_not_found_another() {
    play(ALONE, |stage| {
        grow_to_three(stage);
        stage.wipe(0);
        // A client gets there before the others' heartbeats.
        (1..3).for_each(|other| stage.cut(Peer::Node(0), Peer::Node(other)));
        stage.restart(0);
        let client = stage.start_client(&[0], ClientOptions::default());
        let read = stage.begin(&client, get(X));
        stage.run_for(millis(110));
        stage.mend_network();
        assert_eq!(value(stage.finish(&read).unwrap()), Some(1));
        stage.await_health(&[0, 1, 2]);
    });
}

#[test]
fn a_cluster_that_it_founded_while_the_others_were_down_is_given_up_when_they_return() {
    play(ALONE, |stage| {
        grow_to_three(stage);
        (0..3).for_each(|node| stage.crash(node));
        stage.wipe(0);
        stage.restart(0);
        stage.run_for(millis(2_000));
        assert!(stage.leads(0));
        (1..3).for_each(|node| stage.restart(node));
        stage.run_for(millis(1_000));
        stage.await_health(&[0, 1, 2]);
        assert_eq!(get_through(stage, 0), Some(1));
    });
}

#[test]
fn a_client_that_is_given_nodes_of_two_clusters_names_both_and_takes_neither() {
    play(Shape::default(), |stage| {
        let stranger = stage.start_node(&[3]);
        stage.await_health(&[stranger]);
        let client = stage.start_client(&[0, 1, stranger], ClientOptions::default());
        let read = stage.begin(&client, get(X));
        let Err(Error::Rejected(reason)) = stage.finish(&read) else { panic!("it took one") };
        assert!([0, stranger].iter().all(|&node| reason.contains(World::address(node).as_str())));
    });
}

#[test]
fn a_node_that_ran_once_without_its_disk_rejoins_with_it() {
    // Before, during and after its stand-in is filled.
    for stand_in_ms in [60, 300, 400, 5_000] {
        play(Shape { shards: 4, ..Shape::default() }, |stage| {
            let client = stage.client();
            stage.put(&client, X, 1);
            stage.crash(2);
            let own = stage.copy_disk(2);
            stage.wipe(2);
            stage.restart(2);
            stage.run_for(millis(stand_in_ms));
            stage.put(&client, X, 2);
            stage.swap_disk(2, own);
            stage.restart(2);
            stage.run_for(millis(500));
            stage.await_health(&[0, 1, 2]);
            stage.await_equal_replicas(&[0, 1, 2]);
            stage.crash(0);
            assert_eq!(stage.get(&client, X), Some(2));
        });
    }
}
