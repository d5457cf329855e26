//! All locks of the filesystem, for operators.

use std::collections::BTreeMap;

use bizur::Client;
use futures_util::TryStreamExt;

use super::mounts::{MountInfo, mounts};
use super::paths::paths_of;
use crate::layout::{LockTable, Value, Waiter, keys};
use crate::{Ino, Lock, Result};

/// A lock that is held or waited for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockReport {
    /// The file.
    pub ino: Ino,
    /// One of its paths from the root, unless it has none.
    pub path: Option<Vec<u8>>,
    /// Where the process runs.
    pub mount: MountInfo,
    /// Its `pid` is that on the mount's host.
    pub lock: Lock,
    /// It is not held yet.
    pub is_waiting: bool,
}

/// The locks of all live mounts, by file: its holders, and then its waiters in their order.
pub async fn lock_reports(client: &Client) -> Result<Vec<LockReport>> {
    let mut entries: Vec<_> = client.entries(&[keys::LOCKS]).try_collect().await?;
    entries.sort_by_key(|entry| entry.record.version);
    let live = BTreeMap::from_iter(mounts(client).await?.into_iter().map(|it| (it.id, it)));
    let mut reports = Vec::new();
    for entry in entries {
        let ino = keys::ino_of(&entry.key)?;
        let mut report = |mount, lock, is_waiting| {
            let mount = live.get(&mount).cloned();
            reports.extend(mount.map(|mount| LockReport {
                ino,
                path: None,
                mount,
                lock,
                is_waiting,
            }));
        };
        if entry.key == keys::locks(ino) {
            for (holder, locks) in LockTable::decode(&entry.record.value)?.0 {
                locks.iter().for_each(|lock| report(holder, lock, false));
            }
        } else {
            let Waiter { mount, wanted } = Waiter::decode(&entry.record.value)?;
            report(mount, wanted, true);
        }
    }
    let paths = paths_of(client, reports.iter().map(|report| report.ino).collect()).await?;
    reports.iter_mut().for_each(|report| report.path = paths.get(&report.ino).cloned());
    reports.sort_by_cached_key(|report| (report.path.clone(), report.ino, report.is_waiting));
    Ok(reports)
}
