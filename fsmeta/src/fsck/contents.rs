//! Checks on sizes and blobs.

use std::collections::BTreeSet;
use std::future::ready;

use bizur::Transaction;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::survey::Survey;
use super::{Check, Problem, ProblemKind};
use crate::layout::{Blob, Inode, keys};
use crate::reclaim::ownership::{delete_leaked, is_accounted_for, is_owned};
use crate::records::{self, Steps};
use crate::timers::STRAY_PATIENCE;
use crate::{Error, Result};

const PARALLEL_CHECKS: usize = 16;

impl Check<'_> {
    pub async fn sizes(&mut self, survey: &Survey) -> Result<()> {
        for (&ino, seen) in &survey.inodes {
            let (claimed, found) = (seen.claimed, seen.found);
            let counts_agree =
                (claimed.data_bytes, claimed.blobs) == (found.data_bytes, found.blobs);
            if counts_agree && found.end <= claimed.end || survey.illegible.contains(&ino) {
                continue;
            }
            let Some(old) = self.steady(ino, seen).await? else { continue };
            let size = if old.trimming { old.size } else { old.size.max(found.end) };
            let new = Inode { size, data_bytes: found.data_bytes, blobs: found.blobs, ..old.value };
            let description = format!(
                "inode {ino} of size {} counts {} bytes and {} blobs, but has {} and {} up to {}",
                old.size, old.data_bytes, old.blobs, found.data_bytes, found.blobs, found.end
            );
            let recount = Transaction::new().update(ino, &old, &new);
            self.mend(ProblemKind::WrongSize, description, recount).await?;
        }
        Ok(())
    }

    /// Verifies every blob, and returns how many bytes are held in blobs.
    pub async fn blobs(&mut self, survey: &Survey) -> Result<u64> {
        let held = self.blobs.list(|_| true).await?;
        self.verify(survey, &held).await?;
        let legible = |blob: &&Blob| !survey.illegible.contains(&blob.ino);
        let suspects = held.difference(&survey.blobs).filter(legible).copied().collect();
        let deleted = self.leaks(suspects).await?;
        Ok(held.difference(&deleted).map(|blob| u64::from(blob.size)).sum())
    }

    async fn verify(&mut self, survey: &Survey, held: &BTreeSet<Blob>) -> Result<()> {
        let mut advance = self.begin("blobs", Some(survey.blobs.len() as u64));
        let check = &*self;
        let checks = stream::iter(survey.blobs.clone())
            .map(|blob| async move { check.owned_blob(&blob, held.contains(&blob)).await });
        let outcomes = checks.buffered(PARALLEL_CHECKS).inspect(|_| advance());
        let problems: Vec<_> = outcomes.try_filter_map(|it| ready(Ok(it))).try_collect().await?;
        self.problems.extend(problems);
        Ok(())
    }

    /// Reports the suspects that have leaked, and returns those that are gone.
    async fn leaks(&mut self, suspects: BTreeSet<Blob>) -> Result<BTreeSet<Blob>> {
        let mut gone = BTreeSet::new();
        let mut leaked = self.unaccounted(suspects, &mut gone).await?;
        if !leaked.is_empty() {
            _ = self.begin("leaks", None);
            self.client.runtime().sleep(STRAY_PATIENCE).await;
            leaked = self.unaccounted(leaked, &mut gone).await?;
        }
        for blob in &leaked {
            if self.repair {
                delete_leaked(self.client, &self.blobs, *blob).await?;
            }
            let description = format!("no file owns blob {}", blob.object_name());
            self.report(ProblemKind::LeakedBlob, description, self.repair);
        }
        gone.extend(leaked.into_iter().filter(|_| self.repair));
        Ok(gone)
    }

    /// Those of `blobs` that nothing accounts for and that still exist. Adds to `gone` those that
    /// turn out to be deleted.
    async fn unaccounted(
        &self,
        blobs: BTreeSet<Blob>,
        gone: &mut BTreeSet<Blob>,
    ) -> Result<BTreeSet<Blob>> {
        let mut suspects = BTreeSet::new();
        for blob in blobs {
            if !is_accounted_for(self.client, &blob).await? {
                suspects.insert(blob);
            }
        }
        if suspects.is_empty() {
            return Ok(suspects);
        }
        // By a listing, since a replica that is behind would still serve a deleted blob.
        let existing = self.blobs.list(|blob| suspects.contains(blob)).await?;
        gone.extend(&suspects - &existing);
        Ok(existing)
    }

    async fn owned_blob(&self, blob: &Blob, listed: bool) -> Result<Option<Problem>> {
        if !listed && self.blobs.is_abandoned(blob).await? {
            return Ok(None);
        }
        let mut damaged = Vec::new();
        if blob.store == Blob::CLUSTER && listed {
            damaged = self.client.damaged_copies(&blob.id(), false).await?;
            if damaged.is_empty() {
                return Ok(None);
            }
        }
        let lost = match self.blobs.get(blob).await {
            Ok(_) if damaged.is_empty() => return Ok(None),
            Ok(_) => None,
            Err(Error::Corrupt(how)) => Some(how),
            Err(error) => return Err(error),
        };
        // A blob is deleted only after its file has let go of it, or is itself gone.
        let inode = records::version_of(self.client, &keys::inode(blob.ino)).await?;
        if inode.is_none() || !is_owned(self.client, blob).await? {
            return Ok(None);
        }
        let place = format!("chunk {} of inode {}", blob.chunk, blob.ino);
        if let Some(how) = lost {
            let description = format!("{place} cannot be read: {how}");
            return Ok(Some(Problem { kind: ProblemKind::LostBlob, description, repaired: false }));
        }
        let mut repaired = false;
        if self.repair {
            self.client.damaged_copies(&blob.id(), true).await?;
            repaired = self.client.damaged_copies(&blob.id(), false).await?.is_empty();
        }
        let nodes: Vec<String> = damaged.iter().map(ToString::to_string).collect();
        let description = format!("{place} has a missing or corrupt copy on {}", nodes.join(", "));
        Ok(Some(Problem { kind: ProblemKind::DamagedCopy, description, repaired }))
    }
}
