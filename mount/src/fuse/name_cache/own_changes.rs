//! Follows the kernel through this mount's own changes, of which no recall tells.

use std::time::Instant;

use super::{NameBytes, NameCache, NameLoans};
use crate::fuse::requested_name::RequestedName;
use crate::timers::RETENTION;

/// What the kernel does with a change's names when it hears of its success.
#[derive(Clone, Copy)]
pub enum LoanFate {
    /// They lose their timeouts.
    Renew,
    /// The first takes its timeout to the second.
    Move,
    Exchange,
}

pub(super) struct Changer {
    thread: u32,
    began: Instant,
    is_abandoned: bool,
}

/// A change to a lent name, which other mounts may see before our kernel has taken in its reply.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Unsettled {
    pub thread: u32,
    revision: u64,
    /// When the loans of the old names run out.
    pub lent_until: Instant,
}

/// A change under way. Nothing is lent in its directories until this is dropped.
pub struct OwnChange<'a> {
    cache: &'a NameCache,
    thread: u32,
    /// The request's names, then the same in each directory that it reached through an alias.
    places: Vec<(u64, &'a NameBytes)>,
    is_lent: bool,
}

impl NameCache {
    pub fn begin_change<'a>(&'a self, names: &[&'a RequestedName], thread: u32) -> OwnChange<'a> {
        let aliased = names.iter().filter(|name| name.place.parent != name.parent.0);
        let places = names.iter().map(|name| (name.place.parent, &name.bytes));
        let places = Vec::from_iter(places.chain(aliased.map(|it| (it.parent.0, &it.bytes))));
        let mut table = self.0.lock();
        let loans = places.iter().filter_map(|(node, name)| table.loan(*node, name));
        let lent_until = loans.map(|loan| loan.forget_at - RETENTION).max();
        for (node, name) in &places {
            let directory = table.directories.entry(*node).or_default();
            directory.changers.push(Changer { thread, began: Instant::now(), is_abandoned: false });
            if let Some(until) = lent_until {
                directory.doubt(name);
                directory.revision += 1;
                let lent_until = directory.unsettled.map_or(until, |it| it.lent_until.max(until));
                let revision = directory.revision;
                directory.unsettled = Some(Unsettled { thread, revision, lent_until });
                directory.closed_at = Some(Instant::now());
            }
        }
        OwnChange { cache: self, thread, places, is_lent: lent_until.is_some() }
    }

    /// When the change that holds the directory's lock began, if we know of one.
    pub(super) fn change_under_way(&self, node: u64) -> Option<Instant> {
        let table = self.0.lock();
        let mut changers = table.directories.get(&node)?.changers.iter();
        changers.find(|it| !it.is_abandoned).map(|it| it.began)
    }

    /// The kernel has been told that this thread's change failed, whatever becomes of it.
    pub fn abandon(&self, thread: u32) {
        let mut table = self.0.lock();
        let changers = table.directories.values_mut().flat_map(|it| &mut it.changers);
        changers.filter(|it| it.thread == thread).for_each(|it| it.is_abandoned = true);
    }
}

impl OwnChange<'_> {
    /// The gates that must be shut before the change is committed.
    pub fn gates(&self) -> impl Iterator<Item = u64> {
        self.places.iter().filter(|_| self.is_lent).map(|(node, _)| *node)
    }

    /// Call it before the reply. After a failure the loans stay, and the next audit judges them.
    pub fn succeed(self, fate: LoanFate) {
        let NameLoans { directories, counts } = &mut *self.cache.0.lock();
        let is_abandoned = |it: &Changer| it.thread == self.thread && it.is_abandoned;
        let directory = self.places.first().and_then(|(node, _)| directories.get(node));
        if !self.is_lent || directory.is_some_and(|it| it.changers.iter().any(is_abandoned)) {
            return;
        }
        let mut take = |index: usize| {
            let (node, name) = self.places.get(index)?;
            directories.get_mut(node)?.take(counts, name)
        };
        let moved = match fate {
            LoanFate::Renew => [take(0).and(None), None],
            LoanFate::Move => [take(1).and(None), take(0)],
            LoanFate::Exchange => [take(1), take(0)],
        };
        for ((node, name), loan) in self.places.iter().zip(moved) {
            if let (Some(directory), Some(loan)) = (directories.get_mut(node), loan) {
                directory.put(counts, name, loan);
            }
        }
    }
}

impl Drop for OwnChange<'_> {
    fn drop(&mut self) {
        let mut table = self.cache.0.lock();
        for (node, name) in &self.places {
            let Some(directory) = table.directories.get_mut(node) else { continue };
            if let Some(index) = directory.changers.iter().position(|it| it.thread == self.thread) {
                directory.changers.remove(index);
            }
            directory.changed_at = Some(Instant::now());
            directory.doubt(name);
            directory.revision += u64::from(self.is_lent);
            if directory.unsettled.is_some() && self.is_lent {
                directory.closed_at = directory.changed_at;
            }
        }
    }
}
