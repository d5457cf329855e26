//! Lets the kernel keep names, and knows which it may have.
//!
//! A name cannot be taken back when its lease is recalled: that needs the directory's lock, whose
//! holder may be waiting for the very change that recalls it. But the kernel checks a directory's
//! attributes before it uses any name in it, and those can be taken back at once. So the reply to
//! that `getattr` is a gate, which opens only when no wrong name is left behind it.
//!
//! This file keeps the loans, `own_changes` follows the kernel through our own changes, `audit`
//! finds the loans that have gone wrong, and `gate` has the kernel drop those.

mod audit;
mod gate;
mod own_changes;
#[cfg(test)]
mod tests;

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fsmeta::Ino;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use self::audit::Edition;
pub use self::gate::NameGates;
use self::own_changes::{Changer, Unsettled};
pub use self::own_changes::{LoanFate, OwnChange};
use crate::timers::{LONGEST_LOAN, QUIET_PER_LOAN, RETENTION, SHORTEST_LOAN};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

const MOST_LOANS: usize = 1 << 16;
/// Every change by another mount has all of them read again.
const MOST_LOANS_PER_DIRECTORY: usize = 4096;

type NameBytes = Arc<[u8]>;

#[derive(Default)]
pub struct NameCache(Mutex<NameLoans>);

#[derive(Default)]
struct NameLoans {
    /// By node id.
    directories: FxHashMap<u64, DirectoryLoans>,
    counts: LoanCounts,
}

/// The loans of each inode and of "not found", and their sum.
#[derive(Default)]
struct LoanCounts {
    by_target: FxHashMap<Option<Ino>, usize>,
    total: usize,
}

#[derive(Default)]
struct DirectoryLoans {
    loans: FxHashMap<NameBytes, NameLoan>,
    /// When all loans were last known to be right, but for the next two sets.
    audited: Edition,
    doubtful: FxHashSet<NameBytes>,
    wrong: FxHashSet<NameBytes>,
    /// Inodes whose attributes could not be taken back, since a lookup had yet to install them.
    missed: Vec<Ino>,
    changers: Vec<Changer>,
    changed_at: Option<Instant>,
    unsettled: Option<Unsettled>,
    /// Grows when anything but a lookup changes the loans, which voids an audit under way.
    revision: u64,
    /// When the latest repair fell due.
    closed_at: Option<Instant>,
    repair: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Clone, Copy)]
struct NameLoan {
    target: Option<Ino>,
    forget_at: Instant,
}

/// What a lookup found under a lease.
pub struct Finding<'a> {
    pub parent: u64,
    pub name: &'a NameBytes,
    pub target: Option<Ino>,
    /// The lease, as it was before the read.
    pub tenure: u64,
    pub asked: Instant,
    /// When another mount last changed the directory's bucket, if we were told.
    pub recalled_at: Option<Instant>,
}

impl NameCache {
    /// Records a loan, and returns for how long the kernel may have it.
    pub fn lend(&self, finding: Finding, now: Instant) -> Duration {
        let Finding { parent, name, target, tenure, asked, recalled_at } = finding;
        let NameLoans { directories, counts } = &mut *self.0.lock();
        let changed_at = directories.get(&parent).and_then(|it| it.changed_at).max(recalled_at);
        let quiet = changed_at.map_or(Duration::MAX, |at| asked.saturating_duration_since(at));
        let timeout = LONGEST_LOAN.min(quiet / QUIET_PER_LOAN);
        let is_full = counts.total >= MOST_LOANS;
        if timeout < SHORTEST_LOAN || (is_full && !directories.contains_key(&parent)) {
            return Duration::ZERO;
        }
        let directory = directories.entry(parent).or_default();
        let may_lend = match directory.loans.get(name) {
            // The reply that lent another target may still be on its way.
            Some(loan) => loan.target == target && !directory.wrong.contains(name),
            None => !is_full && directory.loans.len() < MOST_LOANS_PER_DIRECTORY,
        };
        if !may_lend || !directory.changers.is_empty() {
            return Duration::ZERO;
        }
        if directory.loans.is_empty() {
            directory.audited = Edition { tenure: Some(tenure), stamp: None };
        }
        directory.put(counts, name, NameLoan { target, forget_at: now + timeout + RETENTION });
        timeout
    }

    /// The kernel moves a directory's one dentry to wherever a lookup finds it, and an older reply
    /// may yet give that dentry a timeout. The gate has to be shut after this.
    pub fn note_move(&self, parent: u64, name: &NameBytes, moved: Ino, now: Instant) {
        let NameLoans { directories, counts } = &mut *self.0.lock();
        let target = Some(moved);
        let directory = directories.entry(parent).or_default();
        if directory.loans.get(name).is_some_and(|loan| loan.target != target) {
            directory.condemn(name, now);
        }
        directory.put(counts, name, NameLoan { target, forget_at: now + LONGEST_LOAN + RETENTION });
        directory.doubt(name);
    }

    /// Returns whether the gate has to be shut.
    pub fn note_missed(&self, parent: u64, ino: Ino, now: Instant) -> bool {
        let NameLoans { directories, counts } = &mut *self.0.lock();
        // Unless its name is lent, the next lookup brings new attributes.
        let is_lent = counts.by_target.contains_key(&Some(ino));
        let Some(directory) = directories.get_mut(&parent).filter(|_| is_lent) else {
            return false;
        };
        directory.missed.push(ino);
        directory.closed_at = Some(now);
        true
    }

    pub fn is_lent_as_missing(&self, parent: u64, name: &[u8]) -> bool {
        self.0.lock().loan(parent, name).is_some_and(|loan| loan.target.is_none())
    }

    pub fn is_lent_elsewhere(&self, ino: Ino, parent: u64, name: &[u8]) -> bool {
        let table = self.0.lock();
        let is_lent_here = || table.loan(parent, name).is_some_and(|loan| loan.target == Some(ino));
        let count = table.counts.by_target.get(&Some(ino));
        count.is_some_and(|&count| count > usize::from(is_lent_here()))
    }

    pub async fn sweep_forever(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.sweep(Instant::now());
        }
    }

    fn sweep(&self, now: Instant) {
        let NameLoans { directories, counts } = &mut *self.0.lock();
        directories.retain(|_, directory| {
            let ended = directory.loans.iter().filter(|(_, loan)| loan.forget_at <= now);
            for name in Vec::from_iter(ended.map(|(name, _)| name.clone())) {
                directory.take(counts, &name);
            }
            let is_recent = |at| now < at + LONGEST_LOAN * QUIET_PER_LOAN;
            !directory.loans.is_empty()
                || !directory.changers.is_empty()
                || directory.changed_at.is_some_and(is_recent)
                || directory.closed_at.is_some_and(|at| now < at + LONGEST_LOAN + RETENTION)
                || Arc::strong_count(&directory.repair) > 1
        });
    }
}

impl NameLoans {
    fn loan(&self, parent: u64, name: &[u8]) -> Option<&NameLoan> {
        self.directories.get(&parent)?.loans.get(name)
    }
}

impl LoanCounts {
    fn add(&mut self, loan: NameLoan) {
        *self.by_target.entry(loan.target).or_default() += 1;
        self.total += 1;
    }

    fn remove(&mut self, loan: NameLoan) {
        match self.by_target.entry(loan.target) {
            Entry::Occupied(mut count) if *count.get() > 1 => *count.get_mut() -= 1,
            Entry::Occupied(count) => _ = count.remove(),
            Entry::Vacant(_) => {}
        }
        self.total -= 1;
    }
}

impl DirectoryLoans {
    fn put(&mut self, counts: &mut LoanCounts, name: &NameBytes, mut loan: NameLoan) {
        if let Some(old) = self.loans.get(name) {
            loan.forget_at = loan.forget_at.max(old.forget_at);
            counts.remove(*old);
        }
        counts.add(loan);
        self.loans.insert(name.clone(), loan);
    }

    fn take(&mut self, counts: &mut LoanCounts, name: &[u8]) -> Option<NameLoan> {
        self.doubtful.remove(name);
        self.wrong.remove(name);
        self.loans.remove(name).inspect(|loan| counts.remove(*loan))
    }

    fn doubt(&mut self, name: &NameBytes) {
        if self.loans.contains_key(name) {
            self.doubtful.insert(name.clone());
            self.revision += 1;
        }
    }

    fn condemn(&mut self, name: &NameBytes, now: Instant) {
        if self.wrong.insert(name.clone()) {
            self.closed_at = Some(now);
        }
    }
}
