//! The inodes that the kernel holds, and the age of their pages.

use fsmeta::{Attr, Ino, Timestamp};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// The kernel may hold millions. Not knowing of one costs a request, never correctness.
const REMEMBERED_INODES: usize = 200_000;

/// Some of the inodes in the kernel's cache.
#[derive(Default)]
pub struct HeldInodes(Mutex<PageAges>);

#[derive(Default)]
struct PageAges {
    held: FxHashMap<Ino, PageAge>,
    now: PageEpoch,
}

/// Orders writes and looks at a file.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct PageEpoch(u64);

struct PageAge {
    /// A change time such that none of them is older.
    date: Option<Timestamp>,
    /// Until then they may have taken in writes that never reach the cluster.
    written_at: PageEpoch,
}

impl PageAges {
    fn undated(&mut self) -> PageAge {
        self.now.0 += 1;
        PageAge { date: None, written_at: self.now }
    }
}

impl HeldInodes {
    /// Returns whether the kernel held it already.
    pub fn hand_over(&self, ino: Ino) -> bool {
        let mut table = self.0.lock();
        if table.held.contains_key(&ino) {
            return true;
        }
        if table.held.len() == REMEMBERED_INODES {
            table.held.clear();
        }
        let pages = table.undated();
        table.held.insert(ino, pages);
        false
    }

    pub fn forget(&self, ino: Ino) {
        self.0.lock().held.remove(&ino);
    }

    pub fn now(&self) -> PageEpoch {
        self.0.lock().now
    }

    /// Call it after the write, whether or not that succeeded.
    pub fn note_write(&self, ino: Ino) {
        let mut table = self.0.lock();
        let undated = table.undated();
        table.held.entry(ino).and_modify(|pages| *pages = undated);
    }

    /// The file had this change time after `since`, and the kernel has no pages from before that.
    pub fn date_pages(&self, ino: Ino, ctime: Timestamp, since: PageEpoch) {
        let mut table = self.0.lock();
        if let Some(pages) = table.held.get_mut(&ino).filter(|pages| pages.written_at <= since) {
            pages.date = pages.date.max(Some(ctime));
        }
    }

    pub fn pages_are_current(&self, attr: &Attr) -> bool {
        self.0.lock().held.get(&attr.ino).is_some_and(|pages| pages.date == Some(attr.ctime))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_voids_every_look_that_began_before_it() {
        let (inodes, ino, ctime) =
            (HeldInodes::default(), Ino(2), Timestamp { seconds: 1, nanos: 0 });
        let date = || inodes.0.lock().held[&ino].date;
        inodes.hand_over(ino);
        let before = inodes.now();
        inodes.date_pages(ino, ctime, before);
        assert_eq!(date(), Some(ctime));

        inodes.note_write(ino);
        inodes.date_pages(ino, ctime, before);
        assert_eq!(date(), None);
        inodes.forget(ino);
        inodes.hand_over(ino);
        inodes.date_pages(ino, ctime, before);
        assert_eq!(date(), None);
        inodes.date_pages(ino, ctime, inodes.now());
        assert_eq!(date(), Some(ctime));
    }
}
