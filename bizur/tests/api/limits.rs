//! Each limit can be reached, and one more is refused.

use bizur::limits::*;
use bizur::{Bucket, Error, Key, Transaction};
use futures_util::future::try_join_all;

use crate::blobs::blob;
use crate::cluster::Cluster;

fn key(number: usize) -> Key {
    Key::new(Bucket::new(0), (number as u32).to_be_bytes().to_vec())
}

fn puts(items: impl Iterator<Item = (Key, usize)>) -> Transaction {
    items.fold(Transaction::new(), |all, (key, bytes)| all.put(key, vec![0; bytes]))
}

async fn holds<T>(limit: usize, attempt: impl AsyncFn(usize) -> Result<T, Error>) {
    assert_eq!(attempt(limit).await.err(), None, "at {limit}");
    let refusal = attempt(limit + 1).await.err();
    assert!(
        matches!(refusal, Some(Error::TooLarge { limit: named, .. }) if named == limit),
        "{refusal:?}"
    );
}

#[tokio::test]
async fn sizes_are_allowed_up_to_their_limits() {
    let cluster = Cluster::start(3, None);
    let client = cluster.client().await;
    let long_key = |bytes| Key::hashed(vec![0xff; bytes]);
    holds(KEY_BYTES, async |bytes| client.set(long_key(bytes), "").await).await;
    holds(KEY_BYTES, async |bytes| client.get(&long_key(bytes)).await).await;
    holds(VALUE_BYTES, async |bytes| client.set(key(0), vec![0; bytes]).await).await;
    holds(TRANSACTION_STEPS, async |n| client.commit(puts((0..n).map(|n| (key(n), 0)))).await)
        .await;
    holds(TRANSACTION_BUCKETS, async |buckets| {
        let keys = (0..buckets as u16).map(|index| (Key::new(Bucket::new(index), "key"), 0));
        client.commit(puts(keys)).await
    })
    .await;
    holds(TRANSACTION_BYTES, async |bytes| {
        let eighths = (0..8).map(|n| (key(n), (bytes + n) / 8 - key(n).bytes().len()));
        client.commit(puts(eighths)).await
    })
    .await;
    let put_blob = async |(id, contents)| client.put_blob(&id, contents).await;
    holds(BLOB_BYTES, async |bytes| put_blob(blob("name", bytes)).await).await;
    holds(BLOB_NAME_BYTES, async |bytes| put_blob(blob(&"n".repeat(bytes), 1)).await).await;
}

#[tokio::test]
async fn requests_beyond_those_in_flight_wait_their_turn() {
    let cluster = Cluster::start(3, None);
    let client = cluster.client().await;
    let counter = |n: usize| Key::hashed(vec![n as u8 % 8]);
    let add = |n| client.commit(Transaction::new().add(counter(n), 1));
    try_join_all((0..2 * REQUESTS_IN_FLIGHT).map(add)).await.unwrap();
    for n in 0..8 {
        let sum = client.get(&counter(n)).await.unwrap().unwrap().value;
        assert_eq!(sum[..], (REQUESTS_IN_FLIGHT as i64 / 4).to_be_bytes());
    }
}

#[tokio::test]
async fn a_read_larger_than_a_frame_is_refused() {
    let cluster = Cluster::start(1, None);
    let client = cluster.client().await;
    client.set(key(0), vec![7; VALUE_BYTES]).await.unwrap();
    let same_key = vec![key(0).bytes().clone(); 2 * FRAME_BYTES / VALUE_BYTES];
    let refusal = client.get_many(Bucket::new(0), &same_key).await.err();
    assert!(matches!(refusal, Some(Error::TooLarge { .. })), "{refusal:?}");
    assert_eq!(client.get_many(Bucket::new(0), &same_key[..8]).await.unwrap().records.len(), 8);
}
