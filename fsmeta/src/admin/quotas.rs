//! Setting, showing and removing quotas.

use std::collections::{BTreeMap, BTreeSet};

use bizur::{Client, Transaction};

use super::marking::Marking;
use super::paths::paths_of;
use crate::layout::{Inode, QuotaMark, Usage, Value, keys};
use crate::quotas::counters;
use crate::records::{self, Seen, Steps};
use crate::timers::LIMIT_SPREADS;
use crate::{Error, Ino, Quota, Result};

/// A directory's quota, and what counts against it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QuotaReport {
    /// The directory that has it.
    pub directory: Ino,
    /// From the root.
    pub path: Vec<u8>,
    /// Its limits.
    pub quota: Quota,
    /// Of all that mounts have committed.
    pub used_bytes: u64,
    /// The same, without the directory itself.
    pub used_files: u64,
    /// False while it is being set or removed, or if that was cut short.
    pub is_complete: bool,
}

/// All quotas, by path.
pub async fn quotas(client: &Client) -> Result<Vec<QuotaReport>> {
    let mut reports = reports(client, None).await?;
    reports.sort_by(|one, other| one.path.cmp(&other.path));
    Ok(reports)
}

/// The quota that an inode has, or counts against.
pub async fn quota_of(client: &Client, ino: Ino) -> Result<Option<QuotaReport>> {
    let inode = records::read::<Inode>(client, &keys::inode(ino)).await?;
    let project = inode.and_then(|inode| inode.project()).unwrap_or(ino);
    Ok(reports(client, Some(project)).await?.pop())
}

async fn reports(client: &Client, project: Option<Ino>) -> Result<Vec<QuotaReport>> {
    let usage = counters::exact_usage(client, project).await?;
    let marks = marks_of(client, usage.keys().copied().collect()).await?;
    let paths = paths_of(client, marks.keys().copied().collect()).await?;
    let report = |(directory, path): (Ino, Vec<u8>)| {
        let (QuotaMark { limits, is_complete }, used) = (marks[&directory], usage[&directory]);
        let [used_bytes, used_files] = [used.bytes, used.files].map(|it| it.max(0).unsigned_abs());
        let path = if path.is_empty() { b"/".into() } else { path };
        QuotaReport { directory, path, quota: limits, used_bytes, used_files, is_complete }
    };
    Ok(paths.into_iter().map(report).collect())
}

async fn marks_of(client: &Client, directories: Vec<Ino>) -> Result<BTreeMap<Ino, QuotaMark>> {
    let mut marks = BTreeMap::new();
    for (&ino, inode) in directories.iter().zip(records::read_inodes(client, &directories).await?) {
        let mark = inode?.filter(|inode| inode.links > 0).and_then(|inode| inode.extension.quota);
        marks.extend(mark.map(|mark| (ino, mark)));
    }
    Ok(marks)
}

/// Gives a directory a quota, or changes its limits. A new one first has to go through all that is
/// beneath it, and tells `progress` of each batch of names. If that is cut short, call it again.
///
/// No directory above or beneath it may have one. Mounts of version 0.1.0 can no longer use it.
pub async fn set_quota(
    client: &Client,
    directory: Ino,
    limits: Quota,
    progress: &(dyn Fn(u64) + Send + Sync),
) -> Result<()> {
    let (earlier, others) = loop {
        // Read first: if the transaction finds it unchanged, so was the shape of the tree.
        let moves = records::version_of(client, &keys::moves()).await?;
        let old = read_directory(client, directory).await?;
        if old.extension.quota.is_some() && old.project().is_none() {
            // A removal was cut short. What has been moved out since may still be in the project.
            remove_quota(client, directory, progress).await?;
            continue;
        }
        let others = require_no_nesting(client, directory).await?;
        let is_complete = old.extension.quota.is_some_and(|mark| mark.is_complete);
        let mut new = old.in_project(Some(directory));
        new.extension.quota = Some(QuotaMark { limits, is_complete });
        let set = counters::listing(Transaction::new(), directory, Usage::ZERO)
            .update(directory, &old, &new)
            .require_unchanged(keys::moves(), moves)
            .put(keys::moves(), ().encode());
        if records::try_commit(client, set.even_when_full()).await?.is_some() {
            break (old.extension.quota, others);
        }
    };
    if !earlier.is_some_and(|mark| mark.is_complete) {
        let marking = Marking { client, project: directory, puts_in: true, others, progress };
        // A directory that was marked but not entered could be renamed behind the next walk.
        let tops = match earlier {
            Some(_) => marking.members(Ino::is_directory).await?,
            None => BTreeSet::from([directory]),
        };
        marking.descend(tops).await?;
        counters::settle_leftovers(client, Some(directory)).await?;
        change_mark(client, directory, Some(directory), |it| {
            Some(QuotaMark { is_complete: true, ..it })
        })
        .await?;
    }
    if earlier.is_some() {
        client.runtime().sleep(LIMIT_SPREADS).await;
    }
    Ok(())
}

/// Lifts a directory's quota at once, and then goes through all that is beneath it as
/// [`set_quota`] does.
pub async fn remove_quota(
    client: &Client,
    directory: Ino,
    progress: &(dyn Fn(u64) + Send + Sync),
) -> Result<()> {
    loop {
        let old = read_directory(client, directory).await?;
        let mark = old.extension.quota.ok_or(Error::Declined("it has no quota".into()))?;
        let mut new = old.in_project(None);
        new.extension.quota = Some(QuotaMark { is_complete: false, ..mark });
        let lift = Transaction::new().update(directory, &old, &new).even_when_full();
        if records::try_commit(client, lift).await?.is_some() {
            break;
        }
    }
    let marking =
        Marking { client, project: directory, puts_in: false, others: BTreeSet::new(), progress };
    marking.descend([directory].into()).await?;
    while counters::exact_usage(client, Some(directory)).await?.values().any(|it| it.files != 0) {
        let strays = marking.members(|ino| ino != directory).await?;
        if strays.is_empty() {
            break;
        }
        for ino in strays {
            marking.mark_stray(ino).await?;
        }
    }
    counters::settle_leftovers(client, Some(directory)).await?;
    change_mark(client, directory, None, |_| None).await
}

/// Ends a walk, unless one in the other direction has begun: the directory must still be in `project`.
async fn change_mark(
    client: &Client,
    directory: Ino,
    project: Option<Ino>,
    change: impl Fn(QuotaMark) -> Option<QuotaMark>,
) -> Result<()> {
    loop {
        let old = read_directory(client, directory).await?;
        if old.project() != project {
            return Err(Error::Declined("its quota was set and removed at the same time".into()));
        }
        let mut new = old.value;
        new.extension.quota = old.extension.quota.and_then(&change);
        let end = Transaction::new().update(directory, &old, &new).even_when_full();
        if records::try_commit(client, end).await?.is_some() {
            return Ok(());
        }
    }
}

async fn read_directory(client: &Client, ino: Ino) -> Result<Seen<Inode>> {
    let inode = records::read::<Inode>(client, &keys::inode(ino)).await?;
    let inode = inode.filter(|inode| inode.links > 0).ok_or(Error::NotFound)?;
    if ino.is_directory() { Ok(inode) } else { Err(Error::NotADirectory) }
}

/// Returns the other directories that have quotas.
async fn require_no_nesting(client: &Client, directory: Ino) -> Result<BTreeSet<Ino>> {
    let listed = counters::sum(&counters::totals(client, None).await?)?;
    let others =
        marks_of(client, listed.into_keys().filter(|&it| it != directory).collect()).await?;
    let above = ancestors(client, directory).await?;
    for &other in others.keys() {
        let place = match above.contains(&other) {
            true => "above",
            false if ancestors(client, other).await?.contains(&directory) => "beneath",
            false => continue,
        };
        let path = paths_of(client, [other].into()).await?.remove(&other).unwrap_or_default();
        let path = String::from_utf8_lossy(if path.is_empty() { b"/" } else { &path });
        return Err(Error::Declined(format!(
            "{path:?}, {place} it, has one, and quotas cannot be nested"
        )));
    }
    Ok(others.into_keys().collect())
}

/// With the directory itself. Moves may blur the answer.
async fn ancestors(client: &Client, mut ino: Ino) -> Result<BTreeSet<Ino>> {
    let mut found = BTreeSet::new();
    while found.insert(ino) && ino != Ino::ROOT {
        let inode = records::read::<Inode>(client, &keys::inode(ino)).await?;
        ino = inode.and_then(|inode| inode.parent).unwrap_or(ino);
    }
    Ok(found)
}
