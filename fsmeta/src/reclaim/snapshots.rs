//! Which snapshots have a blob. Each version of a record is in a run of them: those above its own
//! number, up to the newest that kept it.

use std::collections::{BTreeMap, BTreeSet};

use bizur::{Client, Key, Record, SnapshotId};

use crate::Result;
use crate::layout::{Blob, Extents, Inode, Value, keys};

#[derive(Clone, Copy)]
struct SnapshotRun {
    above: u64,
    newest: SnapshotId,
}

impl SnapshotRun {
    fn of(record: &Record, newest: SnapshotId) -> Self {
        Self { above: record.version.get(), newest }
    }

    fn newest_shared_with(self, other: Self) -> Option<SnapshotId> {
        Some(self.newest.min(other.newest)).filter(|it| it.get() > self.above.max(other.above))
    }
}

/// For each of these blobs, the newest snapshot in which a file with a name has it, if any. No file
/// may own them any more. A record that cannot be decoded counts as having them.
pub async fn snapshots_with(client: &Client, blobs: &[Blob]) -> Result<BTreeMap<Blob, SnapshotId>> {
    let owned = runs_that_own(client, blobs).await?;
    let mut newest = BTreeMap::new();
    for ino in BTreeSet::from_iter(owned.iter().map(|(blob, _)| blob.ino)) {
        let named = runs_with_a_name(client, keys::inode(ino)).await?;
        for (blob, run) in owned.iter().filter(|(blob, _)| blob.ino == ino) {
            if let Some(id) = named.iter().filter_map(|it| it.newest_shared_with(*run)).max() {
                let known = newest.entry(*blob).or_insert(id);
                *known = id.max(*known);
            }
        }
    }
    Ok(newest)
}

async fn runs_that_own(client: &Client, blobs: &[Blob]) -> Result<Vec<(Blob, SnapshotRun)>> {
    let (mut by_chunk, mut owned) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for blob in blobs {
        by_chunk.entry(keys::chunk(blob.ino, blob.chunk)).or_default().push(*blob);
    }
    let note = |chunk: &Key, record: &Record, newest| {
        let extents = Extents::decode(&record.value).ok();
        let is_owned = |blob: &&Blob| extents.as_ref().is_none_or(|extents| extents.owns(blob));
        let found = by_chunk.get(chunk).into_iter().flatten().filter(is_owned);
        owned.extend(found.map(|blob| (*blob, SnapshotRun::of(record, newest))));
    };
    client.visit_kept_versions(&Vec::from_iter(by_chunk.keys().cloned()), note).await?;
    Ok(owned)
}

/// A removed file keeps its chunks for some seconds, and a snapshot taken then must not hold them.
async fn runs_with_a_name(client: &Client, inode: Key) -> Result<Vec<SnapshotRun>> {
    let mut named = Vec::new();
    let mut note = |_: &Key, record: &Record, newest| {
        if !Inode::decode(&record.value).is_ok_and(|inode| inode.links == 0) {
            named.push(SnapshotRun::of(record, newest));
        }
    };
    // In this order, so that a version which is replaced meanwhile is not missed.
    if let Some(live) = client.get(&inode).await? {
        note(&inode, &live, SnapshotId::new(u64::MAX));
    }
    client.visit_kept_versions(&[inode], note).await?;
    Ok(named)
}
