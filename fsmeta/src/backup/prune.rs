//! Deleting old backups, and then all of the filesystem's objects that no backup needs.
//!
//! Each delete is of an object that was listed before the claim was last found standing. So a
//! process that was frozen and taken for dead never deletes what its successor has written.

use std::collections::BTreeSet;
use std::num::NonZeroU32;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::claims::Claim;
use super::inventory::BlobSetBuilder;
use super::manifest::{Manifest, backup_ids};
use super::names::{self, BackupId, BackupObject, MANIFESTS, Table};
use super::source::legible;
use super::tables::{BackupRun, MergedRuns, RecordSummary};
use super::target::Shelf;
use crate::Result;

const DELETES_PER_CHECK: usize = 256;
const PARALLEL_DELETES: usize = 16;
/// Backups share most of their runs, so several are marked in one pass.
const BACKUPS_PER_PASS: usize = 32;

pub struct Pruner<'a> {
    pub shelf: Shelf<'a>,
    pub claim: Claim<'a>,
    /// The backup that has just been made.
    pub own: BackupId,
}

impl Pruner<'_> {
    /// Deletes the manifests before the last `keep` that can be read, and returns their names.
    pub async fn drop_old(&self, keep: NonZeroU32) -> Result<Vec<String>> {
        let mut others = self.others().await?;
        let mut kept = 1;
        while kept < keep.get()
            && let Some((_, manifest)) = others.pop()
        {
            kept += u32::from(manifest.is_some());
        }
        self.delete(others.iter().map(|(id, _)| id.manifest()).collect()).await?;
        // A manifest must not come back after a power cut, when its objects are gone.
        self.shelf.target.sync().await?;
        Ok(others.iter().map(|(id, _)| id.name()).collect())
    }

    async fn others(&self) -> Result<Vec<(BackupId, Option<Manifest>)>> {
        let mut ids = backup_ids(self.shelf.target).await?;
        ids.retain(|id| id.filesystem == self.own.filesystem && *id != self.own);
        Manifest::read_each(self.shelf, ids).await
    }

    /// Mark and sweep. False, with nothing deleted, if damage hides what a backup needs.
    pub async fn sweep(&self, own: &Manifest) -> Result<bool> {
        self.shelf.show("objects deleted", 0, None);
        let others = self.others().await?.into_iter().map(|(_, manifest)| manifest);
        let Some(manifests) = others.chain([Some(own.clone())]).collect::<Option<Vec<_>>>() else {
            return Ok(false);
        };
        let mut blobs = BlobSetBuilder::default();
        for manifests in manifests.chunks(BACKUPS_PER_PASS) {
            if !self.mark(manifests, &mut blobs).await? {
                return Ok(false);
            }
            blobs.shrink();
        }
        let (blobs, filesystem) = (blobs.build(), self.own.filesystem);
        let runs = manifests.iter().flat_map(|manifest| &manifest.runs);
        let runs: BTreeSet<u64> = runs.map(|run| run.id).collect();
        let is_unneeded = |name: &str| match BackupObject::of_name(filesystem, name) {
            Some(BackupObject::Page { run, .. }) => !runs.contains(&run),
            Some(BackupObject::Blob(blob)) => !blobs.contains(&blob),
            Some(BackupObject::Marker(_)) => false,
            None => names::meant_for(name).is_some_and(|name| self.is_unfinished(name)),
        };
        let (mut unneeded, mut deleted) = (Vec::new(), 0);
        for directory in [names::home(filesystem), MANIFESTS.into()] {
            let mut objects = self.shelf.target.list(directory);
            while let Some((name, _)) = objects.try_next().await? {
                unneeded.extend(Some(name).filter(|name| is_unneeded(name)));
                if unneeded.len() == DELETES_PER_CHECK {
                    self.delete(std::mem::take(&mut unneeded)).await?;
                    deleted += DELETES_PER_CHECK as u64;
                    self.shelf.show("objects deleted", deleted, None);
                }
            }
        }
        self.delete(unneeded).await?;
        self.shelf.target.sync().await?;
        Ok(true)
    }

    /// Whether a put under this name was ours, and is over. A waiting backup writes its marker.
    fn is_unfinished(&self, name: &str) -> bool {
        let filesystem = self.own.filesystem;
        match BackupObject::of_name(filesystem, name) {
            Some(object) => !matches!(object, BackupObject::Marker(_)),
            None => BackupId::of_manifest(name).is_some_and(|id| id.filesystem == filesystem),
        }
    }

    /// Adds the blobs that these backups need. False if an index is damaged.
    async fn mark(&self, manifests: &[Manifest], blobs: &mut BlobSetBuilder) -> Result<bool> {
        let mut runs = Vec::<BackupRun>::new();
        let mut position_of = |run: &BackupRun| {
            runs.iter().position(|known| known.id == run.id).unwrap_or_else(|| {
                runs.push(*run);
                runs.len() - 1
            })
        };
        let with_blobs = manifests.iter().filter(|manifest| manifest.totals.blob_bytes > 0);
        let backups: Vec<Vec<usize>> =
            with_blobs.map(|it| it.runs.iter().map(&mut position_of).collect()).collect();

        let mut index = MergedRuns::new(self.shelf, self.own.filesystem, &runs, Table::Index);
        let mut rows = Vec::<(usize, Option<Bytes>)>::new();
        while index.visit_next(|_| true, |run, row| rows.push((run, row))).await?.is_some() {
            let has_key = |run: &&usize| rows.iter().any(|(holder, _)| holder == *run);
            for (run, summary) in &rows {
                let Some(summary) = summary else { continue };
                let Some(summary) = legible::<RecordSummary>(summary)? else { return Ok(false) };
                if !summary.blobs.is_empty()
                    && backups.iter().any(|runs| runs.iter().rfind(has_key) == Some(run))
                {
                    summary.blobs.iter().for_each(|blob| blobs.add(blob));
                }
            }
            rows.clear();
        }
        Ok(index.bad_pages == 0)
    }

    async fn delete(&self, names: Vec<String>) -> Result<()> {
        self.claim.check().await?;
        let target = self.shelf.target;
        let deletes = stream::iter(names).map(Ok);
        deletes.try_for_each_concurrent(PARALLEL_DELETES, |name| target.delete(name)).await
    }
}
