//! Blobs, and the files that hold their contents.

use std::fs;
use std::path::PathBuf;

use bizur::{BlobId, Engine, Error, limits};
use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;

use crate::cluster::{Cluster, eventually};

pub fn blob(name: &str, size: usize) -> (BlobId, Bytes) {
    let mut contents = vec![0; size];
    fastrand::Rng::with_seed(size as u64).fill(&mut contents);
    (BlobId::of(name.as_bytes(), &contents), contents.into())
}

fn files(cluster: &Cluster, node: usize) -> Vec<PathBuf> {
    let children = |path| fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
    children(cluster.data(node).join("blobs")).flat_map(children).collect()
}

async fn all_hold(cluster: &Cluster, count: usize) {
    let holds = |node| files(cluster, node).len() == count;
    eventually("payload files", async || (0..cluster.peers.len()).all(holds)).await;
}

#[tokio::test]
async fn blobs_are_stored_listed_and_deleted_with_their_files() {
    let cluster = Cluster::start(3, Some(Engine::Fjall));
    let client = cluster.client().await;
    let blobs = [blob("a", 0), blob("b", 1), blob("c", 70_000), blob("d", limits::BLOB_BYTES)];
    try_join_all(blobs.iter().map(|(id, bytes)| client.put_blob(id, bytes.clone()))).await.unwrap();
    let mut listed: Vec<BlobId> = client.blobs().try_collect().await.unwrap();
    listed.sort();
    assert!(listed.iter().eq(blobs.iter().map(|(id, _)| id)));
    all_hold(&cluster, blobs.len()).await;

    for (id, contents) in &blobs {
        assert!(client.get_blob(id).await.unwrap().as_ref() == Some(contents));
        client.delete_blob(id).await.unwrap();
    }
    all_hold(&cluster, 0).await;
    assert_eq!(client.get_blob(&blobs[1].0).await.unwrap(), None);
    assert_eq!(client.put_blob(&blobs[1].0, "other".into()).await, Err(Error::CorruptBlob));
}

#[tokio::test]
async fn a_corrupt_copy_is_passed_over_and_repaired_from_any_whole_one() {
    let cluster = Cluster::start(3, Some(Engine::Fjall));
    let client = cluster.client().await;
    let (id, contents) = blob("name", 100_000);
    client.put_blob(&id, contents.clone()).await.unwrap();
    all_hold(&cluster, 1).await;
    let copies = [0, 1, 2].map(|node| files(&cluster, node).remove(0));
    let all_whole = async || copies.iter().all(|copy| fs::read(copy).is_ok_and(|c| c == contents));
    let mut flipped = contents.to_vec();
    flipped[5000] ^= 1;

    for whole in 0..3 {
        eventually("three whole copies", all_whole).await;
        fs::write(&copies[(whole + 1) % 3], &flipped).unwrap();
        fs::write(&copies[(whole + 2) % 3], &contents[..4096]).unwrap();
        assert!(client.get_blob(&id).await.unwrap().unwrap() == contents);
        eventually("a repair", async || {
            assert!(
                !client.damaged_copies(&id, true).await.unwrap().contains(&cluster.peers[whole])
            );
            all_whole().await
        })
        .await;
    }
    copies.iter().for_each(|copy| fs::write(copy, &flipped).unwrap());
    assert_eq!(client.get_blob(&id).await.unwrap_err(), Error::CorruptBlob);
}

#[tokio::test]
async fn a_file_that_a_crash_left_without_its_record_is_dropped_at_the_next_start() {
    let mut cluster = Cluster::start(1, Some(Engine::Fjall));
    let client = cluster.client().await;
    let [(kept, kept_contents), (stray, stray_contents)] = [blob("kept", 10), blob("stray", 20)];
    client.put_blob(&stray, stray_contents).await.unwrap();
    let stray_file = files(&cluster, 0).remove(0);
    client.delete_blob(&stray).await.unwrap();
    client.put_blob(&kept, kept_contents.clone()).await.unwrap();
    cluster.stop_node(0);
    fs::write(&stray_file, "torn").unwrap();

    cluster.start_node(0);
    all_hold(&cluster, 1).await;
    assert_eq!(client.get_blob(&kept).await.unwrap(), Some(kept_contents));
}
