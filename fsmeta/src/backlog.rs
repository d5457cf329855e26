//! The space that this mount has yet to give back.
//!
//! Whoever frees something lists it here, and knows nothing of how [`crate::reclaim`] works it off.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bizur::{Bucket, Client, Committed, Key, Transaction, Version};
use parking_lot::Mutex;

use crate::layout::{Blob, Inode};
use crate::records::Seen;
use crate::retry::InDoubt;
use crate::{Ino, Result};

/// What does not fit is left to a sweep.
const MAX_ORPHANS: usize = 1 << 19;
const MAX_CHORES: usize = 1 << 16;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chore {
    /// Delete the blobs in this garbage record, and then the record.
    Garbage(Key),
    /// A snapshot that this held record names is gone.
    Held(Key),
    /// Delete what is left of a removed inode.
    Destroy(Ino),
    /// Finish a truncation.
    Trim(Ino),
    /// This mount wrote these blobs for a commit that did not happen, or may not have.
    Strays(Ino, Vec<Blob>),
}

/// An inode without a name, as this mount last saw it.
#[derive(Clone, Copy, PartialEq)]
pub struct Orphan {
    pub version: Version,
    pub noted_at: Duration,
}

/// Bounded lists in memory. Each item is also a stored fact, or is found by a listing of blobs.
pub struct ReclaimBacklog {
    client: Client,
    /// Long enough for a commit that is still in flight to have landed.
    sweep_delay: Duration,
    orphans: Mutex<BTreeMap<(Bucket, Ino), Orphan>>,
    chores: Mutex<BTreeSet<Chore>>,
    /// When to sweep for work that this mount may have made but does not have in its lists.
    sweep_at: Mutex<Option<Duration>>,
}

impl ReclaimBacklog {
    pub fn new(client: Client, sweep_delay: Duration) -> Self {
        let (orphans, chores, sweep_at) = Default::default();
        Self { client, sweep_delay, orphans, chores, sweep_at }
    }

    /// Commits a transaction which, if `leaves_work`, the caller is to follow up. When the outcome
    /// stays unknown the caller cannot, so a sweep looks later.
    pub async fn commit_leaving_work(
        &self,
        transaction: Transaction,
        leaves_work: bool,
    ) -> std::result::Result<Committed, bizur::Error> {
        let in_doubt = InDoubt::new(|| {
            if leaves_work {
                self.request_sweep();
            }
        });
        let outcome = self.client.commit(transaction).await;
        if !matches!(outcome, Err(bizur::Error::Unknown)) {
            in_doubt.dismiss();
        }
        outcome
    }

    /// Commits a transaction that leaves `orphan`, if any, without a name. If it `is_counted`, it
    /// may also leave usage pending.
    pub async fn commit_orphaning(
        &self,
        transaction: Transaction,
        orphan: Option<Ino>,
        is_counted: bool,
    ) -> Result<()> {
        let committed =
            self.commit_leaving_work(transaction, orphan.is_some() || is_counted).await?;
        if let Some(ino) = orphan {
            match committed.version(ino.bucket()) {
                Some(version) => self.note_orphan(ino, version),
                None => self.request_sweep(),
            }
        }
        Ok(())
    }

    pub fn add_chore(&self, chore: Chore) {
        let mut chores = self.chores.lock();
        if chores.len() < MAX_CHORES {
            chores.insert(chore);
        } else {
            // Strays stay unsettled, and go when this registration does.
            self.request_sweep();
        }
    }

    pub fn take_chores(&self) -> BTreeSet<Chore> {
        std::mem::take(&mut *self.chores.lock())
    }

    /// Lists whatever a marked inode needs done.
    pub fn note_marked(&self, ino: Ino, inode: Result<Option<Seen<Inode>>>) {
        match inode {
            Ok(None) => self.add_chore(Chore::Destroy(ino)),
            Ok(Some(inode)) if inode.links == 0 => self.note_orphan(ino, inode.version),
            Ok(Some(inode)) if inode.trimming => self.add_chore(Chore::Trim(ino)),
            Ok(Some(_)) => {}
            Err(error) => tracing::warn!(ino = ino.0, %error, "cannot reclaim"),
        }
    }

    fn note_orphan(&self, ino: Ino, version: Version) {
        let (key, noted_at) = ((ino.bucket(), ino), self.client.runtime().now());
        let mut orphans = self.orphans.lock();
        if orphans.get(&key).is_some_and(|known| known.version == version) {
            return;
        }
        if orphans.len() < MAX_ORPHANS || orphans.contains_key(&key) {
            orphans.insert(key, Orphan { version, noted_at });
        } else {
            self.request_sweep();
        }
    }

    /// Those of one bucket stand together.
    pub fn orphans_that(&self, are_wanted: impl Fn(&Orphan) -> bool) -> Vec<(Ino, Orphan)> {
        let orphans = self.orphans.lock();
        let wanted = orphans.iter().filter(|(_, orphan)| are_wanted(orphan));
        wanted.map(|(&(_, ino), &orphan)| (ino, orphan)).collect()
    }

    /// Unless it has been noted anew.
    pub fn forget_orphan(&self, ino: Ino, orphan: Orphan) {
        let key: (Bucket, Ino) = (ino.bucket(), ino);
        let mut orphans = self.orphans.lock();
        if orphans.get(&key) == Some(&orphan) {
            orphans.remove(&key);
        }
    }

    pub fn has_orphans(&self) -> bool {
        !self.orphans.lock().is_empty()
    }

    pub fn request_sweep(&self) {
        *self.sweep_at.lock() = Some(self.client.runtime().now() + self.sweep_delay);
    }

    /// Whether a requested sweep is due. The caller then owes it.
    pub fn take_due_sweep(&self, now: Duration) -> bool {
        self.sweep_at.lock().take_if(|at| *at <= now).is_some()
    }

    pub fn is_empty(&self) -> bool {
        !self.has_orphans() && self.chores.lock().is_empty() && self.sweep_at.lock().is_none()
    }
}
