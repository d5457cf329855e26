//! What goes wrong in an episode. Each node leads a third of the shards, so any node is a leader.
//!
//! Where a majority stands, the fault is held until the callers have made progress under it.
//! Each fault also names the signs by which an operator would know it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use bizurfs_tests::wait_until;

use crate::rig::{EXPOSED, Scene};
use crate::shuttle;

pub type Fault = fn(&mut Scene);

/// The first so many are those that the last release bears too.
pub const BORNE_BY_THE_RELEASE: usize = 13;

pub const FAULTS: [(&str, Fault); 17] = [
    ("a node is killed", kill_node),
    ("a node is frozen", freeze_node),
    ("a node is cut off from all", cut_off_node),
    ("a node is cut off from the other nodes only", part_node_from_its_peers),
    ("a node hears nothing", deafen_node),
    ("one link works one way", break_link),
    ("5% of packets are lost", lose_packets),
    ("all nodes are killed", kill_all_nodes),
    ("a mount is frozen", freeze_mount),
    ("a mount is cut off", cut_off_mount),
    ("a mount is frozen and a node is killed", freeze_mount_and_kill_node),
    ("a mount is killed in mid-rename", shuttle::kill_mount),
    ("a mount is frozen until it is evicted", freeze_mount_for_long),
    ("a mount cannot hear a node", deafen_mount_to_node),
    ("a node is far away, behind a slow link", move_node_away),
    ("a node is killed, with 120 ms between the nodes", kill_distant_node),
    ("a node keeps pausing", keep_pausing_node),
];

const NODES: usize = 3;
const SILENT: &str = "is silent";
/// Longer than a lease, so that some faults outlast one and some do not.
const LINGER_MS: u64 = 800;
/// So that an evicted mount wakes sometimes during the sweep of what it left, and sometimes after.
const LINGER_AFTER_EVICTION_MS: u64 = 4000;

fn hold(scene: &mut Scene) {
    scene.callers.advance();
    scene.linger(LINGER_MS);
}

/// The hosts of the nodes, in random order.
fn hosts(scene: &mut Scene) -> [String; NODES] {
    let mut hosts = std::array::from_fn(|index| format!("node{index}"));
    scene.random.shuffle(&mut hosts);
    hosts
}

fn hold_without(scene: &mut Scene, host: &str) {
    hold(scene);
    scene.require_signs(&format!("cannot reach {host}"), &format!("{host}:7411 is down"));
}

fn kill_node(scene: &mut Scene) {
    let index = scene.random.usize(..NODES);
    scene.cluster.node(index).kill();
    hold_without(scene, &format!("node{index}"));
    scene.cluster.node(index).restart();
}

fn freeze_node(scene: &mut Scene) {
    let index = scene.random.usize(..NODES);
    scene.cluster.node(index).pause();
    hold_without(scene, &format!("node{index}"));
    scene.cluster.node(index).resume();
}

fn cut_off_node(scene: &mut Scene) {
    let [host, ..] = hosts(scene);
    scene.cluster.network().cut_off(&host);
    hold_without(scene, &host);
}

/// Clients still reach the deposed leader, which must not answer from what it has.
fn part_node_from_its_peers(scene: &mut Scene) {
    let [host, others @ ..] = hosts(scene);
    for other in others {
        scene.cluster.network().block(&host, &other);
        scene.cluster.network().block(&other, &host);
    }
    hold(scene);
    scene.require_signs(&format!("cannot reach {host}"), &format!("{host}:7411 cannot reach"));
}

fn deafen_node(scene: &mut Scene) {
    let [host, others @ ..] = hosts(scene);
    for other in others.iter().map(String::as_str).chain(["a", "b", EXPOSED, "test"]) {
        scene.cluster.network().block(other, &host);
    }
    hold(scene);
    scene.require_signs(&format!("cannot reach {host}"), &format!("{host}:7411 is down"));
}

fn break_link(scene: &mut Scene) {
    let [from, to, _] = hosts(scene);
    scene.cluster.network().block(&from, &to);
    hold(scene);
    scene.require_signs(&format!("cannot reach {from}"), &format!("{to}:7411 cannot reach {from}"));
}

fn lose_packets(scene: &mut Scene) {
    scene.cluster.network().lose_packets(5);
    hold(scene);
    hold(scene);
    scene.require_signs("loses packets to node", "loses packets to node");
}

/// The nodes return well within the callers' timeout, so no error is excused here either.
fn kill_all_nodes(scene: &mut Scene) {
    let mut nodes: Vec<_> = (0..NODES).map(|index| scene.cluster.node(index)).collect();
    scene.linger(100);
    scene.callers.note_outage();
    // Stopped first, so that none has time to react to the death of another.
    nodes.iter().for_each(|node| node.pause());
    nodes.iter().for_each(|node| node.kill());
    scene.linger(LINGER_MS);
    scene.require_signs("this client cannot reach node", "cannot reach");
    scene.random.shuffle(&mut nodes);
    nodes[..2].iter().for_each(|node| node.restart());
    hold(scene);
    nodes[2].restart();
}

fn freeze_mount(scene: &mut Scene) {
    scene.exposed.process().pause();
    hold(scene);
    scene.require_status(SILENT);
    scene.exposed.process().resume();
    scene.require_line("this client stood still");
}

fn cut_off_mount(scene: &mut Scene) {
    scene.cluster.network().cut_off(EXPOSED);
    hold(scene);
    scene.require_signs("this client cannot reach node", SILENT);
}

/// The next leader cannot ask the mount to drop leases that it knows nothing of.
fn freeze_mount_and_kill_node(scene: &mut Scene) {
    scene.exposed.process().pause();
    kill_node(scene);
    scene.exposed.process().resume();
}

/// Its callers may lose a write that was under way, but the mount must work again by itself.
fn freeze_mount_for_long(scene: &mut Scene) {
    scene.callers.excuse_errors();
    scene.exposed.process().pause();
    wait_until("the frozen mount's eviction", || {
        let (status, frozen) = (scene.cluster.status(), scene.exposed.path().to_str().unwrap());
        let mounts = status["mounts"].as_array();
        mounts.is_some_and(|mounts| mounts.iter().all(|mount| mount["mount_point"] != frozen))
    });
    scene.linger(LINGER_AFTER_EVICTION_MS);
    hold(scene);
    scene.exposed.process().resume();
    scene.require_line("evicted a mount that had gone silent");
    scene.require_line("this mount was evicted");
}

fn deafen_mount_to_node(scene: &mut Scene) {
    let [host, ..] = hosts(scene);
    scene.cluster.network().block(&host, "a");
    hold(scene);
    let sign = format!("reaches {host}:7411 only through another node");
    scene.require_signs(&sign, &sign);
}

fn move_node_away(scene: &mut Scene) {
    let [host, ..] = hosts(scene);
    scene.cluster.network().delay(&host, 80);
    scene.cluster.network().limit(&host, 20);
    hold(scene);
    scene.require_signs("is far from the others", &format!("{host}:7411 is far from the others"));
}

fn kill_distant_node(scene: &mut Scene) {
    hosts(scene).iter().for_each(|host| scene.cluster.network().delay(host, 60));
    scene.linger(LINGER_MS);
    kill_node(scene);
}

fn keep_pausing_node(scene: &mut Scene) {
    /// Ends the pauses, be it in a panic.
    struct Ending<'a>(&'a AtomicBool);
    impl Drop for Ending<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::SeqCst);
        }
    }
    let (index, has_ended) = (scene.random.usize(..NODES), AtomicBool::new(false));
    let node = scene.cluster.node(index);
    thread::scope(|scope| {
        let _ending = Ending(&has_ended);
        scope.spawn(|| {
            while !has_ended.load(Ordering::SeqCst) {
                node.pause();
                thread::sleep(Duration::from_millis(300));
                node.resume();
                thread::sleep(Duration::from_millis(700));
            }
        });
        (0..3).for_each(|_| hold(scene));
        let sign = format!("finds node{index}:7411 unsteady");
        scene.require_signs(&sign, &sign);
    });
}
