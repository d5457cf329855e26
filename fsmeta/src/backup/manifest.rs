//! The object that makes a backup, and the list of those in a target.

use std::collections::BTreeMap;
use std::future::ready;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::names::{BackupId, MANIFESTS};
use super::tables::BackupRun;
use super::target::{BackupTarget, Shelf, seal, unseal};
use crate::layout::Value;
use crate::{Error, Result, Timestamp};

/// Reading a backup holds a few pages of each in memory.
pub const MOST_RUNS: usize = 8;
const PARALLEL_READS: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub taken: Timestamp,
    pub chunk_bytes: u32,
    /// The counter that inode numbers come from.
    pub reservations: i64,
    pub totals: BackupTotals,
    /// The oldest comes first.
    pub runs: Vec<BackupRun>,
}

/// What a restore would write.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct BackupTotals {
    pub inodes: u64,
    pub row_bytes: u64,
    pub blob_bytes: u64,
}

impl BackupTotals {
    pub fn bytes(self) -> u64 {
        self.row_bytes.saturating_add(self.blob_bytes)
    }
}

impl Value for Manifest {
    const NAME: &'static str = "backup manifest";

    fn is_valid(&self) -> bool {
        // The year 9999, so that the time can be shown.
        (0..253_402_300_800).contains(&self.taken.seconds)
            && self.taken.is_valid()
            && (1..=bizur::limits::BLOB_BYTES).contains(&(self.chunk_bytes as usize))
            && self.runs.len() <= MOST_RUNS
    }
}

impl Manifest {
    /// `None`, after a notice, if it is missing or damaged. One of a later format is an error.
    pub async fn read(shelf: Shelf<'_>, id: BackupId) -> Result<Option<Self>> {
        let decode = |sealed| match Self::decode(&unseal(&id.manifest(), sealed)?) {
            Err(Error::Corrupt(_)) => None,
            decoded => Some(decoded),
        };
        shelf.read(id.manifest(), decode).await?.transpose()
    }

    pub async fn read_each(
        shelf: Shelf<'_>,
        ids: Vec<BackupId>,
    ) -> Result<Vec<(BackupId, Option<Self>)>> {
        let read = |id| async move { Ok((id, Self::read(shelf, id).await?)) };
        stream::iter(ids).map(read).buffered(PARALLEL_READS).try_collect().await
    }

    /// Durably, and only once all that it refers to is. Returns its size.
    pub async fn write(&self, target: &dyn BackupTarget, id: BackupId) -> Result<u64> {
        let contents = seal(&id.manifest(), self.encode().into());
        target.sync().await?;
        target.put(id.manifest(), contents.clone()).await?;
        target.sync().await?;
        Ok(contents.len() as u64)
    }
}

/// In their order.
pub async fn backup_ids(target: &dyn BackupTarget) -> Result<Vec<BackupId>> {
    let names = target.list(MANIFESTS.into());
    let ids = names.try_filter_map(|(name, _)| ready(Ok(BackupId::of_manifest(&name))));
    let mut ids: Vec<_> = ids.try_collect().await?;
    ids.sort();
    Ok(ids)
}

/// One backup in a target.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupInfo {
    /// The start of its filesystem's id, and its number among that one's backups.
    pub name: String,
    /// The instant that it shows. `None`, with counts of zero, if its manifest is damaged.
    pub taken: Option<Timestamp>,
    /// Files, directories and all other inodes.
    pub inodes: u64,
    /// Its size, with what it shares with other backups.
    pub bytes: u64,
}

impl BackupInfo {
    pub(super) fn new(id: BackupId, manifest: Option<&Manifest>) -> Self {
        let totals = manifest.map(|manifest| manifest.totals).unwrap_or_default();
        let taken = manifest.map(|manifest| manifest.taken);
        Self { name: id.name(), taken, inodes: totals.inodes, bytes: totals.bytes() }
    }
}

/// The backups in a target, by filesystem. The latest comes last.
pub async fn list_backups(target: &dyn BackupTarget) -> Result<Vec<BackupInfo>> {
    let backups = by_age(target).await?;
    Ok(backups.iter().map(|(id, manifest)| BackupInfo::new(*id, manifest.as_ref())).collect())
}

/// Only between filesystems does the clock decide. One whose last manifest is damaged may be the
/// latest, and so comes last.
pub async fn by_age(target: &dyn BackupTarget) -> Result<Vec<(BackupId, Option<Manifest>)>> {
    let unheard = Shelf { target, observer: &|_| {} };
    let mut backups = Manifest::read_each(unheard, backup_ids(target).await?).await?;
    let mut last_taken = BTreeMap::new();
    for (id, manifest) in &backups {
        last_taken
            .insert(id.filesystem, (manifest.is_none(), manifest.as_ref().map(|it| it.taken)));
    }
    backups.sort_by_key(|(id, _)| (last_taken[&id.filesystem], *id));
    Ok(backups)
}
