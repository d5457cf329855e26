//! Checks on sizes and blobs.

use std::collections::{BTreeMap, BTreeSet};

use bizur::{Address, Transaction};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::survey::Survey;
use super::{Check, Problem, ProblemKind};
use crate::layout::{Blob, Held, Inode, Value, keys};
use crate::reclaim::ownership::{delete_leaked, is_accounted_for, is_owned};
use crate::records::{self, Steps};
use crate::timers::STRAY_PATIENCE;
use crate::{Error, Result};

pub const PARALLEL_CHECKS: usize = 16;

/// What a check has learnt of blobs, so that snapshots which share one do not read it again.
#[derive(Default)]
pub struct BlobLedger {
    /// Those that the nodes and the object stores list.
    pub listed: BTreeSet<Blob>,
    /// Those that can be read, and of which there is no more to say.
    pub settled: BTreeSet<Blob>,
    /// What to say of the others, for each snapshot that needs one.
    pub problems: BTreeMap<Blob, Problem>,
}

pub enum BlobFault {
    Lost { how: String },
    DamagedOn(Vec<Address>),
}

enum BlobVerdict {
    Intact,
    /// No live file needs it, though a snapshot may.
    PassedOver,
    Faulty(Problem),
}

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

    /// Verifies every blob of a live file, and returns how many bytes are stored in blobs.
    pub async fn blobs(&mut self, survey: &Survey) -> Result<(u64, BlobLedger)> {
        let ledger = self.verify(survey, self.blobs.list(|_| true).await?).await?;
        let legible = |blob: &&Blob| !survey.illegible.contains(&blob.ino);
        let suspects = ledger.listed.difference(&survey.blobs).filter(legible).copied().collect();
        let deleted = self.leaks(self.without_held(suspects).await?).await?;
        let bytes = ledger.listed.difference(&deleted).map(|blob| u64::from(blob.size)).sum();
        Ok((bytes, ledger))
    }

    async fn verify(&mut self, survey: &Survey, listed: BTreeSet<Blob>) -> Result<BlobLedger> {
        let mut advance = self.begin("blobs", Some(survey.blobs.len() as u64));
        let (mut ledger, mut problems) = (BlobLedger::default(), Vec::new());
        let (check, all) = (&*self, &listed);
        let checks = stream::iter(survey.blobs.clone()).map(|blob| async move {
            check.owned_blob(&blob, all.contains(&blob)).await.map(|verdict| (blob, verdict))
        });
        let mut verdicts = checks.buffered(PARALLEL_CHECKS);
        while let Some((blob, verdict)) = verdicts.try_next().await? {
            match verdict {
                BlobVerdict::Intact => _ = ledger.settled.insert(blob),
                BlobVerdict::PassedOver => {}
                BlobVerdict::Faulty(problem) => {
                    match problem.kind {
                        ProblemKind::LostBlob => _ = ledger.problems.insert(blob, problem.clone()),
                        _ => _ = ledger.settled.insert(blob),
                    }
                    problems.push(problem);
                }
            }
            advance();
        }
        drop(verdicts);
        self.problems.extend(problems);
        Ok(BlobLedger { listed, ..ledger })
    }

    /// One pass spares asking after each of the many blobs that snapshots may hold.
    async fn without_held(&self, mut suspects: BTreeSet<Blob>) -> Result<BTreeSet<Blob>> {
        let mut lists = self.client.entries(&[keys::HELD]);
        while !suspects.is_empty()
            && let Some(list) = lists.try_next().await?
        {
            for (blob, _) in Held::decode(&list.record.value).iter().flat_map(|held| &held.0) {
                suspects.remove(blob);
            }
        }
        Ok(suspects)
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
        let checks = stream::iter(blobs).map(|blob| async move {
            is_accounted_for(self.client, &blob).await.map(|is_it| (!is_it).then_some(blob))
        });
        let verdicts: Vec<_> = checks.buffered(PARALLEL_CHECKS).try_collect().await?;
        let suspects = BTreeSet::from_iter(verdicts.into_iter().flatten());
        if suspects.is_empty() {
            return Ok(suspects);
        }
        // By a listing, since a replica that is behind would still serve a deleted blob.
        let existing = self.blobs.list(|blob| suspects.contains(blob)).await?;
        gone.extend(&suspects - &existing);
        Ok(existing)
    }

    async fn owned_blob(&self, blob: &Blob, listed: bool) -> Result<BlobVerdict> {
        if !listed && self.blobs.is_abandoned(blob).await? {
            return Ok(BlobVerdict::PassedOver);
        }
        let Some(fault) = self.examine(blob, listed).await? else { return Ok(BlobVerdict::Intact) };
        // A blob is deleted only after its file has let go of it, or is itself gone.
        let inode = records::version_of(self.client, &keys::inode(blob.ino)).await?;
        if inode.is_none() || !is_owned(self.client, blob).await? {
            return Ok(BlobVerdict::PassedOver);
        }
        self.treat(blob, fault).await.map(BlobVerdict::Faulty)
    }

    pub async fn examine(&self, blob: &Blob, listed: bool) -> Result<Option<BlobFault>> {
        let mut damaged = Vec::new();
        if blob.store == Blob::CLUSTER && listed {
            damaged = self.client.damaged_copies(&blob.id(), false).await?;
            if damaged.is_empty() {
                return Ok(None);
            }
        }
        match self.blobs.get(blob).await {
            Ok(_) if damaged.is_empty() => Ok(None),
            Ok(_) => Ok(Some(BlobFault::DamagedOn(damaged))),
            Err(Error::Corrupt(how)) => Ok(Some(BlobFault::Lost { how })),
            Err(error) => Err(error),
        }
    }

    /// Describes a fault, and mends it if that is wanted and possible.
    pub async fn treat(&self, blob: &Blob, fault: BlobFault) -> Result<Problem> {
        let place = format!("chunk {} of inode {}", blob.chunk, blob.ino);
        let damaged = match fault {
            BlobFault::DamagedOn(nodes) => nodes,
            BlobFault::Lost { how } => {
                let description = format!("{place} cannot be read: {how}");
                return Ok(Problem { kind: ProblemKind::LostBlob, description, repaired: false });
            }
        };
        let mut repaired = false;
        if self.repair {
            self.client.damaged_copies(&blob.id(), true).await?;
            repaired = self.client.damaged_copies(&blob.id(), false).await?.is_empty();
        }
        let nodes: Vec<String> = damaged.iter().map(ToString::to_string).collect();
        let description = format!("{place} has a missing or corrupt copy on {}", nodes.join(", "));
        Ok(Problem { kind: ProblemKind::DamagedCopy, description, repaired })
    }
}
