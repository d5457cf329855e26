//! Deleting the blobs that files have dropped, or holding them for as long as a snapshot has them.
//!
//! A held blob names the newest snapshot that has it. It needs no second look until that one is
//! gone, so deleting a snapshot costs what it frees.

use bizur::{Catalogue, Client, Key, Transaction, Version};
use futures_util::{Stream, TryStreamExt};

use super::snapshots::snapshots_with;
use crate::blobs::Blobs;
use crate::layout::{Blob, Garbage, Held, Value, keys};
use crate::{Error, Result, records};

/// Works off a garbage record.
pub async fn collect(client: &Client, store: &Blobs, key: &Key) -> Result<()> {
    let Some(garbage) = records::read::<Garbage>(client, key).await? else { return Ok(()) };
    if dispose(client, store, (key, garbage.version), garbage.value.0).await? {
        // A snapshot that went meanwhile may have been cleared up after already.
        review(client, store, &keys::held(key)).await?;
    }
    Ok(())
}

/// Deletes those blobs of a held record that no snapshot has any more.
pub async fn review(client: &Client, store: &Blobs, key: &Key) -> Result<()> {
    while let Some(held) = records::read::<Held>(client, key).await?
        && has_outlived_a_snapshot(&held, &client.snapshots().await?)
    {
        let blobs = held.0.iter().map(|&(blob, _)| blob).collect();
        dispose(client, store, (key, held.version), blobs).await?;
    }
    Ok(())
}

/// The held records that need a [`review`].
pub fn due_for_review<'a>(
    client: &Client,
    catalogue: &'a Catalogue,
) -> impl Stream<Item = Result<Key>> + Send + Unpin + use<'a> {
    client.entries(&[keys::HELD]).map_err(Error::from).try_filter_map(|entry| {
        let held = Held::decode(&entry.record.value);
        let is_due = held.is_ok_and(|held| has_outlived_a_snapshot(&held, catalogue));
        std::future::ready(Ok(is_due.then_some(entry.key)))
    })
}

fn has_outlived_a_snapshot(held: &Held, catalogue: &Catalogue) -> bool {
    held.0.iter().any(|&(_, snapshot)| catalogue.is_gone(snapshot))
}

/// Replaces the record that lists `blobs` with one of those that stay. Returns whether any does.
async fn dispose(
    client: &Client,
    store: &Blobs,
    (key, version): (&Key, Version),
    mut blobs: Vec<Blob>,
) -> Result<bool> {
    let held = snapshots_with(client, &blobs).await?;
    blobs.retain(|blob| !held.contains_key(blob));
    store.delete_all(blobs).await?;
    let any_stays = !held.is_empty();
    let mut replace = Transaction::new().require_version(key.clone(), version).delete(key.clone());
    if any_stays {
        replace = replace.put(keys::held(key), Held(held.into_iter().collect()).encode());
    }
    // After a refusal another mount has done the same.
    records::try_commit(client, replace.even_when_full()).await?;
    Ok(any_stays)
}
