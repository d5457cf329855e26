//! Filling an empty filesystem from a backup.

use std::collections::BTreeMap;
use std::sync::Arc;

use bizur::{Client, Key, Transaction};
use bytes::Bytes;

use super::check::OpenBackup;
use super::claims::Claim;
use super::destination::{Destination, Vacancy};
use super::inventory::BlobSet;
use super::jobs::Jobs;
use super::manifest::BackupInfo;
use super::names::Table;
use super::source::legible;
use super::tables::row_bytes;
use super::target::{BackupEvent, BackupTarget, Shelf};
use crate::layout::{Blob, Extents, Inode, Piece, Usage, Value, keys};
use crate::{Error, Result, StoreProvider};

/// With the row that reaches either, a commit is still within the limits.
const COMMIT_ROWS: usize = 1000;
const COMMIT_BYTES: u64 = 512 << 10;
/// How often to turn to the latest backup, when the one being read is pruned.
const ATTEMPTS: usize = 3;

/// How to restore.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Which backup. Without it, the latest.
    pub name: Option<String>,
    /// Lets mounts in even if objects are missing or damaged.
    pub partial: bool,
    /// The way to the object store, if one has been chosen for the filesystem's contents.
    pub stores: Option<Arc<dyn StoreProvider>>,
}

/// Fills a filesystem that has no files, mounts or snapshots. Nothing is written to `target`, and
/// each of its objects that is missing or damaged is named to `observer`.
///
/// Once it has begun, mounts are refused until this or a later restore has succeeded.
pub async fn restore(
    client: &Client,
    target: &dyn BackupTarget,
    options: RestoreOptions,
    observer: &(dyn Fn(BackupEvent) + Send + Sync),
) -> Result<BackupInfo> {
    let shelf = Shelf { target, observer };
    let mut attempts = if options.name.is_some() { 1 } else { ATTEMPTS };
    loop {
        let backup = &OpenBackup::choose(shelf, options.name.as_deref()).await?;
        let vacancy = Vacancy::find(client).await?;
        let claim = Claim::make(client).await?;
        let fill = async {
            let (destination, held) =
                Destination::take_over(client, claim, vacancy, backup, options.stores.as_ref())
                    .await?;
            Filler { backup, destination, held }.run(options.partial).await
        };
        if claim.hold_for(fill).await? {
            return Ok(backup.info());
        }
        attempts -= 1;
        if attempts == 0 {
            return Err(Error::Backup(format!("{}\nRestore a later one.", backup.say_pruned())));
        }
        shelf.tell(format!("{}; turning to the latest", backup.say_pruned()));
    }
}

struct Filler<'a> {
    backup: &'a OpenBackup<'a>,
    destination: Destination<'a>,
    /// The blobs that an earlier attempt has restored.
    held: BlobSet,
}

/// Rows of one bucket.
#[derive(Default)]
struct PendingRows {
    rows: Vec<(Key, Bytes)>,
    bytes: u64,
}

impl PendingRows {
    fn has_room_for(&self, key: &Key) -> bool {
        self.rows.len() < COMMIT_ROWS
            && self.bytes < COMMIT_BYTES
            && self.rows.last().is_none_or(|(last, _)| last.bucket() == key.bucket())
    }

    fn take(&mut self) -> Transaction {
        let rows = std::mem::take(self).rows.into_iter();
        rows.fold(Transaction::new(), |transaction, (key, value)| transaction.put(key, value))
    }
}

impl Filler<'_> {
    /// False if the backup was pruned meanwhile.
    async fn run(&self, partial: bool) -> Result<bool> {
        let backup = self.backup;
        Jobs::run(|jobs| self.fill(jobs)).await?;
        let bad_objects = backup.bad_objects();
        if backup.is_pruned().await? {
            if bad_objects > 0 {
                return Ok(false);
            }
        } else if backup.check_index().await? > 0 {
            backup.shelf.tell("a restore needs no page of the index".into());
        }
        if bad_objects > 0 && !partial {
            return Err(Error::Backup(format!(
                "{}, so mounts stay refused\nRun this again with those put back, with the --name of \
                 another backup, or with --partial.",
                backup.say_damaged(bad_objects)
            )));
        }
        self.destination.open().await?;
        if bad_objects > 0 {
            let remedy = "`bizurfs fsck --repair` mends the tree and names what is lost";
            backup.shelf.tell(format!("{}; {remedy}", backup.say_damaged(bad_objects)));
        }
        Ok(true)
    }

    async fn fill<'a>(&'a self, jobs: Jobs<'a>) -> Result<()> {
        let (backup, destination) = (self.backup, &self.destination);
        let (mut records, mut pending) = (backup.table(Table::Records), PendingRows::default());
        let (mut done, mut is_trusted, mut is_whole) = (0, true, true);
        let mut usage = BTreeMap::<_, Usage>::new();
        while let Some((key, mut value)) = records.next_if(|_| true).await? {
            // An earlier run shows through where a page is bad.
            if records.bad_pages > 0 && std::mem::take(&mut is_trusted) {
                destination.distrust().await?;
            }
            let is_bad = records.bad_pages + backup.bad_objects() > 0;
            if is_bad && std::mem::take(&mut is_whole) && backup.is_pruned().await? {
                break;
            }
            if !pending.has_room_for(&key) {
                jobs.add(destination.commit(pending.take())).await;
                backup.show("MiB restored", done);
            }
            done += row_bytes(&key, value.len());
            if key.bytes()[0] == keys::CHUNK
                && let Some(chunk) = legible::<Extents>(&value)?
                && !chunk.blobs().is_empty()
            {
                value = moved_to(&chunk, destination.store()).encode();
                for blob in chunk.blobs() {
                    done += u64::from(blob.size);
                    if !self.held.contains(&blob) {
                        jobs.add(self.restore_blob(blob)).await;
                        backup.show("MiB restored", done);
                    }
                }
            }
            if key.bytes()[0] == keys::INODE
                && let Some(inode) = legible::<Inode>(&value)?
            {
                let ino = keys::ino_of(&key)?;
                let own = inode.extension.quota.map(|_| (ino, Usage::ZERO));
                for (project, more) in Usage::of(ino, &inode).into_iter().chain(own) {
                    let sum = usage.entry(project).or_default();
                    *sum = *sum + more;
                }
            }
            pending.bytes += row_bytes(&key, value.len());
            pending.rows.push((key, value));
        }
        if !pending.rows.is_empty() {
            jobs.add(destination.commit(pending.take())).await;
        }
        // Counters are not backed up, since they lie in buckets of other inodes.
        for (project, Usage { bytes, files }) in usage {
            let totals = keys::usage(keys::TOTALS_BUCKET, project).into_iter().zip([bytes, files]);
            let put =
                |all: Transaction, (key, sum): (Key, i64)| all.put(key, sum.to_be_bytes().to_vec());
            jobs.add(destination.commit(totals.fold(Transaction::new(), put))).await;
        }
        backup.count_bad(records.bad_pages);
        Ok(())
    }

    async fn restore_blob(&self, blob: Blob) -> Result<()> {
        let Some(contents) = self.backup.blob(blob).await? else { return Ok(()) };
        self.destination.put_blob(blob, contents).await
    }
}

fn moved_to(chunk: &Extents, store: u16) -> Extents {
    let mut moved = Extents::default();
    for (start, piece) in chunk.iter() {
        let mut piece = piece.clone();
        if let Piece::Stored { blob, .. } = &mut piece {
            blob.store = store;
        }
        moved.insert(start, piece);
    }
    moved
}
