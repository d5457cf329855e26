//! What mounts say of themselves, for operators. A note travels with the heartbeat.

use std::collections::BTreeMap;

use bizur::Client;
use futures_util::TryStreamExt;

use crate::layout::{MountId, MountNote, MountRecord, Value, keys};
use crate::timers::{BEAT_POLL, DEFAULT_HEARTBEAT, SPARE_BEATS};
use crate::{Result, records};

/// The only version whose mounts write no note.
const FIRST_VERSION: &str = "0.1.0";

/// A live mount.
pub struct Noted {
    pub id: MountId,
    pub record: MountRecord,
    pub note: MountNote,
    /// It was waited for in vain, so its note may be old.
    pub is_silent: bool,
}

/// The live mounts, once each whose note `matters` has beaten `beats` more times, or has had time to.
pub async fn read_afresh(
    client: &Client,
    beats: u64,
    matters: impl Fn(&MountNote) -> bool,
) -> Result<Vec<Noted>> {
    let runtime = client.runtime();
    let deadline = runtime.now() + DEFAULT_HEARTBEAT * (beats + SPARE_BEATS) as u32;
    let mut first_beats = BTreeMap::new();
    loop {
        // In this order, a note is no older than the beat beside it.
        let (registry, mut notes) = (records::read_registry(client).await?, read(client).await?);
        let noted = registry.into_iter().filter(|(_, record)| record.live).map(|(id, record)| {
            let unwritten = || MountNote { version: FIRST_VERSION.into(), ..MountNote::default() };
            let note = notes.remove(&id).unwrap_or_else(unwritten);
            let first_beat = *first_beats.entry(id).or_insert(record.beat);
            let is_silent = matters(&note) && record.beat.saturating_sub(first_beat) < beats;
            Noted { id, record: record.value, note, is_silent }
        });
        let mounts = Vec::from_iter(noted);
        if runtime.now() >= deadline || !mounts.iter().any(|mount| mount.is_silent) {
            return Ok(mounts);
        }
        runtime.sleep(BEAT_POLL).await;
    }
}

async fn read(client: &Client) -> Result<BTreeMap<MountId, MountNote>> {
    let (mut notes, mut entries) = (BTreeMap::new(), records::scan_all(client, keys::notes()));
    while let Some(entry) = entries.try_next().await? {
        // A later version's note must not keep its mount off the list.
        let illegible = |_| MountNote { version: "unknown".into(), ..MountNote::default() };
        let note = MountNote::decode(&entry.record.value).unwrap_or_else(illegible);
        notes.insert(keys::mount_of(&entry.key)?, note);
    }
    Ok(notes)
}

/// The first version leaves the note behind when it cleans up after a mount.
pub async fn delete_leftovers(client: &Client) -> Result<()> {
    // In this order: a note is never written before its record.
    let (notes, registry) = (read(client).await?, records::read_registry(client).await?);
    for id in notes.into_keys() {
        if !registry.contains_key(&id) {
            client.delete(keys::note(id)).await?;
        }
    }
    Ok(())
}
