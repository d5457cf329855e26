//! Checks on snapshots. Their records cannot be mended, but the copies of their blobs can.

use std::collections::BTreeMap;

use bizur::{SnapshotId, SnapshotInfo};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::contents::{BlobLedger, PARALLEL_CHECKS};
use super::survey::Survey;
use super::{Check, FsckOptions, Problem, ProblemKind, Progress};
use crate::Result;
use crate::layout::Blob;

/// How the description of each problem here begins.
pub const IN_SNAPSHOT: &str = "in snapshot ";

pub struct SnapshotCheck<'a> {
    live: &'a Check<'a>,
    ledger: BlobLedger,
    chunk_bytes: u64,
}

/// The snapshots that share one problem, which is told once for them all.
struct Sufferers<'a> {
    first: &'a str,
    last: &'a str,
    later: usize,
}

impl<'a> SnapshotCheck<'a> {
    pub fn new(live: &'a Check<'a>, ledger: BlobLedger, chunk_bytes: u32) -> Self {
        Self { live, ledger, chunk_bytes: chunk_bytes.into() }
    }

    pub async fn run(mut self, snapshots: &[SnapshotInfo]) -> Result<Vec<Problem>> {
        let mut found = BTreeMap::<(ProblemKind, String, bool), Sufferers>::new();
        for (done, SnapshotInfo { id, name, .. }) in (0..).zip(snapshots) {
            let step = Progress { phase: "snapshots", done, total: Some(snapshots.len() as u64) };
            let outcome = self.problems_of(*id, step).await;
            // Once it is deleted, its reads fail and its blobs go.
            let is_sound = outcome.as_ref().is_ok_and(Vec::is_empty);
            if is_sound || self.live.client.snapshots().await?.is_gone(*id) {
                continue;
            }
            for Problem { kind, description, repaired } in outcome? {
                found
                    .entry((kind, description, repaired))
                    .and_modify(|it| (it.last, it.later) = (name, it.later + 1))
                    .or_insert(Sufferers { first: name, last: name, later: 0 });
            }
        }
        let problems = found.into_iter().map(|((kind, what, repaired), sufferers)| Problem {
            kind,
            description: format!("{IN_SNAPSHOT}{sufferers}: {what}"),
            repaired,
        });
        Ok(problems.collect())
    }

    async fn problems_of(&mut self, id: SnapshotId, step: Progress) -> Result<Vec<Problem>> {
        let (client, progress) = (self.live.client.at(id), self.live.progress);
        let show = move |_| progress(step);
        let mut check = Check::new(&client, FsckOptions::default(), &show);
        let survey = check.records().await?;
        let needed = Vec::from_iter(self.needed_blobs(&survey));
        self.verify(&needed, &|| progress(step)).await?;
        let of_blobs = needed.iter().filter_map(|blob| self.ledger.problems.get(blob)).cloned();
        Ok(check.problems.into_iter().chain(of_blobs).collect())
    }

    /// Those that a reader can reach, and that are not yet known to be well. The others may have
    /// been on their way out when the snapshot was taken.
    fn needed_blobs(&self, survey: &Survey) -> impl Iterator<Item = Blob> {
        survey.blobs.iter().copied().filter(|blob| {
            let start = blob.chunk.saturating_mul(self.chunk_bytes);
            let inode = survey.inodes.get(&blob.ino);
            inode.is_some_and(|inode| inode.claimed.links > 0 && start < inode.size)
                && !self.ledger.settled.contains(blob)
        })
    }

    async fn verify(&mut self, blobs: &[Blob], advance: &(dyn Fn() + Sync)) -> Result<()> {
        let (live, BlobLedger { listed, settled, problems }) = (self.live, &mut self.ledger);
        let listed = &*listed;
        let new = Vec::from_iter(blobs.iter().copied().filter(|it| !problems.contains_key(it)));
        let checks = stream::iter(new).map(|blob| async move {
            match live.examine(&blob, listed.contains(&blob)).await? {
                Some(fault) => live.treat(&blob, fault).await.map(|problem| (blob, Some(problem))),
                None => Ok((blob, None)),
            }
        });
        let mut outcomes = checks.buffered(PARALLEL_CHECKS);
        while let Some((blob, problem)) = outcomes.try_next().await? {
            match problem {
                Some(problem) => _ = problems.insert(blob, problem),
                None => _ = settled.insert(blob),
            }
            advance();
        }
        Ok(())
    }
}

impl std::fmt::Display for Sufferers<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { first, last, later } = self;
        match later {
            0 => write!(formatter, "{first:?}"),
            1 => write!(formatter, "{first:?} and {last:?}"),
            _ => write!(formatter, "{first:?} and {later} more, up to {last:?}"),
        }
    }
}
