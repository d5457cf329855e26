//! What this mount holds of one open file: uncommitted writes, and the locks that they rest on.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bizur::Version;

use super::buffer::{Buffer, Buffered, Placement};
use super::held_locks::HeldLocks;
use super::losses::Losses;
use crate::layout::{Inode, MountId};
use crate::{Error, Handle, Ino, Result};

/// Under one mutex, so that no write can slip in between the loss of a lock and that of the buffers.
pub struct FileState {
    /// Writes that no commit has taken yet.
    filling: Option<Buffer>,
    /// Older writes, on their way to the cluster.
    committing: Option<Arc<Buffer>>,
    losses: Losses,
    locks: HeldLocks,
    /// The registration under which they were granted.
    locked_as: MountId,
    /// The version that this mount's latest change gave the inode, and when that returned.
    own_change: Option<(Version, Duration)>,
    /// `None` outside quotas.
    counted: Option<CountedFile>,
    handles: BTreeSet<Handle>,
    /// Handles up to this one were open when a lock was lost.
    last_doomed: Option<Handle>,
}

/// A file under a quota, as this mount last saw it stored.
struct CountedFile {
    project: Ino,
    size: u64,
    data_bytes: u64,
    has_name: bool,
}

/// The most that a write adds to a project.
pub struct Growth {
    pub project: Ino,
    pub bytes: u64,
    /// What a file without a name holds already. No counter has that.
    pub uncounted_bytes: u64,
}

impl FileState {
    pub(super) fn new(losses: Losses) -> Self {
        Self {
            filling: None,
            committing: None,
            losses,
            locks: HeldLocks::default(),
            locked_as: 0,
            own_change: None,
            counted: None,
            handles: BTreeSet::new(),
            last_doomed: None,
        }
    }

    pub(super) fn add_handle(&mut self, handle: Handle) {
        self.handles.insert(handle);
    }

    pub(super) fn remove_handle(&mut self, handle: Handle) {
        self.handles.remove(&handle);
    }

    pub fn is_closed(&self) -> bool {
        self.handles.is_empty()
    }

    pub fn filling(&self) -> Option<&Buffer> {
        self.filling.as_ref()
    }

    pub fn filling_mut(&mut self) -> Option<&mut Buffer> {
        self.filling.as_mut()
    }

    /// Only while none is filling.
    pub fn start_filling(&mut self, buffer: Buffer) {
        self.filling = Some(buffer);
    }

    /// Closes the filling buffer to new writes, unless an older one has yet to be committed.
    pub fn seal(&mut self) {
        if self.committing.is_none() {
            self.committing = self.filling.take().map(Arc::new);
        }
    }

    pub fn sealed(&self) -> Option<&Arc<Buffer>> {
        self.committing.as_ref()
    }

    /// Drops the sealed buffer after its commit, which required the locks of `lock_holder`.
    pub fn end_commit(&mut self, failure: Option<&Error>, lock_holder: Option<MountId>) {
        match (failure, lock_holder) {
            (None, _) => {}
            (Some(Error::LockLost), Some(holder)) => self.lose_locks_of(holder),
            (Some(error), _) => self.losses.record(error.clone()),
        }
        self.committing = None;
    }

    /// Uncommitted writes, oldest first.
    pub fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        self.committing.as_deref().into_iter().chain(&self.filling)
    }

    /// Those whose offsets are known.
    pub fn placed_buffers(&self) -> impl Iterator<Item = &Buffer> {
        self.buffers().filter(|buffer| !buffer.is_gathered)
    }

    pub fn is_dirty(&self) -> bool {
        self.buffers().next().is_some()
    }

    pub(super) fn buffered(&self) -> Buffered {
        Buffered::of(self.placed_buffers())
    }

    pub fn note_stored(&mut self, inode: &Inode) {
        let &Inode { size, data_bytes, links, .. } = inode;
        let counted = |project| CountedFile { project, size, data_bytes, has_name: links > 0 };
        self.counted = inode.project().map(counted);
    }

    /// `None` outside quotas.
    pub fn growth(&self, placement: Placement, len: u64) -> Option<Growth> {
        let &CountedFile { project, size, data_bytes, has_name } = self.counted.as_ref()?;
        let end = self.placed_buffers().map(|buffer| buffer.data.span().end).fold(size, u64::max);
        let filled =
            self.buffers().map(Buffer::claimed_bytes).fold(data_bytes, u64::saturating_add);
        let within = match placement {
            Placement::At(offset) => end.saturating_sub(offset).min(len),
            Placement::AtEnd => 0,
        };
        let bytes = len - within + within.min(end.saturating_sub(filled));
        Some(Growth { project, bytes, uncounted_bytes: if has_name { 0 } else { data_bytes } })
    }

    pub fn losses(&self) -> &Losses {
        &self.losses
    }

    pub fn own_change(&self) -> Option<(Version, Duration)> {
        self.own_change
    }

    pub fn note_own_change(&mut self, version: Version, now: Duration) {
        self.own_change = Some((version, now));
    }

    pub fn locks(&self) -> &HeldLocks {
        &self.locks
    }

    /// All that the lock record shows for `holder` after a grant.
    pub fn note_granted(&mut self, locks: HeldLocks, holder: MountId) {
        (self.locks, self.locked_as) = (locks, holder);
    }

    /// Gives up all other locks.
    pub fn keep_locks(&mut self, kept: HeldLocks) {
        self.locks = kept;
    }

    /// The registration whose locks a commit of contents must find still in place.
    pub fn lock_holder(&self) -> Option<MountId> {
        (!self.locks.all.is_empty()).then_some(self.locked_as)
    }

    /// Fails if a lock was lost while the handle was open. Without a handle, any open one counts.
    pub fn require_no_lost_lock(&self, handle: Option<Handle>) -> Result<()> {
        match (handle.or(self.handles.first().copied()), self.last_doomed) {
            (Some(handle), Some(doomed)) if handle <= doomed => Err(Error::LockLost),
            _ => Ok(()),
        }
    }

    /// If the locks were granted to `holder`, drops them and all that was written under them.
    pub fn lose_locks_of(&mut self, holder: MountId) {
        if self.lock_holder() == Some(holder) {
            if self.is_dirty() {
                self.losses.leave_for_next_flush(Error::LockLost);
            }
            self.locks = HeldLocks::default();
            self.filling = None;
            self.committing = None;
            self.last_doomed = self.handles.last().copied().max(self.last_doomed);
        }
    }
}
