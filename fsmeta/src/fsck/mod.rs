//! Checking the filesystem while it is in use, and repairing it without discarding data.
//!
//! A survey of all records is not a snapshot, so it only yields suspects. Each is reported once
//! fresh reads show that no operation was merely caught halfway through the survey.

mod contents;
mod lost_and_found;
mod namespace;
mod snapshots;
mod survey;
mod usage;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bizur::{Client, SnapshotInfo, Transaction};
use serde::Serialize;

use crate::blobs::Blobs;
use crate::stores::Stores;
use crate::{Result, StoreProvider, records};
use snapshots::SnapshotCheck;
use survey::Survey;

/// One repair may uncover the next: a restored inode then needs a name.
const REPAIR_ROUNDS: usize = 4;

const RECOPY_LOOKS: usize = 20;
const RECOPY_PAUSE: Duration = Duration::from_millis(500);

/// How to check.
#[derive(Clone, Default)]
pub struct FsckOptions {
    /// Mend what can be mended. What is unreachable goes to `/lost+found`. While replicas differ
    /// and the odd one may be right, nothing else is touched.
    pub repair: bool,
    /// The way to object stores, if the filesystem has used any.
    pub stores: Option<Arc<dyn StoreProvider>>,
}

/// How far a check has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// What is being checked.
    pub phase: &'static str,
    /// How many of them are done.
    pub done: u64,
    /// How many there are, if that is known.
    pub total: Option<u64>,
}

/// What a check found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Report {
    /// Everything that was wrong.
    pub problems: Vec<Problem>,
    /// Inodes with a name, other than directories.
    pub files: u64,
    /// Directories, the root included.
    pub directories: u64,
    /// Inodes without a name whose space is not yet back.
    pub orphans: u64,
    /// One copy of all contents that are held, garbage included.
    pub stored_bytes: u64,
}

impl Report {
    /// Whether no problem remains.
    pub fn is_sound(&self) -> bool {
        self.problems.iter().all(|problem| problem.repaired)
    }
}

/// One thing that was wrong.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Problem {
    /// Its kind.
    pub kind: ProblemKind,
    /// What and where, with names escaped.
    pub description: String,
    /// Whether it has been mended.
    pub repaired: bool,
}

impl Problem {
    /// Whether it is in snapshots, which its description names, rather than in the live filesystem.
    pub fn is_in_snapshot(&self) -> bool {
        self.description.starts_with(snapshots::IN_SNAPSHOT)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = if self.repaired { " (repaired)" } else { "" };
        write!(formatter, "{}{suffix}", self.description)
    }
}

/// The kinds of damage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProblemKind {
    /// A record cannot be decoded. It is left as it is.
    MalformedRecord,
    /// Entries or contents belong to an inode that does not exist.
    MissingInode,
    /// An entry names an inode that does not exist.
    DanglingEntry,
    /// An entry gives another type than its inode has.
    WrongKind,
    /// A count of names or of subdirectories is wrong.
    WrongLinkCount,
    /// A directory's `..` is not the directory that holds it.
    WrongParent,
    /// No entry names an inode, and nothing would ever reclaim it.
    Unreachable,
    /// Directories contain each other.
    Loop,
    /// An inode's size or its counts of bytes and blobs disagree with its chunks.
    WrongSize,
    /// A blob that a file needs is missing, or has no good copy. It cannot be repaired.
    LostBlob,
    /// Some copies of a blob are missing or corrupt.
    DamagedCopy,
    /// No file owns a blob, and only the daily search for leaks would delete it.
    LeakedBlob,
    /// Replicas of a bucket differ at the same version.
    ReplicasDiffer,
    /// The usage of a quota is not that of the inodes under it.
    WrongUsage,
}

/// Checks the whole filesystem, and then each of its snapshots. It is safe while mounts use it; an
/// inode that changes during the check is passed over, and so is a snapshot that is deleted.
///
/// Memory use grows with the number of inodes and blobs. All records of each snapshot are read, but
/// each blob only once.
pub async fn fsck(
    client: &Client,
    options: FsckOptions,
    progress: &(dyn Fn(Progress) + Send + Sync),
) -> Result<Report> {
    // First, so that their blobs are all in the listing that follows.
    let catalogue = client.snapshots().await?;
    Check::new(client, options, progress).run(catalogue.snapshots()).await
}

/// Like [`fsck`], but passes over the snapshots.
pub async fn fsck_live(
    client: &Client,
    options: FsckOptions,
    progress: &(dyn Fn(Progress) + Send + Sync),
) -> Result<Report> {
    Check::new(client, options, progress).run(&[]).await
}

/// The part of a repairing [`fsck`] that mends names and sizes. It reads no blob and deletes none,
/// and its report does not count their bytes.
pub async fn mend_tree(
    client: &Client,
    progress: &(dyn Fn(Progress) + Send + Sync),
) -> Result<Report> {
    let mut check = Check::new(client, FsckOptions { repair: true, stores: None }, progress);
    let survey = check.records().await?;
    Ok(check.take_report(&survey, 0))
}

struct Check<'a> {
    client: &'a Client,
    blobs: Blobs,
    repair: bool,
    progress: &'a (dyn Fn(Progress) + Send + Sync),
    problems: Vec<Problem>,
}

impl<'a> Check<'a> {
    fn new(
        client: &'a Client,
        FsckOptions { repair, stores }: FsckOptions,
        progress: &'a (dyn Fn(Progress) + Send + Sync),
    ) -> Self {
        let blobs = Blobs::new(client.clone(), Arc::new(Stores::new(client.clone(), stores)));
        Self { client, blobs, repair, progress, problems: Vec::new() }
    }

    async fn run(mut self, snapshots: &[SnapshotInfo]) -> Result<Report> {
        self.replicas().await?;
        let Some(superblock) = records::read_superblock(self.client).await? else {
            return Ok(Report { problems: self.problems, ..Report::default() });
        };
        let survey = self.records().await?;
        let (blob_bytes, ledger) = self.blobs(&survey).await?;
        let mut report = self.take_report(&survey, blob_bytes);
        drop(survey);
        let in_snapshots = SnapshotCheck::new(&self, ledger, superblock.chunk_bytes);
        report.problems.extend(in_snapshots.run(snapshots).await?);
        Ok(report)
    }

    /// Starts a phase, and returns what to call for each item that is done.
    fn begin(&self, phase: &'static str, total: Option<u64>) -> impl FnMut() + use<'a> {
        let (progress, mut done) = (self.progress, 0);
        progress(Progress { phase, done, total });
        move || {
            done += 1;
            progress(Progress { phase, done, total });
        }
    }

    /// Returns the last survey.
    async fn records(&mut self) -> Result<Survey> {
        let mut rounds = 0;
        loop {
            let earlier = self.problems.len();
            let counters = self.read_counters().await?;
            let survey = Survey::take(self).await?;
            self.usage(&survey, &counters).await?;
            self.namespace(&survey).await?;
            self.sizes(&survey).await?;
            rounds += 1;
            let round = self.problems.split_off(earlier);
            let last = rounds == REPAIR_ROUNDS || !round.iter().any(|problem| problem.repaired);
            // What was not repaired will be found again.
            self.problems.extend(round.into_iter().filter(|problem| last || problem.repaired));
            if last {
                return Ok(survey);
            }
        }
    }

    fn take_report(&mut self, survey: &Survey, blob_bytes: u64) -> Report {
        Report {
            problems: std::mem::take(&mut self.problems),
            files: survey.count_named(false),
            directories: survey.count_named(true),
            orphans: survey.count_orphans(),
            stored_bytes: survey.inline_bytes + blob_bytes,
        }
    }

    async fn replicas(&mut self) -> Result<()> {
        _ = self.begin("replicas", None);
        let differing = self.client.differing_replicas(self.repair).await?;
        let mut remaining = differing.clone();
        // The nodes copy in the background.
        for _ in 0..RECOPY_LOOKS {
            if !self.repair || remaining.is_empty() {
                break;
            }
            self.client.runtime().sleep(RECOPY_PAUSE).await;
            remaining = self.client.differing_replicas(false).await?;
        }
        // What looks dangling or leaked from one replica may be whole on another.
        self.repair &= remaining.is_empty();
        for description in differing {
            let repaired = !remaining.contains(&description);
            self.report(ProblemKind::ReplicasDiffer, description, repaired);
        }
        Ok(())
    }

    fn report(&mut self, kind: ProblemKind, description: String, repaired: bool) {
        self.problems.push(Problem { kind, description, repaired });
    }

    /// Reports a problem, and commits its `remedy` if repairs are wanted.
    async fn mend(
        &mut self,
        kind: ProblemKind,
        description: String,
        remedy: Transaction,
    ) -> Result<()> {
        let repaired = self.repair
            && records::try_commit(self.client, remedy.even_when_full()).await?.is_some();
        self.report(kind, description, repaired);
        Ok(())
    }
}
