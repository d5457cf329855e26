//! Snapshots of keys, and the schedule that the nodes run.

use bizur::{BlobId, Bucket, Error, Key, Link, Period, Schedule, Transaction};

use crate::cluster::{Cluster, eventually, patient};

#[tokio::test]
async fn a_snapshot_is_read_only_and_of_one_key_space() {
    let cluster = Cluster::start(3, None);
    let mut caching = patient();
    caching.cache_bytes = 1 << 20;
    let client = cluster.client_with(caching).await;
    let [name, target] = ["name", "target"].map(|it| Key::new(Bucket::new(5), it));
    let old = Transaction::new().put(name.clone(), "target").put(target.clone(), "old");
    client.commit(old).await.unwrap();

    let taken = client.create_snapshot("s").await.unwrap();
    assert_eq!(client.create_snapshot("s").await, Err(Error::SnapshotExists));
    client
        .commit(Transaction::new().delete(name.clone()).put(target.clone(), "new"))
        .await
        .unwrap();
    assert_eq!(client.get(&target).await.unwrap().unwrap().value, "new");
    let past = client.at(taken.id);
    let link = Link { len: 6, prefixes: vec!["".into()] };
    let entry = past.lookup(&name, 0, &link).await.unwrap().unwrap();
    assert_eq!(entry.linked[0].as_ref().unwrap().value, "old");
    assert_eq!(past.set(name.clone(), "").await, Err(Error::ReadOnly));
    assert_eq!(past.delete_blob(&BlobId::of(b"name", b"")).await, Err(Error::ReadOnly));

    let mut elsewhere = patient();
    elsewhere.keyspace = 2;
    let neighbour = cluster.client_with(elsewhere).await;
    assert_eq!(neighbour.snapshots().await.unwrap().snapshots(), []);
    assert_eq!(neighbour.at(taken.id).get(&name).await, Err(Error::NoSuchSnapshot));
    assert_eq!(neighbour.delete_snapshot("s").await, Err(Error::NoSuchSnapshot));

    assert_eq!(client.snapshots().await.unwrap().snapshots(), std::slice::from_ref(&taken));
    client.delete_snapshot("s").await.unwrap();
    assert!(client.snapshots().await.unwrap().is_gone(taken.id));
    eventually("its reads to fail", async || past.get(&name).await == Err(Error::NoSuchSnapshot))
        .await;
}

#[tokio::test]
async fn the_nodes_run_the_schedule_without_a_client() {
    let cluster = Cluster::start(1, None);
    let schedule = Schedule::default().keeping(Period::Weekly, 1);
    cluster.client().await.schedule_snapshots(schedule).await.unwrap();
    let client = cluster.client().await;
    eventually("the first weekly snapshot", async || {
        let catalogue = client.snapshots().await.unwrap();
        matches!(catalogue.snapshots(), [only] if only.period == Some(Period::Weekly))
    })
    .await;
}
