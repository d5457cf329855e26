//! The inodes that the kernel holds, and the timeouts that replies about them may carry.

use std::time::{Duration, Instant};

use fsmeta::{Attr, Ino, Result, Stat, Timestamp};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Mount;
use super::reply::{Attributes, Entry};

/// The kernel may hold millions. Not knowing of one costs a request, never correctness.
const REMEMBERED_INODES: usize = 200_000;

/// Some of the inodes in the kernel's cache. With each, if known: a change time such that none of
/// its cached pages is older.
#[derive(Default)]
pub struct HeldInodes(Mutex<FxHashMap<Ino, Option<Timestamp>>>);

impl HeldInodes {
    /// Returns whether the kernel held it already.
    pub fn hand_over(&self, ino: Ino) -> bool {
        let mut held = self.0.lock();
        if held.contains_key(&ino) {
            return true;
        }
        if held.len() == REMEMBERED_INODES {
            held.clear();
        }
        held.insert(ino, None);
        false
    }

    pub fn forget(&self, ino: Ino) {
        self.0.lock().remove(&ino);
    }

    pub fn set_pages_date(&self, ino: Ino, ctime: Option<Timestamp>) {
        self.0.lock().entry(ino).and_modify(|date| *date = ctime);
    }

    pub fn pages_are_current(&self, attr: &Attr) -> bool {
        self.0.lock().get(&attr.ino) == Some(&Some(attr.ctime))
    }
}

impl Mount {
    pub async fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Entry> {
        let asked = Instant::now();
        let stat = self.filesystem.lookup(parent, name).await?;
        // An invalidation misses an inode that the kernel has yet to create from this reply.
        let attributes = match self.inodes.hand_over(stat.attr.ino) {
            true => self.leased(stat, asked),
            false => self.unleased(stat.attr),
        };
        Ok(Entry { attributes, timeout: self.timeouts.entry })
    }

    pub async fn getattr(&self, ino: Ino) -> Result<Attributes> {
        let asked = Instant::now();
        Ok(self.leased(self.filesystem.getattr(ino).await?, asked))
    }

    /// The reply to a request that made a name.
    pub fn new_entry(&self, attr: Attr) -> Entry {
        self.inodes.hand_over(attr.ino);
        Entry { attributes: self.unleased(attr), timeout: self.timeouts.entry }
    }

    /// For replies that the kernel installs even if an invalidation has overtaken them.
    pub fn unleased(&self, attr: Attr) -> Attributes {
        Attributes { attr, timeout: self.timeouts.attributes }
    }

    fn leased(&self, Stat { attr, fresh_for }: Stat, asked: Instant) -> Attributes {
        if self.timeouts.attributes > Duration::ZERO {
            return self.unleased(attr);
        }
        let timeout = self.attributes.lend(attr.ino, asked, fresh_for, Instant::now());
        Attributes { attr, timeout }
    }
}
