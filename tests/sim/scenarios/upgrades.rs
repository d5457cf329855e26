//! The cluster's levels follow its oldest member. `scripts/mixed` runs the real older release.

use bizur::internals::{Levels, Message, PROTOCOL_VERSION, PeerMessage};
use bizurfs_sim::world::{Fate, Peer, Shape, Weather, World};

use crate::stage::*;

const NEWEST: Levels = Levels { floor: PROTOCOL_VERSION, enabled: PROTOCOL_VERSION };

fn levels(world: &World, node: usize) -> Levels {
    world.health(node).unwrap().levels
}

#[test]
fn the_levels_rise_only_when_every_member_has_spoken_and_then_for_good() {
    for seed in 0..8 {
        let mut world = World::new(seed, Shape::default(), Weather::default());
        // As on an old link, where heartbeats are the only new messages with an old form.
        world.script(|from, to, message| {
            let is_old_link = matches!(
                (from, to),
                (Peer::Node(2), Peer::Node(_)) | (Peer::Node(_), Peer::Node(2))
            );
            if is_old_link && message.for_protocol(1).is_none() {
                Fate::Drop
            } else {
                Fate::Deliver
            }
        });
        world.await_health(&[0, 1, 2]);
        world.run_for(millis(3_000));
        (0..3).for_each(|node| assert_eq!(levels(&world, node), Levels::default()));

        world.mend_network();
        let enables = |world: &World| (0..3).any(|node| levels(world, node) == NEWEST);
        assert!(world.run_until(millis(3_000), enables));
        (0..3).for_each(|node| world.crash(node));
        for node in 0..3 {
            world.restart(node);
            assert_eq!(levels(&world, node).floor, PROTOCOL_VERSION);
        }
        let newcomer = world.start_node(&[0]);
        world.run_for(millis(3_000));
        (0..=newcomer).for_each(|node| assert_eq!(levels(&world, node), NEWEST));
    }
}

#[test]
fn a_new_cluster_can_lose_a_node_and_take_snapshots_as_soon_as_it_is_healthy() {
    for seed in 0..8 {
        let mut world = World::new(seed, Shape::default(), Weather::default());
        world.await_health(&[0, 1, 2]);
        world.crash(0);
        let taker = world.start_client(&[1, 2], Default::default());
        world.call(&taker, |client| async move { client.create_snapshot("s").await }).unwrap();
    }
}

#[test]
fn a_disk_that_hangs_before_the_level_is_reached_is_named_to_whoever_wants_a_snapshot() {
    let mut world = World::new(0, Shape::default(), Weather::default());
    world.script(|_, _, message| match message {
        Message::Peer { message: PeerMessage::AskVersions(_), .. } => Fate::Drop,
        _ => Fate::Deliver,
    });
    world.await_health(&[0, 1, 2]);
    world.hang_disk(2, millis(3_600_000));
    world.mend_network();
    let taker = world.start_client(&[0, 1], Default::default());
    let refusal = world.call(&taker, |client| async move { client.create_snapshot("s").await });
    let refusal = refusal.unwrap_err().to_string();
    assert!(refusal.contains(&format!("{} has a stalled disk", World::address(2))), "{refusal}");
}
