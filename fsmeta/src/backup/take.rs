//! Making one backup, from the claim to the pruning.

use std::num::NonZeroU32;
use std::sync::Arc;

use bizur::{Client, SnapshotInfo, Transaction};
use bytes::Bytes;
use futures_util::TryStreamExt;

use super::claims::{Claim, numbered, revoke_silent, standing_claims};
use super::copy::{Copied, Copier};
use super::inventory::Inventory;
use super::manifest::{BackupInfo, MOST_RUNS, Manifest, backup_ids};
use super::names::{self, BackupId, BackupObject};
use super::prune::Pruner;
use super::tables::BackupRun;
use super::target::{BackupEvent, BackupTarget, Shelf};
use crate::admin::create_snapshot;
use crate::blobs::Blobs;
use crate::layout::{Superblock, Value, decode_counter, keys};
use crate::stores::Stores;
use crate::tasks::unless;
use crate::timers::{CLAIM_BEAT, CLAIM_BEATS_AWAITED};
use crate::{Error, Result, StoreProvider, records};

/// Runs may hold this much beyond twice what is still of use in them.
const SLACK_BYTES: u64 = 64 << 10;
/// A backup that waits for another looks again after at most this many of its beats.
const LONGEST_WAIT_BEATS: u64 = 32;

/// How to back up.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct BackupOptions {
    /// An existing snapshot to copy. Without it, one is taken and then deleted.
    pub snapshot: Option<String>,
    /// Afterwards, deletes all but this many of the filesystem's backups in the target.
    pub keep: Option<NonZeroU32>,
    /// Relies on nothing that the target holds.
    pub full: bool,
    /// The way to object stores, if the filesystem has contents in any.
    pub stores: Option<Arc<dyn StoreProvider>>,
}

/// What a backup did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupReport {
    /// The new backup.
    pub backup: BackupInfo,
    /// The size of the objects that were put.
    pub written_bytes: u64,
    /// The names of the backups that were deleted.
    pub pruned: Vec<String>,
    /// Blobs that the filesystem has lost, and the backup therefore lacks. With any, none is pruned.
    pub lost_blobs: u64,
}

/// Copies a snapshot to `target`, except for what is there already. It waits for any other backup
/// of this filesystem to the same target.
///
/// If `interruption` completes, it deletes its snapshot and fails. If the future is dropped, the
/// next backup or a mount deletes the snapshot.
pub async fn back_up(
    client: &Client,
    target: &dyn BackupTarget,
    options: BackupOptions,
    observer: &(dyn Fn(BackupEvent) + Send + Sync),
    interruption: impl Future<Output = ()>,
) -> Result<BackupReport> {
    let superblock = records::read_superblock(client).await?.ok_or_else(|| {
        Error::Backup("there is no filesystem to back up: it has never been mounted".into())
    })?;
    let (shelf, claim) = (Shelf { target, observer }, Claim::make(client).await?);
    let taker = BackupTaker { client, shelf, claim, superblock: superblock.value, options };
    let interrupted = || Err(Error::Backup("interrupted\nRun it again to go on.".into()));
    claim
        .hold_for(async { unless(interruption, taker.run()).await.unwrap_or_else(interrupted) })
        .await
}

struct BackupTaker<'a> {
    client: &'a Client,
    shelf: Shelf<'a>,
    claim: Claim<'a>,
    superblock: Superblock,
    options: BackupOptions,
}

impl BackupTaker<'_> {
    async fn run(&self) -> Result<BackupReport> {
        let target = self.shelf.target;
        let chosen = self.chosen_snapshot().await?;
        let mut markers = self.enter().await?;
        let snapshot = match chosen {
            Some(snapshot) => snapshot,
            None => create_snapshot(self.client, &self.claim.snapshot_name()).await?,
        };
        let (id, parent) = self.place_in_line(markers.len() as u64).await?;

        let stores = Stores::new(self.client.clone(), self.options.stores.clone());
        let blobs = Blobs::new(self.client.clone(), Arc::new(stores));
        let copier =
            Copier::new(self.shelf, self.client, snapshot.id, self.superblock.clone(), blobs);
        let mut copied = self.copy(&copier, &snapshot, parent).await?;
        let is_written_anew = !is_worth_keeping(&copied);
        if is_written_anew {
            copied = self.copy(&copier, &snapshot, None).await?;
        }
        let Copied { runs, totals, lost_blobs, .. } = copied;
        let counter = self.client.at(snapshot.id).get(&keys::reservations()).await?;
        let manifest = Manifest {
            taken: snapshot.created.into(),
            chunk_bytes: self.superblock.chunk_bytes,
            reservations: counter.map_or(Ok(0), |counter| decode_counter(&counter.value))?,
            totals,
            runs,
        };
        let written_bytes = copier.written_bytes() + self.publish(id, parent, &manifest).await?;

        let (pruner, mut pruned) =
            (Pruner { shelf: self.shelf, claim: self.claim, own: id }, vec![]);
        if let Some(keep) = self.options.keep.filter(|_| lost_blobs == 0) {
            pruned = pruner.drop_old(keep).await?;
        }
        let has_debris = is_written_anew || !pruned.is_empty() || !markers.is_empty();
        if !has_debris || pruner.sweep(&manifest).await? {
            markers.push(self.marker());
        } else {
            // Our own marker stays, so that the next backup tries again.
            self.shelf.tell("no space is freed until the damaged backup has been pruned".into());
        }
        for marker in markers {
            target.delete(marker).await?;
        }
        let backup = BackupInfo::new(id, Some(&manifest));
        Ok(BackupReport { backup, written_bytes, pruned, lost_blobs })
    }

    async fn chosen_snapshot(&self) -> Result<Option<SnapshotInfo>> {
        let Some(name) = &self.options.snapshot else { return Ok(None) };
        let unknown = || Error::Backup(format!("there is no snapshot {name:?}"));
        self.client.snapshots().await?.named(name).cloned().ok_or_else(unknown).map(Some)
    }

    fn marker(&self) -> String {
        BackupObject::Marker(self.claim.id).name(self.superblock.id)
    }

    /// Waits until no other backup is at work in the target, and returns the markers that failed
    /// ones have left. Of two that come at once, at least one sees the other's marker.
    async fn enter(&self) -> Result<Vec<String>> {
        let (target, filesystem) = (self.shelf.target, self.superblock.id);
        let mut wait_beats = 1;
        loop {
            self.shelf.show("waiting for other backups", 0, None);
            revoke_silent(self.client, Some(self.claim.id), CLAIM_BEATS_AWAITED).await?;
            self.claim.check().await?;
            target.put(self.marker(), Bytes::new()).await?;
            let listed: Vec<_> = target.list(names::markers(filesystem)).try_collect().await?;
            let claims = standing_claims(self.client).await?;
            let (mut left_over, mut is_taken) = (Vec::new(), false);
            for (name, _) in listed {
                let meant = names::meant_for(&name).unwrap_or(&name);
                match BackupObject::of_name(filesystem, meant) {
                    Some(BackupObject::Marker(id)) if id == self.claim.id => {}
                    Some(BackupObject::Marker(id)) if claims.contains(&id) => is_taken = true,
                    Some(_) => left_over.push(name),
                    None => {}
                }
            }
            if !is_taken {
                return Ok(left_over);
            }
            target.delete(self.marker()).await?;
            if wait_beats == 1 {
                self.shelf.tell("another backup to this target is running; waiting for it".into());
            }
            wait_beats = (wait_beats * 2).min(LONGEST_WAIT_BEATS);
            let runtime = self.client.runtime();
            let thousandths = (runtime.random() % (wait_beats * 1000)) as u32;
            runtime.sleep(CLAIM_BEAT * thousandths / 1000).await;
        }
    }

    /// The new backup's id, and the last one for which the cluster has a receipt. Versions can be
    /// compared only with that one's: the nodes' data may since have been put back from a copy.
    async fn place_in_line(&self, failed_runs: u64) -> Result<(BackupId, Option<BackupId>)> {
        let filesystem = self.superblock.id;
        let (mut own, foreign): (Vec<_>, Vec<_>) = (backup_ids(self.shelf.target).await?)
            .into_iter()
            .partition(|id| id.filesystem == filesystem);
        if own.is_empty() && !foreign.is_empty() {
            let notice = "the target has backups of another filesystem; they are never pruned";
            self.shelf.tell(notice.into());
        }
        // Each of those may be merely frozen, and about to write its manifest.
        let number = own.last().map_or(0, |last| last.number).saturating_add(1 + failed_runs);
        let receipts = numbered(self.client, keys::receipts()).await?;
        own.retain(|id| receipts.contains_key(&id.claim));
        Ok((BackupId { filesystem, number, claim: self.claim.id }, own.pop()))
    }

    async fn copy(
        &self,
        copier: &Copier<'_>,
        snapshot: &SnapshotInfo,
        parent: Option<BackupId>,
    ) -> Result<Copied> {
        if self.options.full {
            return copier.copy(Vec::new(), &Inventory::default().blobs).await;
        }
        let inventory = Inventory::take(self.shelf, self.superblock.id).await?;
        let mut runs = Vec::new();
        if let Some(parent) = parent {
            runs.extend(
                Manifest::read(self.shelf, parent).await?.into_iter().flat_map(|it| it.runs),
            );
            if let Some(broken) = runs.iter().position(|run| !inventory.has_all_of(run)) {
                let name = parent.name();
                self.shelf.tell(format!("pages of backup {name} are missing or damaged"));
                runs.truncate(broken);
            }
        }
        runs.retain(|run| run.snapshot <= snapshot.id.get());
        runs.truncate(runs_to_build_on(&runs));
        copier.copy(runs, &inventory.blobs).await
    }

    /// Writes the manifest and the receipt, and returns the manifest's size.
    async fn publish(
        &self,
        id: BackupId,
        parent: Option<BackupId>,
        manifest: &Manifest,
    ) -> Result<u64> {
        self.claim.check().await?;
        let bytes = manifest.write(self.shelf.target, id).await?;
        let mut receipt = Transaction::new().put(keys::receipt(id.claim), ().encode());
        if let Some(parent) = parent {
            receipt = receipt.delete(keys::receipt(parent.claim));
        }
        let committed = self.claim.commit(receipt.even_when_full()).await;
        if let Err(Error::Backup(_)) = committed {
            // Whoever took over has not seen the manifest, and may delete its objects.
            self.shelf.target.delete(id.manifest()).await?;
        }
        committed.map(|()| bytes)
    }
}

/// False if it is unsound, or mostly records that have since been replaced or deleted.
fn is_worth_keeping(copied: &Copied) -> bool {
    let stored = copied.runs.iter().fold(0, |sum: u64, run| sum.saturating_add(run.records.bytes));
    copied.is_sound && stored <= 2 * copied.totals.row_bytes + SLACK_BYTES
}

/// How many of the runs to keep. When there are too many, the new one replaces those from the first
/// on that its successors have outgrown, so that a change is rewritten only a few times.
fn runs_to_build_on(runs: &[BackupRun]) -> usize {
    if runs.len() < MOST_RUNS {
        return runs.len();
    }
    let bytes =
        |runs: &[BackupRun]| runs.iter().map(|it| u128::from(it.records.bytes)).sum::<u128>();
    let is_outgrown = |&at: &usize| bytes(&runs[at..=at]) <= bytes(&runs[at + 1..]);
    (1..runs.len()).find(is_outgrown).unwrap_or(MOST_RUNS - 1)
}
