//! Hands inodes to the kernel under their names, and takes note when it forgets them.

use std::sync::Arc;
use std::time::Duration;

use fsmeta::{Attr, Ino, Kind};

use super::directories::Directories;
use super::failures::FailureLog;
use super::inodes::HeldInodes;
use super::kernel::Notifications;
use super::options::Timeouts;
use super::requested_name::RequestedName;
use super::shared_memory::SharedMemory;

pub struct TimedAttr {
    pub attr: Attr,
    pub timeout: Duration,
}

impl TimedAttr {
    /// For replies that the kernel installs even if an invalidation has overtaken them.
    pub fn unleased(attr: Attr, allowed: Timeouts) -> Self {
        Self { attr, timeout: allowed.attributes }
    }
}

/// A name's inode, and for how long the kernel may keep the two.
pub struct Dentry {
    pub attributes: TimedAttr,
    /// For the name.
    pub timeout: Duration,
}

/// Tells each table that follows the kernel's cache what enters and leaves it.
pub struct Dentries {
    timeouts: Timeouts,
    kernel: Notifications,
    inodes: Arc<HeldInodes>,
    directories: Arc<Directories>,
    shared_memory: Arc<SharedMemory>,
    failure_log: Arc<FailureLog>,
}

impl Dentries {
    pub fn new(
        timeouts: Timeouts,
        kernel: Notifications,
        inodes: Arc<HeldInodes>,
        directories: Arc<Directories>,
        shared_memory: Arc<SharedMemory>,
        failure_log: Arc<FailureLog>,
    ) -> Self {
        Self { timeouts, kernel, inodes, directories, shared_memory, failure_log }
    }

    pub fn forget(&self, node: u64, lookups: u64) {
        self.inodes.forget(Ino(node));
        self.shared_memory.forget(Ino(node), lookups);
        self.directories.forget(node, lookups);
    }

    /// The reply to a request that made a name.
    pub fn of_new_name(&self, attr: Attr, name: &RequestedName) -> Dentry {
        self.inodes.hand_over(attr.ino);
        self.hand_over(attr, name)
    }

    pub fn hand_over(&self, attr: Attr, name: &RequestedName) -> Dentry {
        self.shared_memory.hand_over(attr.ino, &name.bytes);
        let mut attributes = TimedAttr::unleased(attr, self.timeouts);
        if attr.kind == Kind::Directory {
            let node = Ino(self.directories.hand_over(attr.ino, name.place));
            if node != attr.ino {
                // `fuser` sends one number as node id and inode number, so `stat` must ask again.
                attributes =
                    TimedAttr { attr: Attr { ino: node, ..attr }, timeout: Duration::ZERO };
                self.inodes.forget(attr.ino);
                self.kernel.invalidate_attributes(attr.ino);
            }
        }
        self.failure_log.paths.note(attributes.attr.ino.0, name.subject());
        Dentry { attributes, timeout: self.timeouts.entry }
    }
}
