//! Checks on sizes and blobs.

use std::collections::BTreeSet;

use bizur::Transaction;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::survey::Survey;
use super::{Check, Problem, ProblemKind};
use crate::layout::{Blob, Extents, Garbage, Inode, MountRecord, Value, keys};
use crate::reclaim::{delete_unowned, fence_writers};
use crate::records::{self, Steps};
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
        let mut held = BTreeSet::new();
        for store in self.blobs.stores().await? {
            held.extend(self.blobs.list(store, |_| true).await?);
        }
        let all: Vec<Blob> = held.union(&survey.blobs).copied().collect();
        let mut advance = self.begin("blobs", Some(all.len() as u64));
        let (check, listed) = (&*self, &held);
        let checks = stream::iter(all).map(|blob| async move {
            let problem = if survey.blobs.contains(&blob) {
                check.owned_blob(&blob, listed.contains(&blob)).await?
            } else if survey.illegible.contains(&blob.ino) {
                None
            } else {
                check.unowned_blob(&blob).await?
            };
            Ok::<_, Error>(problem.map(|problem| (blob, problem)))
        });
        let mut checks = checks.buffered(PARALLEL_CHECKS);
        let mut problems = Vec::new();
        while let Some(problem) = checks.try_next().await? {
            problems.extend(problem);
            advance();
        }
        drop(checks);
        for (blob, problem) in problems {
            if problem.kind == ProblemKind::LeakedBlob && problem.repaired {
                held.remove(&blob);
            }
            self.problems.push(problem);
        }
        Ok(held.iter().map(|blob| u64::from(blob.size)).sum())
    }

    async fn owned_blob(&self, blob: &Blob, listed: bool) -> Result<Option<Problem>> {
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
        if inode.is_none() || !self.is_owned(blob).await? {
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

    /// Follows a blob's life in order, so that one which moves on meanwhile is seen at a later stage:
    /// with its writer, owned by a file, garbage, deleted.
    async fn unowned_blob(&self, blob: &Blob) -> Result<Option<Problem>> {
        let writer = records::read::<MountRecord>(self.client, &keys::mount(blob.writer)).await?;
        if writer.as_ref().is_some_and(|writer| blob.serial >= writer.blobs_settled)
            || self.is_owned(blob).await?
            || self.is_garbage(blob).await?
            || !self.blobs.exists(blob).await?
        {
            return Ok(None);
        }
        if self.repair {
            if writer.is_none() {
                fence_writers(self.client, &[*blob]).await?;
            }
            delete_unowned(self.client, &self.blobs, &[*blob]).await?;
        }
        let description = format!("no file owns blob {}", blob.object_name());
        Ok(Some(Problem { kind: ProblemKind::LeakedBlob, description, repaired: self.repair }))
    }

    async fn is_owned(&self, blob: &Blob) -> Result<bool> {
        let key = keys::chunk(blob.ino, blob.chunk);
        let chunk = records::read::<Extents>(self.client, &key).await?;
        Ok(chunk.is_some_and(|chunk| chunk.owns(blob)))
    }

    async fn is_garbage(&self, blob: &Blob) -> Result<bool> {
        let mut lists = records::scan_all(self.client, keys::garbage_of(blob.ino));
        while let Some(list) = lists.try_next().await? {
            if Garbage::decode(&list.record.value).is_ok_and(|list| list.0.contains(blob)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
