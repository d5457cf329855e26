//! Choosing a backup, and verifying its objects.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use super::jobs::Jobs;
use super::manifest::{BackupInfo, Manifest, backup_ids, by_age};
use super::names::{BackupId, BackupObject, Table};
use super::source::legible;
use super::tables::{MergedRuns, RecordSummary, row_bytes};
use super::target::{BackupEvent, BackupTarget, Shelf};
use crate::layout::{Blob, Extents, keys};
use crate::{Error, Result};

/// Reads all of a backup, by default the latest, and names each bad object to `observer`. It fails
/// if there is any.
pub async fn check_backup(
    target: &dyn BackupTarget,
    name: Option<&str>,
    observer: &(dyn Fn(BackupEvent) + Send + Sync),
) -> Result<BackupInfo> {
    let backup = OpenBackup::choose(Shelf { target, observer }, name).await?;
    Jobs::run(|jobs| backup.check_records(jobs)).await?;
    match backup.check_index().await? + backup.bad_objects() {
        0 => Ok(backup.info()),
        _ if backup.is_pruned().await? => Err(Error::Backup(backup.say_pruned())),
        count => Err(Error::Backup(format!(
            "{}\n`bizurfs backup --full` makes one that does not depend on them.",
            backup.say_damaged(count)
        ))),
    }
}

/// A backup that is being read.
pub struct OpenBackup<'a> {
    pub shelf: Shelf<'a>,
    pub id: BackupId,
    pub manifest: Manifest,
    bad_objects: AtomicU64,
}

impl<'a> OpenBackup<'a> {
    /// Never an older one in place of the latest, even if that is damaged.
    pub async fn choose(shelf: Shelf<'a>, name: Option<&str>) -> Result<Self> {
        const REMEDY: &str = "--list shows the backups, and --name chooses one.";
        let mut backups = by_age(shelf.target).await?;
        backups.retain(|(id, _)| name.is_none_or(|name| id.name() == name));
        let Some((id, manifest)) = backups.pop() else {
            let which = name.map(|name| format!(" {name:?}\n{REMEDY}")).unwrap_or_default();
            return Err(Error::Backup(format!("the target holds no backup{which}")));
        };
        if backups.iter().any(|(other, _)| other.filesystem != id.filesystem) {
            let name = id.name();
            shelf.tell(format!(
                "the target has backups of several filesystems; {name} is the latest"
            ));
        }
        let damaged = || Error::Backup(format!("{} is damaged\n{REMEDY}", id.manifest()));
        Ok(Self { shelf, id, manifest: manifest.ok_or_else(damaged)?, bad_objects: 0.into() })
    }

    pub fn info(&self) -> BackupInfo {
        BackupInfo::new(self.id, Some(&self.manifest))
    }

    pub fn table(&self, table: Table) -> MergedRuns<'a> {
        MergedRuns::new(self.shelf, self.id.filesystem, &self.manifest.runs, table)
    }

    /// `None` if it is bad, which is told and counted.
    pub async fn blob(&self, blob: Blob) -> Result<Option<Bytes>> {
        let name = BackupObject::Blob(blob).name(self.id.filesystem);
        let verified = |contents: Bytes| Some(contents).filter(|it| blob.id().matches(it));
        let contents = self.shelf.read(name, verified).await?;
        self.count_bad(contents.is_none().into());
        Ok(contents)
    }

    pub fn count_bad(&self, objects: u64) {
        self.bad_objects.fetch_add(objects, Ordering::Relaxed);
    }

    pub fn bad_objects(&self) -> u64 {
        self.bad_objects.load(Ordering::Relaxed)
    }

    pub fn show(&self, phase: &'static str, done_bytes: u64) {
        self.shelf.show(phase, done_bytes >> 20, Some(self.manifest.totals.bytes() >> 20));
    }

    /// Pruning deletes the manifest first, so this tells it from damage.
    pub async fn is_pruned(&self) -> Result<bool> {
        Ok(!backup_ids(self.shelf.target).await?.contains(&self.id))
    }

    pub fn say_pruned(&self) -> String {
        format!("backup {} was pruned while it was being read", self.id.name())
    }

    pub fn say_damaged(&self, count: u64) -> String {
        let objects = if count == 1 { "object" } else { "objects" };
        format!("backup {} has {count} missing or damaged {objects}", self.id.name())
    }

    async fn check_records<'s>(&'s self, jobs: Jobs<'s>) -> Result<()> {
        let (mut records, mut done) = (self.table(Table::Records), 0);
        while let Some((key, value)) = records.next_if(|_| true).await? {
            let before = done;
            done += row_bytes(&key, value.len());
            if key.bytes()[0] == keys::CHUNK {
                for blob in legible::<Extents>(&value)?.unwrap_or_default().blobs() {
                    done += u64::from(blob.size);
                    jobs.add(async move { self.blob(blob).await.map(drop) }).await;
                }
            }
            if done >> 20 != before >> 20 {
                self.show("MiB checked", done);
            }
        }
        self.count_bad(records.bad_pages);
        Ok(())
    }

    /// Returns the number of bad pages.
    pub async fn check_index(&self) -> Result<u64> {
        let mut index = self.table(Table::Index);
        while let Some((_, summary)) = index.next_if(|_| true).await? {
            let malformed = || Error::Backup(format!("{} has a malformed index", self.id.name()));
            legible::<RecordSummary>(&summary)?.ok_or_else(malformed)?;
        }
        Ok(index.bad_pages)
    }
}
