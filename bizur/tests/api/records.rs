//! Keys, transactions, scans and leases on a healthy cluster.

use std::collections::BTreeSet;

use bizur::{Bucket, Client, Error, Key, Link, Scan, Transaction};
use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::{join_all, try_join_all};

use crate::cluster::{Cluster, eventually, healthy, patient};

pub async fn value(client: &Client, key: &Key) -> Option<Bytes> {
    client.get(key).await.unwrap().map(|record| record.value)
}

#[tokio::test]
async fn a_version_names_one_write_even_after_a_delete() {
    let cluster = Cluster::start(3, None);
    let (client, key) = (cluster.client().await, Key::hashed("key"));
    let first = client.set(key.clone(), "one").await.unwrap();
    assert_eq!(client.get(&key).await.unwrap().unwrap().version, first);
    client.delete(key.clone()).await.unwrap();
    assert_eq!(value(&client, &key).await, None);
    let second = client.set(key.clone(), "one").await.unwrap();

    let replace = |version| {
        let tests = Transaction::new().require_present(key.clone());
        client.commit(tests.require_version(key.clone(), version).put(key.clone(), "two"))
    };
    assert_eq!(replace(first).await.unwrap_err(), Error::Refused { condition: 1 });
    replace(second).await.unwrap();
    assert_eq!(value(&client, &key).await.unwrap(), "two");
}

#[tokio::test]
async fn a_transaction_across_buckets_applies_wholly_or_not_at_all() {
    let cluster = Cluster::start(3, None);
    let client = cluster.client().await;
    let keys = [1, 2, 3].map(|bucket| Key::new(Bucket::new(bucket), "owner"));
    let claim = |owner: u8| {
        let claim_one = |all: Transaction, key: &Key| {
            all.require_absent(key.clone()).put(key.clone(), vec![owner])
        };
        let first = keys[usize::from(owner) % 3].bucket();
        client.commit(keys.iter().fold(Transaction::new().decide_in(first), claim_one))
    };
    let outcomes = join_all((0..9).map(claim)).await;
    let refused = outcomes.iter().filter(|outcome| matches!(outcome, Err(Error::Refused { .. })));
    assert_eq!(refused.count(), 8, "{outcomes:?}");
    let winner = outcomes.iter().position(Result::is_ok).unwrap();
    for key in &keys {
        assert_eq!(value(&client, key).await.unwrap(), vec![winner as u8]);
    }

    let add = Transaction::new().delete(keys[0].clone()).add(keys[1].clone(), 1);
    assert_eq!(client.commit(add).await.unwrap_err(), Error::NotACounter);
    assert!(value(&client, &keys[0]).await.is_some());
}

#[tokio::test]
async fn scans_page_in_order_and_entries_cover_all_buckets() {
    let cluster = Cluster::start(3, None);
    let client = cluster.client().await;
    let in_one = |name: String| Key::new(Bucket::new(9), name);
    let listed: Vec<Key> = (0..1500).map(|n| in_one(format!("item/{n:04}"))).collect();
    let scattered = (0..500).map(|n| Key::hashed(format!("item/x{n}")));
    let all: BTreeSet<Key> = scattered.chain(listed.clone()).collect();
    let others = [in_one("item".into()), in_one("item0".into())];
    try_join_all(all.iter().chain(&others).map(|key| client.set(key.clone(), ""))).await.unwrap();

    let scan = Scan::prefix(in_one("item/".into()));
    let first = client.scan(&scan).await.unwrap();
    let rest = scan.after(first.entries.last().unwrap().key.bytes().clone());
    let second = client.scan(&rest).await.unwrap();
    assert!(first.more && !second.more);
    assert!(first.entries.iter().chain(&second.entries).map(|entry| &entry.key).eq(&listed));

    let found = client.entries(b"item/").map_ok(|entry| entry.key);
    let mut found: Vec<Key> = found.try_collect().await.unwrap();
    found.sort();
    assert!(found.iter().eq(&all));
}

#[tokio::test]
async fn a_lookup_follows_links_and_keyspaces_are_apart() {
    let cluster = Cluster::start(1, None);
    let client = cluster.client().await;
    let key = |name: &'static str| Key::new(Bucket::new(0), name);
    let records = Transaction::new().put(key("name"), "42!").put(key("inode42"), "attributes");
    client.commit(records).await.unwrap();
    let link = Link { len: 2, prefixes: vec!["inode".into(), "missing".into()] };
    let linked = client.lookup(&key("name"), 0, &link).await.unwrap().unwrap().linked;
    assert_eq!(linked, [client.get(&key("inode42")).await.unwrap(), None]);

    let mut elsewhere = patient();
    elsewhere.keyspace = 1;
    assert_eq!(value(&cluster.client_with(elsewhere).await, &key("name")).await, None);
}

#[tokio::test]
async fn a_cached_read_costs_no_request_and_is_never_stale() {
    let cluster = Cluster::start(3, None);
    let mut caching = patient();
    caching.cache_bytes = 1 << 20;
    let (writer, reader) = (cluster.client().await, cluster.client_with(caching).await);
    for round in 0..5 {
        let key = Key::hashed(vec![round]);
        eventually("a cache hit", async || {
            let before = reader.stats();
            assert_eq!(value(&reader, &key).await, None);
            let after = reader.stats();
            after.cache_hits > before.cache_hits && after.requests == before.requests
        })
        .await;
        writer.set(key.clone(), "new").await.unwrap();
        assert_eq!(value(&reader, &key).await.unwrap(), "new");
    }
}

#[tokio::test]
async fn a_client_works_from_a_thread_outside_its_runtime() {
    let cluster = Cluster::start(1, None);
    let client = cluster.client().await;
    let outside = move || {
        let bare = tokio::runtime::Builder::new_current_thread().build().unwrap();
        bare.block_on(client.set(Key::hashed("key"), "value")).unwrap();
        bare.block_on(value(&client, &Key::hashed("key")))
    };
    assert_eq!(tokio::task::spawn_blocking(outside).await.unwrap().unwrap(), "value");
}

#[tokio::test]
async fn metrics_count_what_happened() {
    let cluster = Cluster::start(3, None);
    let client = cluster.client().await;
    healthy(&client).await;
    assert_eq!(cluster.metric("bizur_shards_held"), 3 * 256);
    assert!(cluster.metric("bizur_elections_total") >= 256);
    let counted = ["bizur_writes_total", "bizur_reads_total", "bizur_sync_seconds_count"];
    let before = counted.map(|name| cluster.metric(name));
    for _ in 0..10 {
        client.set(Key::hashed("key"), "value").await.unwrap();
        client.get(&Key::hashed("key")).await.unwrap();
    }
    for (name, before) in counted.into_iter().zip(before) {
        assert!(cluster.metric(name) >= before + 10, "{name}");
    }
}
