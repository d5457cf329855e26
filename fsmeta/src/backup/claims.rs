//! Who is backing up or restoring, and clearing up after those who died.
//!
//! A claim is a record that its holder keeps rewriting. Anyone may revoke one that has gone silent.
//! Its holder may be merely frozen, and so checks it before each step that could do harm.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bizur::{Client, Key, Transaction, Version};
use futures_util::TryStreamExt;
use futures_util::future::{self, Either};

use super::names::hex;
use crate::layout::{Value, keys};
use crate::registry::Registration;
use crate::timers::{CLAIM_BEAT, CLAIM_BEATS_AWAITED, EVICTIONS_PER_ROUTINE_SWEEP};
use crate::{Error, Result, records};

const SNAPSHOT_PREFIX: &str = "backup-in-progress-";
/// Nobody waits for a mount's verdict, so it can be far more patient.
const CLAIM_BEATS_AWAITED_BY_MOUNTS: u32 = 15 * CLAIM_BEATS_AWAITED;

#[derive(Clone, Copy)]
pub struct Claim<'a> {
    client: &'a Client,
    pub id: u64,
}

impl<'a> Claim<'a> {
    pub async fn make(client: &'a Client) -> Result<Self> {
        let id = client.runtime().random();
        client
            .commit(Transaction::new().put(keys::claim(id), ().encode()).even_when_full())
            .await?;
        Ok(Self { client, id })
    }

    /// The name for a snapshot that is to go with the claim.
    pub fn snapshot_name(self) -> String {
        snapshot_name(self.id)
    }

    /// Runs `work` to its end, and then gives the claim up.
    pub async fn hold_for<T>(self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = match future::select(pin!(self.keep_beating()), pin!(work)).await {
            Either::Left((never, _)) => match never {},
            Either::Right((outcome, _)) => outcome,
        };
        let outcome = match outcome {
            // Clearing up would only wait as long again.
            Err(Error::Cluster(bizur::Error::Unavailable | bizur::Error::Unknown)) => {
                return outcome;
            }
            // Whoever revoked the claim has deleted its snapshot too.
            Err(error) => self.check().await.and(Err(error)),
            done => done,
        };
        if let Err(error) = self.release().await {
            tracing::warn!(%error, "cannot clear up; a mount or the next backup will");
        }
        outcome
    }

    async fn keep_beating(self) -> Infallible {
        loop {
            self.client.runtime().sleep(CLAIM_BEAT).await;
            let beat = Transaction::new().put(keys::claim(self.id), ().encode()).even_when_full();
            // An outage or a revocation is for the work to notice.
            self.commit(beat).await.ok();
        }
    }

    async fn release(self) -> Result<()> {
        self.client.delete(keys::claim(self.id)).await?;
        delete_unclaimed_snapshots(self.client).await
    }

    /// Succeeds only if nobody had taken over before this call.
    pub async fn check(self) -> Result<()> {
        records::version_of(self.client, &keys::claim(self.id)).await?.map(drop).ok_or_else(revoked)
    }

    /// Commits a transaction that has no conditions, unless the claim is revoked.
    pub async fn commit(self, transaction: Transaction) -> Result<()> {
        let transaction = transaction.require_present(keys::claim(self.id));
        records::try_commit(self.client, transaction).await?.map(drop).ok_or_else(revoked)
    }
}

fn revoked() -> Error {
    Error::Backup(
        "this command was silent for so long that it was taken for dead\nRun it again.".into(),
    )
}

fn snapshot_name(claim: u64) -> String {
    format!("{SNAPSHOT_PREFIX}{claim:016x}")
}

/// The versions of the records under a prefix, by the number in their keys.
pub async fn numbered(client: &Client, prefix: Key) -> Result<BTreeMap<u64, Version>> {
    let (mut found, mut entries) = (BTreeMap::new(), records::scan_all(client, prefix));
    while let Some(entry) = entries.try_next().await? {
        found.insert(keys::claim_of(&entry.key)?, entry.record.version);
    }
    Ok(found)
}

pub async fn standing_claims(client: &Client) -> Result<BTreeSet<u64>> {
    Ok(numbered(client, keys::claims()).await?.into_keys().collect())
}

/// Watches the claims until each has changed, or has missed this many beats and is revoked. Those
/// are counted by looks, so that an outage or a pause here is held against nobody.
pub async fn revoke_silent(client: &Client, own: Option<u64>, beats: u32) -> Result<()> {
    let mut silent = numbered(client, keys::claims()).await?;
    silent.retain(|&id, _| Some(id) != own);
    for _ in 0..beats {
        if silent.is_empty() {
            break;
        }
        client.runtime().sleep(CLAIM_BEAT).await;
        let now = numbered(client, keys::claims()).await?;
        silent.retain(|id, version| now.get(id) == Some(version));
    }
    for (id, version) in silent {
        let revoke = Transaction::new().require_version(keys::claim(id), version);
        records::try_commit(client, revoke.delete(keys::claim(id))).await?;
    }
    delete_unclaimed_snapshots(client).await
}

async fn delete_unclaimed_snapshots(client: &Client) -> Result<()> {
    // In this order: a claim is made before its snapshot.
    let (catalogue, claims) = (client.snapshots().await?, standing_claims(client).await?);
    for snapshot in catalogue.snapshots() {
        let claim = snapshot.name.strip_prefix(SNAPSHOT_PREFIX).and_then(hex);
        if claim.is_some_and(|id| snapshot_name(id) == snapshot.name && !claims.contains(&id)) {
            match client.delete_snapshot(&snapshot.name).await {
                Ok(()) | Err(bizur::Error::NoSuchSnapshot) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(())
}

/// A mount's part: deleting the snapshot of a backup that was killed and is not run again.
pub async fn keep_clearing_up(client: Client, registration: Arc<Registration>, eviction: Duration) {
    loop {
        client.runtime().sleep(eviction * EVICTIONS_PER_ROUTINE_SWEEP).await;
        if registration.sweep_duty().is_some()
            && let Err(error) = revoke_silent(&client, None, CLAIM_BEATS_AWAITED_BY_MOUNTS).await
        {
            tracing::debug!(%error, "cannot look for backups that were killed");
        }
    }
}
