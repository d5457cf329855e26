//! Credentials on nodes that cannot be told, and quotas whose mounts die.

use std::cell::Cell;
use std::rc::Rc;

use bizur::internals::Message;
use bizur::{Access, ClientOptions, Error, Key};
use bizurfs_sim::check::fs::{Kind, Op, ROOT};
use bizurfs_sim::load::miniature;
use bizurfs_sim::world::{Caller, Fate, Peer, Shape, World};
use fsmeta::{Ino, Quota, Tuning};
use futures_util::TryStreamExt;

use crate::stage::*;

fn guest(stage: &mut Stage, owner: &Caller) -> Caller {
    let grant = stage.call(owner, |client| async move {
        client.grant_access("guest", "default", Access::ReadWrite).await
    });
    let (mut options, nodes) = (ClientOptions::default(), stage.nodes());
    options.timeout = millis(500);
    stage.start_client_under(Some(grant.unwrap()), &nodes, options)
}

/// Returns a second later.
fn revoke(stage: &mut Stage, owner: &Caller) {
    let client = owner.client.clone();
    owner.spawn(async move { client.revoke_access("guest").await.unwrap() });
    stage.run_for(millis(1_000));
}

#[test]
fn an_open_connection_is_barred_within_a_second() {
    play(Shape::default(), |stage| {
        let owner = stage.client();
        let guest = guest(stage, &owner);
        let read = |client: bizur::Client| async move { client.get(&Key::hashed("key")).await };
        assert_eq!(stage.call(&guest, read), Ok(None));
        revoke(stage, &owner);
        assert!(matches!(stage.call(&guest, read), Err(Error::Barred(_))));
    });
}

#[test]
fn a_node_that_cannot_hear_of_a_revocation_stops_serving_all_the_same() {
    play(Shape::default(), |stage| {
        let (owner, [leader, other, away]) = (stage.client(), stage.roles());
        let guest = guest(stage, &owner);
        stage.put_blobs(&guest, 0..1).unwrap();
        stage.run_for(millis(200));
        let is_served = |stage: &mut Stage| {
            let payloads = Rc::new(Cell::new(false));
            let seen = payloads.clone();
            stage.script(move |from, _, message| {
                let is_payload = matches!(message, Message::Payload { .. });
                seen.set(seen.get() || (is_payload && from == Peer::Node(away)));
                Fate::Deliver
            });
            _ = stage.call(&guest, |client| async move { client.get_blob(&blob(0).0).await });
            payloads.get()
        };
        for node in [leader, other].map(Peer::Node) {
            stage.cut(guest.peer(), node);
        }
        assert!((0..5).any(|_| is_served(stage)));
        for node in [leader, other].map(Peer::Node) {
            stage.cut(Peer::Node(away), node);
        }
        revoke(stage, &owner);
        assert!(!(0..5).any(|_| is_served(stage)));
    });
}

#[test]
fn what_a_dead_mount_left_pending_counts_at_once_and_is_moved_by_another() {
    play(Shape { shards: 4, ..Shape::default() }, |stage| {
        let hour = millis(3_600_000);
        let dying = stage.mount(0, Tuning { heartbeat: hour, eviction: 9 * hour, ..miniature() });
        stage.with(&dying, |fs| async move {
            fsmeta::set_quota(fs.client(), Ino::ROOT, Quota::default(), &|_| {}).await.unwrap();
        });
        for name in ["a", "b", "c"] {
            let directory = stage.make(&dying, ROOT, name, Kind::Directory);
            let ino = stage.make(&dying, directory, name, Kind::File);
            stage.run_op(&dying, Op::Write { ino, offset: 0, data: vec![1; 100] });
        }
        stage.kill(&dying.caller);
        let looker = stage.client_with(|options| options.keyspace = fsmeta::KEYSPACE);
        let is_pending = |world: &mut World| {
            world.call(&looker, |client| async move {
                let report = fsmeta::quota_of(&client, Ino::ROOT).await.unwrap().unwrap();
                assert_eq!((report.used_bytes, report.used_files), (300, 6));
                client.entries(b"u").try_next().await.unwrap().is_some()
            })
        };
        assert!(is_pending(stage));
        let _survivor = stage.mount(0, Tuning { eviction: millis(1_000), ..miniature() });
        stage.eventually(
            |world| if is_pending(world) { Err("it is pending".into()) } else { Ok(()) },
        );
        is_pending(stage);
    });
}
