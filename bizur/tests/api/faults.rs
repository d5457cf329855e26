//! Servers that stop, return, lose their state or are added.

use std::cell::Cell;
use std::time::Duration;

use bizur::{Client, Engine, Error, Key, Secret, Server, ServerError, ServerOptions, Transaction};
use futures_util::future::{join, join_all, try_join_all};

use crate::blobs::blob;
use crate::cluster::{Cluster, eventually, free_address, healthy, patient};
use crate::records::value;

fn keys() -> impl Iterator<Item = Key> {
    (0..300).map(|n| Key::hashed(format!("key {n}")))
}

async fn fill(client: &Client) {
    try_join_all(keys().map(|key| client.set(key.clone(), key.bytes().clone()))).await.unwrap();
    let (id, contents) = blob("filling", 200_000);
    client.put_blob(&id, contents).await.unwrap();
}

async fn assert_filled(client: &Client) {
    for key in keys() {
        assert_eq!(value(client, &key).await.as_ref(), Some(key.bytes()));
    }
    let (id, contents) = blob("filling", 200_000);
    assert!(client.get_blob(&id).await.unwrap() == Some(contents));
}

#[tokio::test]
async fn adds_apply_exactly_once_while_each_node_restarts() {
    let mut cluster = Cluster::start(3, Some(Engine::Fjall));
    let (client, is_over) = (cluster.client().await, Cell::new(false));
    let count = async |key: Key| {
        let mut count = 0;
        while !is_over.get() {
            count += 1;
            let committed = client.commit(Transaction::new().add(key.clone(), 1)).await.unwrap();
            assert_eq!(committed.sum(&key), Some(count));
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    let restart_each = async {
        for node in 0..3 {
            healthy(&client).await;
            cluster.stop_node(node);
            fill(&client).await;
            cluster.start_node(node);
        }
        is_over.set(true);
    };
    let counters = (0..8).map(|n| Key::hashed(format!("counter {n}")));
    join(join_all(counters.map(count)), restart_each).await;
    healthy(&client).await;
    assert_eq!(client.differing_replicas(false).await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn everything_is_there_after_all_nodes_restart() {
    for engine in [Engine::Fjall, Engine::Sled] {
        let mut cluster = Cluster::start(3, Some(engine));
        let client = cluster.client().await;
        fill(&client).await;
        (0..3).for_each(|node| cluster.stop_node(node));
        (0..3).for_each(|node| cluster.start_node(node));
        assert_filled(&client).await;
    }
}

#[tokio::test]
async fn nodes_in_memory_are_refilled_one_by_one() {
    let mut cluster = Cluster::start(3, None);
    let client = cluster.client().await;
    fill(&client).await;
    for node in 0..3 {
        healthy(&client).await;
        cluster.stop_node(node);
        cluster.start_node(node);
    }
    assert_filled(&client).await;
}

#[tokio::test]
async fn without_a_majority_calls_fail_and_then_recover() {
    let mut cluster = Cluster::start(3, Some(Engine::Fjall));
    let (client, key) = (cluster.client().await, Key::hashed("key"));
    client.set(key.clone(), "value").await.unwrap();
    let mut hasty = patient();
    hasty.timeout = Duration::from_millis(500);
    let hasty = Client::new(&cluster.peers, &cluster.secret, hasty).unwrap();
    eventually("the map", async || hasty.ready().await.is_ok()).await;

    (0..2).for_each(|node| cluster.stop_node(node));
    assert_eq!(hasty.get(&key).await, Err(Error::Unavailable));
    let write = hasty.set(Key::hashed("other"), "value").await;
    assert!(matches!(write, Err(Error::Unknown | Error::Unavailable)), "{write:?}");
    cluster.start_node(0);
    assert_eq!(value(&client, &key).await.unwrap(), "value");
}

#[tokio::test]
async fn a_lone_node_hands_everything_to_one_that_joins() {
    let secret = Secret::generate();
    let options = || ServerOptions::new(free_address(), secret.clone());
    let first = Server::start(options()).unwrap();
    let second = Server::start(options().join(vec![first.address()])).unwrap();
    let client = Client::connect(&[first.address()], &secret, patient()).await.unwrap();
    fill(&client).await;
    client.add_node(&second.address()).await.unwrap();
    client.remove_node(&first.address()).await.unwrap();
    let is_done = |status: bizur::ClusterStatus| status.is_healthy() && status.nodes.len() == 1;
    eventually("the move", async || client.status().await.is_ok_and(is_done)).await;
    first.stop();
    assert_filled(&client).await;
}

#[tokio::test]
async fn a_lone_node_keeps_its_data_on_another_port() {
    let (secret, data) = (Secret::generate(), tempfile::tempdir().unwrap());
    for is_first_start in [true, false] {
        let options = ServerOptions::new("127.0.0.1:0".parse().unwrap(), secret.clone());
        let server = Server::start(options.data(data.path().into(), None)).unwrap();
        let client = Client::connect(&[server.address()], &secret, patient()).await.unwrap();
        if is_first_start {
            fill(&client).await;
        }
        assert_filled(&client).await;
    }
}

#[tokio::test]
async fn a_failed_write_stops_the_node_and_is_not_acknowledged() {
    let cluster = Cluster::start(1, Some(Engine::Fjall));
    let client = cluster.client().await;
    healthy(&client).await;
    let blobs = cluster.data(0).join("blobs");
    std::fs::remove_dir(&blobs).unwrap();
    std::fs::write(&blobs, "not a directory").unwrap();
    let (id, contents) = blob("name", 10);
    tokio::select! {
        biased;
        outcome = client.put_blob(&id, contents) => panic!("the node went on: {outcome:?}"),
        error = cluster.servers[0].as_ref().unwrap().failed() => {
            assert!(matches!(error, ServerError::Disk { .. }), "{error}");
        }
    }
}
