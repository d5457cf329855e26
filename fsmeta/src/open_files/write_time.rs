//! The modification time of a change of contents.
//!
//! A kernel drops its pages of a file when that time moves, and only then. So it must move with
//! every change, also with another mount's that commits beneath our buffered writes.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::layout::Inode;
use crate::{Attr, Timestamp};

/// Clones share one time, so that what `stat` has shown is what gets committed.
#[derive(Clone)]
pub struct WriteTime(Arc<Mutex<SharedTime>>);

struct SharedTime {
    time: Timestamp,
    /// The change time of the newest stored inode that `time` was laid over.
    base: Option<Timestamp>,
}

impl WriteTime {
    pub fn new(now: Timestamp) -> Self {
        Self(Arc::new(Mutex::new(SharedTime { time: now, base: None })))
    }

    pub fn note_write(&self, now: Timestamp) {
        let time = &mut self.0.lock().time;
        *time = time.advanced_to(now);
    }

    /// Sets the times of stored attributes while the writes are buffered.
    pub fn show_in(&self, attr: &mut Attr) {
        let (stored, time) = self.0.lock().lay_over(attr.mtime, attr.ctime);
        // Otherwise their commit has landed, though it has not returned yet.
        if stored != time {
            attr.mtime = stored.max(time);
            attr.ctime = attr.ctime.advanced_to(attr.mtime);
        }
    }

    /// The inode with the times that a commit gives it.
    pub fn stamp(&self, inode: Inode) -> Inode {
        let (stored, time) = self.0.lock().lay_over(inode.mtime, inode.ctime);
        let mtime = stored.advanced_to(time);
        Inode { mtime, ..inode.changed_at(mtime) }
    }

    /// The commit of this mount's `earlier` writes is no reason to move.
    pub fn follow(&self, earlier: &WriteTime, committed: &Inode) {
        let built_on = earlier.0.lock().base;
        let base = &mut self.0.lock().base;
        if *base == built_on {
            *base = Some(committed.ctime);
        }
    }
}

impl SharedTime {
    /// Returns the time of the last stored write, and that of ours.
    fn lay_over(&mut self, mtime: Timestamp, ctime: Timestamp) -> (Timestamp, Timestamp) {
        // Only a program can have set the one ahead of the other, and a write undoes that.
        let stored = mtime.min(ctime);
        if self.base.is_some_and(|base| base < ctime) && stored < self.time {
            self.time = self.time.advanced_to(self.time);
        }
        self.base = self.base.max(Some(ctime));
        (stored, self.time)
    }
}
