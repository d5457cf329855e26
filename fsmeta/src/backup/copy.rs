//! Writing one run, and the blobs that the target lacks.
//!
//! The index of the earlier runs is read alongside the snapshot. It shows which records are gone,
//! and which blobs the unchanged ones need.

use std::sync::atomic::{AtomicU64, Ordering};

use bizur::{Bucket, Client, Key, SnapshotId};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::inventory::BlobSet;
use super::jobs::Jobs;
use super::manifest::BackupTotals;
use super::names::{BackupObject, Table};
use super::source::{BucketReader, SnapshotSource, SourceRow, legible};
use super::tables::{
    BackupRun, MergedRuns, RecordSummary, TableWriter, is_body, row_bytes, row_order,
};
use super::target::Shelf;
use crate::blobs::Blobs;
use crate::layout::{Blob, Extents, Superblock, Value, keys};
use crate::{Error, Result};

const BUCKETS_READ_AHEAD: usize = 32;

/// Copies one snapshot to one target.
pub struct Copier<'a> {
    shelf: Shelf<'a>,
    snapshot: SnapshotId,
    /// It reads the snapshot.
    client: Client,
    superblock: Superblock,
    blobs: Blobs,
    written_bytes: AtomicU64,
    lost_blobs: AtomicU64,
}

/// The runs that together show the snapshot.
pub struct Copied {
    pub runs: Vec<BackupRun>,
    pub totals: BackupTotals,
    /// Those that the filesystem itself no longer has.
    pub lost_blobs: u64,
    /// False if the earlier runs proved damaged, which makes all this worthless.
    pub is_sound: bool,
}

impl<'a> Copier<'a> {
    pub fn new(
        shelf: Shelf<'a>,
        client: &Client,
        snapshot: SnapshotId,
        superblock: Superblock,
        blobs: Blobs,
    ) -> Self {
        let (client, (written_bytes, lost_blobs)) = (client.at(snapshot), Default::default());
        Self { shelf, snapshot, client, superblock, blobs, written_bytes, lost_blobs }
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Ordering::Relaxed)
    }

    /// Adds a run to `earlier`, which must be of no later snapshot. `held` are the target's blobs.
    pub async fn copy(&self, earlier: Vec<BackupRun>, held: &BlobSet) -> Result<Copied> {
        let since = earlier.last().map(|run| SnapshotId::new(run.snapshot));
        let mut buckets = Vec::new();
        if since != Some(self.snapshot) {
            buckets = self.client.changed_buckets(since).await?;
        }
        buckets.retain(|bucket| bucket.index() < keys::INODE_BUCKETS);
        let source = SnapshotSource {
            client: self.client.clone(),
            chunk_bytes: self.superblock.chunk_bytes.into(),
            since: since.map_or(0, SnapshotId::get),
        };
        let write = |jobs| RunWriter::new(self, jobs, earlier, held).write(source, buckets);
        let copied = Jobs::run(write).await?;
        Ok(Copied { lost_blobs: self.lost_blobs.swap(0, Ordering::Relaxed), ..copied })
    }

    async fn copy_blob(&self, blob: Blob) -> Result<()> {
        match self.blobs.get(&blob).await {
            Ok(contents) => {
                let name = BackupObject::Blob(blob).name(self.superblock.id);
                self.shelf.target.put(name, contents).await?;
                self.written_bytes.fetch_add(blob.size.into(), Ordering::Relaxed);
            }
            Err(Error::Corrupt(how)) => {
                if self.client.snapshots().await?.is_gone(self.snapshot) {
                    return Err(bizur::Error::NoSuchSnapshot.into());
                }
                let Blob { chunk, ino, .. } = blob;
                self.shelf.tell(format!("chunk {chunk} of inode {ino} cannot be read: {how}"));
                self.lost_blobs.fetch_add(1, Ordering::Relaxed);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

struct RunWriter<'a> {
    copier: &'a Copier<'a>,
    jobs: Jobs<'a>,
    held: &'a BlobSet,
    id: u64,
    earlier: Vec<BackupRun>,
    old_index: MergedRuns<'a>,
    records: TableWriter<'a>,
    index: TableWriter<'a>,
    totals: BackupTotals,
    shown_mebibytes: Option<u64>,
    is_sound: bool,
}

impl<'a> RunWriter<'a> {
    fn new(
        copier: &'a Copier<'a>,
        jobs: Jobs<'a>,
        earlier: Vec<BackupRun>,
        held: &'a BlobSet,
    ) -> Self {
        let (shelf, filesystem) = (copier.shelf, copier.superblock.id);
        let id = copier.client.runtime().random();
        let [records, index] = Table::BOTH.map(|it| TableWriter::new(shelf, filesystem, id, it));
        Self {
            old_index: MergedRuns::new(shelf, filesystem, &earlier, Table::Index),
            totals: BackupTotals::default(),
            shown_mebibytes: None,
            is_sound: true,
            copier,
            jobs,
            held,
            id,
            earlier,
            records,
            index,
        }
    }

    async fn write(mut self, source: SnapshotSource, buckets: Vec<Bucket>) -> Result<Copied> {
        let begin = move |bucket| {
            let mut reader = BucketReader::new(source.clone(), bucket);
            async move { reader.next_rows().await.map(|rows| (reader, rows)) }
        };
        let mut begun = stream::iter(buckets).map(begin).buffered(BUCKETS_READ_AHEAD);
        while let Some((reader, rows)) = begun.try_next().await? {
            self.write_bucket(reader, rows).await?;
        }
        while let Some((key, summary)) = self.old_index.next_if(|_| true).await? {
            self.keep(&key, &summary).await?;
        }
        self.records.flush(&self.jobs).await;
        self.index.flush(&self.jobs).await;

        let (records, index) = (self.records.size, self.index.size);
        self.copier.written_bytes.fetch_add(records.bytes + index.bytes, Ordering::Relaxed);
        let run = BackupRun { id: self.id, snapshot: self.copier.snapshot.get(), records, index };
        let mut runs = self.earlier;
        runs.extend(Some(run).filter(|_| records.pages > 0));
        let is_sound = self.is_sound && self.old_index.bad_pages == 0;
        Ok(Copied { runs, totals: self.totals, lost_blobs: 0, is_sound })
    }

    async fn write_bucket(
        &mut self,
        mut reader: BucketReader,
        mut rows: Vec<SourceRow>,
    ) -> Result<()> {
        let bucket = reader.bucket();
        while let Some((key, summary)) = self.old_index.next_if(|it| it.bucket() < bucket).await? {
            self.keep(&key, &summary).await?;
        }
        while !rows.is_empty() {
            for row in rows {
                self.write_row(&reader, row).await?;
            }
            rows = reader.next_rows().await?;
        }
        while let Some((key, summary)) = self.old_index.next_if(|it| it.bucket() == bucket).await? {
            self.pass_unread(&reader, &key, &summary).await?;
        }
        Ok(())
    }

    async fn write_row(&mut self, reader: &BucketReader, row: SourceRow) -> Result<()> {
        let mut old = None;
        while old.is_none()
            && let Some((key, summary)) =
                self.old_index.next_if(|key| row_order(key, &row.key).is_le()).await?
        {
            match key == row.key {
                true => old = Some(summary),
                false => self.pass_unread(reader, &key, &summary).await?,
            }
        }
        if !row.is_changed {
            match old {
                Some(summary) => return self.keep(&row.key, &summary).await,
                // Other records may be old and yet new here: their file has just got its first name.
                None => self.is_sound &= row.key.bytes()[0] != keys::INODE,
            }
        }
        let mut blobs = Vec::new();
        if row.key.bytes()[0] == keys::CHUNK {
            blobs.extend(legible::<Extents>(&row.value)?.unwrap_or_default().blobs());
        }
        let summary = RecordSummary { value_bytes: row.value.len() as u32, blobs };
        self.records.push(&self.jobs, &row.key, Some(&row.value)).await;
        self.index.push(&self.jobs, &row.key, Some(&summary.encode())).await;
        self.include(&row.key, summary).await;
        Ok(())
    }

    /// For an earlier record of a changed bucket, which has not been read from the snapshot.
    async fn pass_unread(
        &mut self,
        reader: &BucketReader,
        key: &Key,
        summary: &Bytes,
    ) -> Result<()> {
        if is_body(key) && reader.vouches_for(key) {
            return self.keep(key, summary).await;
        }
        self.records.push(&self.jobs, key, None).await;
        self.index.push(&self.jobs, key, None).await;
        Ok(())
    }

    async fn keep(&mut self, key: &Key, summary: &Bytes) -> Result<()> {
        match legible(summary)? {
            Some(summary) => self.include(key, summary).await,
            None => self.is_sound = false,
        }
        Ok(())
    }

    /// Counts a record of the backup, new or old, and sees to it that the target has its blobs.
    async fn include(&mut self, key: &Key, summary: RecordSummary) {
        let copier = self.copier;
        self.totals.inodes += u64::from(key.bytes()[0] == keys::INODE);
        self.totals.row_bytes += row_bytes(key, summary.value_bytes as usize);
        for blob in summary.blobs {
            self.totals.blob_bytes += u64::from(blob.size);
            if !self.held.contains(&blob) {
                self.jobs.add(copier.copy_blob(blob)).await;
            }
        }
        let mebibytes = self.totals.bytes() >> 20;
        if self.shown_mebibytes.replace(mebibytes) != Some(mebibytes) {
            copier.shelf.show("MiB backed up", mebibytes, None);
        }
    }
}
