//! Shards that move, and nodes that lose their disks.

use bizur::Error;
use bizur::internals::{Message, PeerMessage};
use bizurfs_sim::check::kv::Change;
use bizurfs_sim::world::{Caller, Fate, Peer, Pending, Shape};

use crate::stage::*;

const FOUR_SHARDS: Shape = Shape { founders: 3, replicas: 3, shards: 4, batch_limit: 4096 };

/// Adds to X until `change` is decided and for a while after, and returns the last sum.
fn count_during(
    stage: &mut Stage,
    client: &Caller,
    change: Pending<Result<(), Error>>,
) -> Option<i64> {
    let mut left = 100;
    loop {
        let sum = value(stage.perform(client, commit(&[], &[Change::Add(X, 1)])));
        left -= u32::from(change.is_done());
        if left == 0 {
            change.take().unwrap().unwrap();
            return sum;
        }
    }
}

#[test]
fn a_cluster_moves_to_other_machines_under_a_client_that_knows_only_the_first() {
    play(FOUR_SHARDS, |stage| {
        let (client, operator) = (stage.leasing_client(), stage.client());
        let spares = [(); 3].map(|()| stage.start_spare());
        let mut sum = None;
        for node in spares {
            count_during(stage, &client, add(&operator, node));
        }
        for node in stage.founders() {
            sum = count_during(stage, &client, remove(&operator, node));
        }
        stage.await_health(&spares);
        stage.eventually(|world| match (0..3).find(|&node| !world.inspect(node).is_empty()) {
            Some(node) => Err(format!("node {node} still holds data")),
            None => Ok(()),
        });
        stage.founders().into_iter().for_each(|node| stage.crash(node));
        assert_eq!(stage.get(&client, X), sum);
    });
}

#[test]
fn one_node_grows_to_three_and_can_then_be_lost() {
    play(Shape { founders: 1, ..FOUR_SHARDS }, |stage| {
        let client = stage.client();
        let spares = [(); 2].map(|()| stage.start_spare());
        let sums = spares.map(|node| count_during(stage, &client, add(&client, node)));
        stage.await_health(&[0, 1, 2]);
        stage.crash(0);
        assert_eq!(stage.get(&client, X), sums[1]);
    });
}

#[test]
fn a_dead_node_can_be_removed_but_not_at_the_cost_of_a_majority() {
    play(Shape { founders: 4, ..FOUR_SHARDS }, |stage| {
        let client = stage.client();
        stage.put(&client, X, 1);
        stage.crash(3);
        stage.finish(&remove(&client, 3)).unwrap();
        stage.await_health(&[0, 1, 2]);
        stage.crash(2);
        stage.run_for(millis(500));
        let refused = stage.finish(&remove(&client, 1));
        assert!(matches!(refused, Err(Error::Rejected(_))), "{refused:?}");
        assert_eq!(stage.get(&client, X), Some(1));
    });
}

#[test]
fn every_node_in_turn_is_wiped_and_refilled_without_an_operator() {
    play(FOUR_SHARDS, |stage| {
        let (client, nodes) = (stage.client(), stage.nodes());
        stage.put(&client, X, 1);
        for &node in &nodes {
            stage.wipe(node);
            stage.restart(node);
            stage.await_health(&nodes);
        }
        assert_eq!(stage.get(&client, X), Some(1));
    });
}

#[test]
fn a_cluster_whose_majority_is_wiped_says_so_and_serves_nothing() {
    play(FOUR_SHARDS, |stage| {
        let client = stage.client();
        stage.put(&client, X, 1);
        [0, 1].into_iter().for_each(|node| stage.wipe(node));
        [0, 1].into_iter().for_each(|node| stage.restart(node));
        stage.run_for(millis(2_000));
        let newcomer = stage.client_with(|options| options.timeout = millis(2_000));
        let read = stage.begin(&newcomer, get(X));
        assert!(matches!(stage.finish(&read), Err(Error::Unavailable)));
        let status = stage.call(&newcomer, |client| async move { client.status().await }).unwrap();
        assert_eq!(status.shards_without_majority, 4);
    });
}

#[test]
fn five_replicas_survive_two_failures() {
    play(Shape { founders: 5, replicas: 5, ..Shape::default() }, |stage| {
        let ([leader, other, _, _, _], client) = (stage.roles(), stage.client());
        stage.put(&client, X, 1);
        stage.crash(leader);
        stage.wipe(other);
        assert_eq!(value(stage.perform(&client, commit(&[], &[Change::Add(X, 1)]))), Some(2));
    });
}

#[test]
fn a_removed_node_that_seems_gone_in_mid_move_still_hands_over_its_blobs() {
    play(Shape { founders: 2, replicas: 1, ..Shape::default() }, |stage| {
        let ([leaving, heir], client) = (stage.roles(), stage.client());
        stage.put_blobs(&client, 0..5).unwrap();
        let mut is_faltering = false;
        stage.doom(Fate::Drop, move |from, _, message| {
            let is_blob = matches!(message, Message::Payload { .. });
            let is_pulse = matches!(message, Message::Peer { message: PeerMessage::Pulse(..), .. });
            is_faltering |= is_blob;
            from == Peer::Node(leaving) && is_faltering && (is_blob || is_pulse)
        });
        let removal = remove(&client, leaving);
        stage.run_for(millis(15_000));
        stage.mend_network();
        stage.finish(&removal).unwrap();
        stage.await_health(&[heir]);
        assert_eq!(stage.intact_blobs(heir), 5);
    });
}
