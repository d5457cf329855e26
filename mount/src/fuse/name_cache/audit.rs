//! Finds the loans that have gone wrong, and says what the kernel must do about them.

use std::sync::Arc;
use std::time::Instant;

use fsmeta::{Ino, Stamp};

use super::own_changes::Unsettled;
use super::{DirectoryLoans, NameBytes, NameCache, NameLoans};
use crate::timers::{LOAN_SLACK, LOANS_RUN_OUT, RETENTION, WAKING};

/// A state of a directory. Under one tenure only we have changed it, and under one stamp nobody.
#[derive(Clone, Copy, Default)]
pub struct Edition {
    pub tenure: Option<u64>,
    pub stamp: Option<Stamp>,
}

impl Edition {
    fn follows(self, earlier: Edition) -> bool {
        (self.tenure.is_some() && self.tenure == earlier.tenure)
            || (self.stamp.is_some() && self.stamp == earlier.stamp)
    }
}

/// Loans to be compared with the truth.
pub struct Audit {
    pub loans: Vec<(NameBytes, Option<Ino>)>,
    edition: Edition,
    revision: u64,
}

/// A repair that a gate has to wait for.
pub struct DueRepair {
    pub since: Instant,
    /// If all that is left is for the kernel to take in our reply to a change: when the loans of the
    /// old names run out.
    pub answered: Option<Instant>,
    /// Lets one repair run at a time.
    pub turn: Arc<tokio::sync::Mutex<()>>,
}

impl DueRepair {
    /// When to let an asker pass without the repair, whose lock it may be holding itself.
    pub(super) fn end_of_wait(&self, only_looks: Option<bool>) -> Instant {
        match (only_looks, self.answered) {
            // It holds no lock, but a starved thread may, and be about to install a wrong name.
            (Some(true), _) => self.since + RETENTION,
            // If it holds the lock, our change has settled. If not, it is about to wait for it.
            (Some(false), Some(lent_until)) => (self.since + WAKING).min(lent_until + LOAN_SLACK),
            (None, Some(lent_until)) => (self.since + WAKING).max(lent_until + LOAN_SLACK),
            (_, None) => self.since + LOANS_RUN_OUT,
        }
    }
}

/// What the kernel has to do. Each of these waits for the directory's lock.
#[derive(Default)]
pub struct NameRepair {
    pub wrong: Vec<(NameBytes, Option<Ino>)>,
    pub missed: Vec<Ino>,
    unsettled: Option<Unsettled>,
}

impl NameRepair {
    /// Invalidating a name waits for the lock anyway.
    pub fn needs_only_the_lock(&self) -> bool {
        self.wrong.is_empty() && (self.unsettled.is_some() || !self.missed.is_empty())
    }
}

impl DirectoryLoans {
    fn with_targets<'a>(
        &self,
        names: impl Iterator<Item = &'a NameBytes>,
    ) -> Vec<(NameBytes, Option<Ino>)> {
        names.filter_map(|name| Some((name.clone(), self.loans.get(name)?.target))).collect()
    }

    fn needs_repair(&self) -> bool {
        self.unsettled.is_some() || !self.wrong.is_empty() || !self.missed.is_empty()
    }

    fn note_repairs(&mut self) {
        self.closed_at = self.closed_at.filter(|_| self.needs_repair());
    }
}

impl NameCache {
    /// Whether the kernel may keep this directory's attributes, and so use its names unasked.
    pub fn is_open(&self, node: u64, edition: Edition) -> bool {
        self.0.lock().directories.get(&node).is_none_or(|directory| {
            !directory.needs_repair()
                && directory.doubtful.is_empty()
                && (directory.loans.is_empty() || edition.follows(directory.audited))
        })
    }

    /// `None` if no loan is in question. `edition` must have been read before this call.
    pub(super) fn begin_audit(&self, node: u64, edition: Edition) -> Option<Audit> {
        let mut table = self.0.lock();
        let directory = table.directories.get_mut(&node)?;
        let loans = match edition.follows(directory.audited) {
            true => directory.with_targets(directory.doubtful.iter()),
            false => directory.with_targets(directory.loans.keys()),
        };
        if loans.is_empty() {
            directory.audited = edition;
            return None;
        }
        Some(Audit { loans, edition, revision: directory.revision })
    }

    /// False if a change of our own came between, so that `truth` proves nothing.
    pub(super) fn end_audit(&self, node: u64, audit: Audit, truth: &[Option<Ino>]) -> bool {
        let mut table = self.0.lock();
        let Some(directory) = table.directories.get_mut(&node) else { return true };
        if directory.revision != audit.revision {
            return false;
        }
        for ((name, lent), truth) in audit.loans.iter().zip(truth) {
            if lent != truth && directory.loans.get(name).is_some_and(|it| it.target == *lent) {
                directory.condemn(name, Instant::now());
            }
        }
        // A change whose caller has died is still to be seen.
        if directory.changers.is_empty() {
            directory.doubtful.clear();
        }
        directory.audited = audit.edition;
        true
    }

    pub(super) fn due_repair(&self, node: u64, asker: u32) -> Option<DueRepair> {
        let mut table = self.0.lock();
        let directory = table.directories.get_mut(&node)?;
        // A thread that asks again has taken in the reply to its change.
        directory.unsettled.take_if(|it| it.thread == asker && asker != 0);
        directory.note_repairs();
        let is_answered = directory.changers.is_empty()
            && directory.wrong.is_empty()
            && directory.missed.is_empty();
        let answered = directory.unsettled.filter(|_| is_answered).map(|it| it.lent_until);
        Some(DueRepair { since: directory.closed_at?, answered, turn: directory.repair.clone() })
    }

    pub(super) fn begin_repair(&self, node: u64) -> NameRepair {
        let table = self.0.lock();
        table.directories.get(&node).map_or_else(NameRepair::default, |directory| {
            let wrong = directory.with_targets(directory.wrong.iter());
            NameRepair { wrong, missed: directory.missed.clone(), unsettled: directory.unsettled }
        })
    }

    pub(super) fn end_repair(&self, node: u64, repair: NameRepair) {
        let NameLoans { directories, counts } = &mut *self.0.lock();
        let Some(directory) = directories.get_mut(&node) else { return };
        for (name, target) in &repair.wrong {
            let is_unchanged = directory.loans.get(name).is_some_and(|it| it.target == *target);
            if is_unchanged && directory.wrong.contains(name) {
                directory.take(counts, name);
            }
        }
        directory.missed.drain(..repair.missed.len().min(directory.missed.len()));
        directory.unsettled.take_if(|it| Some(*it) == repair.unsettled);
        directory.closed_at = directory.needs_repair().then(Instant::now);
    }
}
