//! Whether a blob has an owner or could still get one, and deleting it if not.

use std::collections::BTreeSet;

use bizur::{Client, Key, Transaction};
use futures_util::TryStreamExt;

use super::snapshots::snapshots_with;
use crate::blobs::Blobs;
use crate::layout::{Blob, Extents, Garbage, Held, MountRecord, Value, keys};
use crate::{Error, Result, records, registry};

/// Follows a blob's life in order, so that one which moves on meanwhile is seen at a later stage:
/// with its writer, owned by a file, garbage, held. After that it should be deleted.
pub async fn is_accounted_for(client: &Client, blob: &Blob) -> Result<bool> {
    let writer = records::read::<MountRecord>(client, &keys::mount(blob.writer)).await?;
    Ok(writer.is_some_and(|writer| blob.serial >= writer.blobs_settled)
        || is_owned(client, blob).await?
        // Only a shortcut: a file may have very many held records.
        || !snapshots_with(client, &[*blob]).await?.is_empty()
        || is_listed(client, keys::garbage_of(blob.ino), |list: Garbage| list.0.contains(blob))
            .await?
        || is_listed(client, keys::held_of(blob.ino), |list: Held| {
            list.0.iter().any(|it| it.0 == *blob)
        })
        .await?)
}

/// A chunk record that cannot be decoded counts as an owner.
pub async fn is_owned(client: &Client, blob: &Blob) -> Result<bool> {
    match records::read::<Extents>(client, &keys::chunk(blob.ino, blob.chunk)).await {
        Err(Error::Corrupt(_)) => Ok(true),
        chunk => Ok(chunk?.is_some_and(|chunk| chunk.owns(blob))),
    }
}

async fn is_listed<T: Value>(
    client: &Client,
    prefix: Key,
    has_it: impl Fn(T) -> bool,
) -> Result<bool> {
    let mut lists = records::scan_all(client, prefix);
    while let Some(list) = lists.try_next().await? {
        if T::decode(&list.record.value).is_ok_and(&has_it) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Deletes a blob that was not [accounted for](is_accounted_for). A live writer has settled it, and
/// so will never commit it. Any other writer's word no longer counts, so it is fenced.
pub async fn delete_leaked(client: &Client, store: &Blobs, blob: Blob) -> Result<()> {
    // An object store may know of later mounts than nodes that were restored from a copy. Their ids
    // will be given out again, and a fence would bar a live mount for good.
    if registry::is_reserved(client, blob.writer).await?
        && !records::is_live(client, blob.writer).await?
    {
        fence_writers(client, &[blob]).await?;
    }
    delete_unowned(client, store, &[blob]).await
}

/// Bars the writers of these blobs, which must not be live, from ever adding a blob to a file in
/// the same bucket. One may be merely frozen, with a commit ready to send.
pub async fn fence_writers(client: &Client, blobs: &[Blob]) -> Result<()> {
    let fences: BTreeSet<_> =
        blobs.iter().map(|blob| keys::fence(blob.ino.bucket(), blob.writer)).collect();
    for fence in fences {
        client.commit(Transaction::new().put(fence, ().encode()).even_when_full()).await?;
    }
    Ok(())
}

/// Deletes those of the blobs that no file owns, now or in a snapshot. None must be able to gain an
/// owner any more.
pub async fn delete_unowned(client: &Client, store: &Blobs, blobs: &[Blob]) -> Result<()> {
    let mut unowned = Vec::new();
    for blob in blobs {
        if !is_owned(client, blob).await? {
            unowned.push(*blob);
        }
    }
    if !unowned.is_empty() {
        // Whoever replaced their chunks has listed them as garbage.
        let held = snapshots_with(client, &unowned).await?;
        unowned.retain(|blob| !held.contains_key(blob));
    }
    store.delete_all(unowned).await
}
