//! Replaces every node of a cluster, three changes at a time, with a kill during each batch.

use std::ops::Range;
use std::thread;

use bizurfs_tests::wait_until;

use crate::rig::{Rig, Scene};

pub fn replace_every_node(rig: &mut Rig) {
    for members in [0..3, 0..6] {
        rig.episode("three nodes join, and a node is killed", |scene| {
            let cluster = scene.cluster;
            change_and_kill(scene, members, |_| {
                cluster.add_node();
            });
        });
    }
    assert_eq!(holders(rig).len(), 9);

    for first in [0, 3] {
        rig.episode("three nodes leave, and a node is killed", |scene| {
            let cluster = scene.cluster;
            change_and_kill(scene, first + 3..9, |offset| cluster.remove_node(first + offset));
        });
    }
    assert_eq!(holders(rig), [6, 7, 8].map(|index| rig.cluster.node_address(index)));
}

/// The addresses of the nodes that hold shards, sorted.
fn holders(rig: &Rig) -> Vec<String> {
    let status = rig.cluster.status();
    let nodes = status["nodes"].as_array().unwrap().iter();
    let holding = nodes.filter(|node| node["shards_held"].as_u64().unwrap() > 0);
    let mut addresses: Vec<_> =
        holding.map(|node| node["address"].as_str().unwrap().to_owned()).collect();
    addresses.sort();
    addresses
}

/// Three operators each make a `change` at once, and one of the `victims` dies while shards move.
fn change_and_kill(scene: &mut Scene, victims: Range<usize>, change: impl Fn(usize) + Sync) {
    let change = &change;
    thread::scope(|scope| {
        let operators = [0, 1, 2].map(|offset| scope.spawn(move || change(offset)));
        wait_until("shards to move", || {
            let moving = scene.cluster.status()["moving_shards"].as_u64();
            moving > Some(0) || operators.iter().all(|operator| operator.is_finished())
        });
        scene.linger(300);
        let victim = scene.cluster.node(scene.random.usize(victims));
        victim.kill();
        scene.callers.advance();
        victim.restart();
    });
}
