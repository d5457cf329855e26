//! The filesystem in a volume: making it, and deleting it.

use std::sync::Arc;

use bizur::{Client, Schedule, Transaction};
use futures_util::TryStreamExt;

use crate::layout::{Inode, Value, keys};
use crate::stores::Objects;
use crate::{Error, Ino, Result, StoreProvider, Tuning, records};

const PARALLEL_DELETES: usize = 32;

/// Makes an empty filesystem if the client's volume has none, so that read-only mounts find one.
/// The first other mount still chooses the owner of its root.
pub async fn prepare_volume(client: &Client) -> Result<()> {
    records::ensure_superblock(client, Tuning::default().chunk_bytes).await?;
    let key = keys::inode(Ino::ROOT);
    let root =
        Transaction::new().require_absent(key.clone()).put(key, Inode::unclaimed_root().encode());
    records::try_commit(client, root).await.map(drop)
}

/// Deletes the volume of a client that came by [`Client::enter_volume_to_delete`], and its
/// credentials. It must have no files, snapshots or mounts, other than read-only ones.
///
/// If this is cut short, call it again.
pub async fn delete_volume(client: &Client, stores: Option<Arc<dyn StoreProvider>>) -> Result<()> {
    require_unused(client).await?;
    client.close_volume().await?;
    // Somebody may have slipped in.
    let emptied = async {
        require_unused(client).await?;
        delete_objects(client, stores).await
    };
    if let Err(error) = emptied.await {
        client.reopen_volume().await?;
        return Err(error);
    }
    let delete_blob = |id| async move { client.delete_blob(&id).await };
    client.blobs().try_for_each_concurrent(PARALLEL_DELETES, delete_blob).await?;
    client
        .entries(&[])
        .try_for_each_concurrent(PARALLEL_DELETES, |it| client.delete(it.key))
        .await?;
    Ok(client.remove_volume().await?)
}

async fn require_unused(client: &Client) -> Result<()> {
    let (registry, catalogue) = (records::read_registry(client).await?, client.snapshots().await?);
    let obstacle = if let Some(mount) = registry.values().find(|mount| mount.live) {
        let (place, host) = (&mount.mount_point, &mount.host);
        format!(
            "it is in use: mounted on {place:?} of {host:?}\n\
             Unmount it. If that mount is dead, `bizurfs evict` with --volume clears it away."
        )
    } else if records::has_files(client).await? {
        "it is not empty\nMount it, and remove its files.".into()
    } else if !catalogue.snapshots().is_empty() || catalogue.schedule() != Schedule::default() {
        "it is not empty: it has snapshots, or a schedule for them\n\
         Turn the schedule off, and delete them."
            .into()
    } else {
        return Ok(());
    };
    Err(Error::Declined(obstacle))
}

/// Those of removed files, which no mount has got round to.
async fn delete_objects(client: &Client, stores: Option<Arc<dyn StoreProvider>>) -> Result<()> {
    let Some(superblock) = records::read_superblock(client).await? else { return Ok(()) };
    for (position, url) in superblock.stores_in_use() {
        let objects = &Objects::open(stores.as_ref(), &superblock, url)?;
        let names = objects.blobs(position).map_ok(|blob| objects.path(&blob.object_name()));
        names.try_for_each_concurrent(PARALLEL_DELETES, |name| objects.store.delete(name)).await?;
    }
    Ok(())
}
