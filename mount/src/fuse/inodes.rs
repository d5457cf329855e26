//! The inodes that the kernel holds, and the age of their pages.

use fsmeta::{Attr, Ino, Timestamp};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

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
