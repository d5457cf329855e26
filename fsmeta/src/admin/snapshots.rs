//! Snapshots of the filesystem: those of its key space, and the blobs that they hold.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Arc;

use bizur::{Client, Key, Schedule, SnapshotId, SnapshotInfo};
use futures_util::{StreamExt, TryStreamExt};

use crate::blobs::Blobs;
use crate::layout::{Held, Value, keys};
use crate::reclaim::garbage;
use crate::stores::Stores;
use crate::{Result, StoreProvider};

const PARALLEL_REVIEWS: usize = 8;

/// Takes a snapshot of all that is committed, as a crash of every mount would leave it.
///
/// While there are snapshots, the nodes refuse mounts of version 0.1.0, which would delete their blobs.
pub async fn create_snapshot(client: &Client, name: &str) -> Result<SnapshotInfo> {
    client.bar_old_clients_from_snapshots().await?;
    Ok(client.create_snapshot(name).await?)
}

/// Has the nodes take snapshots like those of [`create_snapshot`].
pub async fn schedule_snapshots(client: &Client, schedule: Schedule) -> Result<()> {
    client.bar_old_clients_from_snapshots().await?;
    Ok(client.schedule_snapshots(schedule).await?)
}

/// One copy of what only snapshots have, by the newest snapshot that has it. So deleting the oldest
/// frees its figure. Blobs count once a mount has got round to their removal.
pub async fn snapshot_bytes(client: &Client) -> Result<BTreeMap<SnapshotId, u64>> {
    let mut bytes = client.snapshot_bytes().await?;
    let mut lists = client.entries(&[keys::HELD]);
    while let Some(list) = lists.try_next().await? {
        for (blob, snapshot) in Held::decode(&list.record.value).map_or(Vec::new(), |held| held.0) {
            *bytes.entry(snapshot).or_default() += u64::from(blob.size);
        }
    }
    Ok(bytes)
}

/// Deletes the blobs that only deleted snapshots held. A mount does so too, within seconds.
pub async fn release_held_blobs(
    client: &Client,
    stores: Option<Arc<dyn StoreProvider>>,
) -> Result<()> {
    let store = &Blobs::new(client.clone(), Arc::new(Stores::new(client.clone(), stores)));
    let catalogue = client.snapshots().await?;
    let review = |key: Result<Key>| async move { garbage::review(client, store, &key?).await };
    // One store that is out of reach must not keep the blobs of the others.
    let outcomes = garbage::due_for_review(client, &catalogue).map(review);
    outcomes.buffer_unordered(PARALLEL_REVIEWS).fold(Ok(()), |all, one| ready(all.and(one))).await
}
