//! The filesystem that a restore fills. Until that is done, a bar stands in its superblock's place.

use std::sync::Arc;

use bizur::{Client, Key, Record, Schedule, Transaction};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};

use super::check::OpenBackup;
use super::claims::{Claim, revoke_silent, standing_claims};
use super::inventory::{BlobSet, BlobSetBuilder};
use super::jobs::Jobs;
use crate::layout::{Blob, RestoreBar, Superblock, Value, decode_counter, keys};
use crate::records::{self, Steps};
use crate::stores::Objects;
use crate::timers::CLAIM_BEATS_AWAITED;
use crate::{Error, Result, StoreProvider};

const DELETES_PER_COMMIT: usize = 512;

/// A filesystem that was found to hold nothing but what an earlier restore has left.
pub struct Vacancy {
    superblock: Option<Record>,
    /// Each mount that registers changes this.
    reservations: Option<Record>,
}

impl Vacancy {
    /// Changes nothing if it fails.
    pub async fn find(client: &Client) -> Result<Self> {
        let reservations = client.get(&keys::reservations()).await?;
        let vacancy = Self { superblock: client.get(&keys::superblock()).await?, reservations };
        let bar = vacancy.bar()?;
        if bar.is_none() && records::has_files(client).await? {
            return Err(refusal("it has files\nRestore to a new cluster, or delete them all."));
        }
        require_unmounted(client).await?;
        if let Some(bar) = bar {
            revoke_silent(client, None, CLAIM_BEATS_AWAITED).await?;
            if standing_claims(client).await?.contains(&bar.claim) {
                return Err(refusal("another restore is filling it"));
            }
        }
        // They would lose their blobs, or show a half-restored tree.
        let catalogue = client.snapshots().await?;
        if !catalogue.snapshots().is_empty() || catalogue.schedule() != Schedule::default() {
            return Err(refusal(
                "it has snapshots, or a schedule for them\n\
                 Restore to a new cluster, or turn the schedule off and delete them.",
            ));
        }
        Ok(vacancy)
    }

    fn bar(&self) -> Result<Option<RestoreBar>> {
        self.superblock.as_ref().and_then(|it| RestoreBar::from_stored(&it.value)).transpose()
    }

    /// A new id, since searches for leaks would otherwise delete the original's objects. Only the
    /// choice of where contents go is taken over.
    fn new_superblock(&self, client: &Client, chunk_bytes: u32) -> Result<Superblock> {
        if let Some(bar) = self.bar()? {
            return Ok(Superblock { chunk_bytes, ..bar.superblock });
        }
        let id = client.runtime().random();
        let mut new = Superblock { id, chunk_bytes, stores: Vec::new(), current_store: 0 };
        if let Some(old) = &self.superblock {
            let old = Superblock::decode(&old.value)?;
            old.store_url(old.current_store).into_iter().for_each(|url| new.choose_store(url));
        }
        Ok(new)
    }
}

fn refusal(why: &str) -> Error {
    Error::Backup(format!("cannot restore into this filesystem: {why}"))
}

async fn require_unmounted(client: &Client) -> Result<()> {
    match records::read_registry(client).await?.iter().find(|(_, mount)| mount.live) {
        None => Ok(()),
        Some((id, mount)) => Err(refusal(&format!(
            "it is mounted on {:?} of {:?}\nUnmount it. If that mount is dead: bizurfs evict {id}",
            mount.mount_point, mount.host
        ))),
    }
}

pub struct Destination<'a> {
    client: &'a Client,
    claim: Claim<'a>,
    superblock: Superblock,
    /// `None` if contents go to the nodes.
    objects: Option<Objects>,
    reservations: Bytes,
}

impl<'a> Destination<'a> {
    /// Bars mounts, and clears away all that is not from this `backup`. Returns the blobs that are.
    pub async fn take_over(
        client: &'a Client,
        claim: Claim<'a>,
        vacancy: Vacancy,
        backup: &OpenBackup<'_>,
        stores: Option<&Arc<dyn StoreProvider>>,
    ) -> Result<(Self, BlobSet)> {
        let (backup, manifest) = (backup.id.claim, &backup.manifest);
        let superblock = vacancy.new_superblock(client, manifest.chunk_bytes)?;
        let url = superblock.store_url(superblock.current_store);
        let objects = url.map(|url| Objects::open(stores, &superblock, url)).transpose()?;
        if let Some(objects) = &objects {
            objects.probe(claim.id).await?;
        }
        let counted =
            vacancy.reservations.as_ref().map_or(Ok(0), |it| decode_counter(&it.value))?;
        let reservations = counted.max(manifest.reservations).to_be_bytes().to_vec().into();
        let destination = Self { client, claim, superblock, objects, reservations };

        let resumed = vacancy.bar()?.and_then(|bar| bar.filled_from).filter(|&it| it == backup);
        let version = |record: Option<Record>| record.map(|record| record.version);
        let bar = (destination.barring(resumed))
            .require_unchanged(keys::superblock(), version(vacancy.superblock))
            .require_unchanged(keys::reservations(), version(vacancy.reservations))
            .put(keys::reservations(), destination.reservations.clone());
        if records::try_commit(client, bar).await?.is_none() {
            return Err(refusal("somebody else has just begun to use it"));
        }
        let mut held = BlobSetBuilder::default();
        if resumed.is_some() {
            let mut blobs = destination.blobs();
            while let Some(blob) = blobs.try_next().await? {
                held.add(&blob);
            }
        } else {
            destination.clear().await?;
            claim.commit(destination.barring(Some(backup))).await?;
        }
        Ok((destination, held.build()))
    }

    fn barring(&self, filled_from: Option<u64>) -> Transaction {
        let bar =
            RestoreBar { claim: self.claim.id, filled_from, superblock: self.superblock.clone() };
        Transaction::new().put(keys::superblock(), bar.to_stored())
    }

    /// Makes the next restore start afresh, before records are written that may be out of date.
    pub async fn distrust(&self) -> Result<()> {
        self.claim.commit(self.barring(None)).await
    }

    fn blobs(&self) -> BoxStream<'_, Result<Blob>> {
        match &self.objects {
            Some(objects) => objects.blobs(self.store()),
            None => (self.client.blobs().err_into())
                .try_filter_map(|id| std::future::ready(Ok(Blob::from_id(&id))))
                .boxed(),
        }
    }

    async fn clear<'s>(&'s self) -> Result<()> {
        let stays = |key: &Key| {
            [keys::superblock(), keys::reservations(), keys::claim(self.claim.id)].contains(key)
        };
        let clear = |jobs: Jobs<'s>| async move {
            let mut batches = self.client.entries(&[]).ready_chunks(DELETES_PER_COMMIT);
            while let Some(entries) = batches.next().await {
                let keys = entries.into_iter().map(|entry| entry.map(|entry| entry.key));
                let mut keys = keys.collect::<bizur::Result<Vec<_>>>()?;
                keys.retain(|key| !stays(key));
                keys.sort();
                for keys in keys.chunk_by(|one, other| one.bucket() == other.bucket()) {
                    let deletes =
                        keys.iter().cloned().fold(Transaction::new(), Transaction::delete);
                    jobs.add(self.commit(deletes)).await;
                }
            }
            let mut ids = self.client.blobs();
            while let Some(id) = ids.try_next().await? {
                jobs.add(async move {
                    self.claim.check().await?;
                    Ok(self.client.delete_blob(&id).await?)
                })
                .await;
            }
            let Some(objects) = &self.objects else { return Ok(()) };
            let mut blobs = self.blobs();
            while let Some(blob) = blobs.try_next().await? {
                jobs.add(async move {
                    self.claim.check().await?;
                    objects.store.delete(objects.path(&blob.object_name())).await
                })
                .await;
            }
            Ok(())
        };
        Jobs::run(clear).await
    }

    /// Where blobs go, as in [`Blob::store`].
    pub fn store(&self) -> u16 {
        self.superblock.current_store
    }

    /// The claim is checked apart, since a condition in another bucket would double the cost.
    pub async fn commit(&self, transaction: Transaction) -> Result<()> {
        self.claim.check().await?;
        self.client.commit(transaction).await?;
        Ok(())
    }

    pub async fn put_blob(&self, blob: Blob, contents: Bytes) -> Result<()> {
        match &self.objects {
            Some(objects) => objects.store.put(objects.path(&blob.object_name()), contents).await,
            None => Ok(self.client.put_blob(&blob.id(), contents).await?),
        }
    }

    /// Lets mounts in, unless one that had read the old superblock has slipped in already.
    pub async fn open(&self) -> Result<()> {
        let open = Transaction::new()
            .require_present(keys::claim(self.claim.id))
            .require_value(keys::reservations(), self.reservations.clone())
            .put(keys::superblock(), self.superblock.encode());
        if records::try_commit(self.client, open).await?.is_some() {
            return Ok(());
        }
        self.distrust().await?;
        Err(refusal("it was mounted just as the restore began\nUnmount it, and run this again."))
    }
}
