//! The inodes that this mount has open, and the handles on them.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bizur::Version;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::Notify;

use crate::contents::{Buffer, Losses, ReadAhead, Unreported};
use crate::layout::MountId;
use crate::locks::HeldLocks;
use crate::{Attr, Error, Filesystem, Handle, Ino, Result, records};

type FilesByIno = Mutex<FxHashMap<Ino, Weak<OpenFile>>>;

#[derive(Default)]
pub struct OpenFiles {
    files: Arc<FilesByIno>,
    handles: Mutex<FxHashMap<Handle, Arc<OpenHandle>>>,
    last_handle: AtomicU64,
    unreported: Unreported,
}

/// While one exists, the inode counts as open here and is not reclaimed.
pub struct OpenFile {
    pub ino: Ino,
    /// Held across each commit of contents or locks, which so happen in order.
    pub turn: Arc<tokio::sync::Mutex<()>>,
    pub state: Mutex<FileState>,
    pub unlocked: Notify,
    table: Weak<FilesByIno>,
}

pub struct FileState {
    /// Writes that no commit has taken yet.
    pub filling: Option<Buffer>,
    /// Older writes, on their way to the cluster.
    pub committing: Option<Arc<Buffer>>,
    pub losses: Losses,
    pub locks: HeldLocks,
    /// The registration under which they were granted.
    pub locked_as: MountId,
    /// The version that this mount's latest change gave the inode, and when that returned.
    pub own_change: Option<(Version, Duration)>,
    handles: BTreeSet<Handle>,
    /// Handles up to this one were open when a lock was lost.
    last_doomed: Option<Handle>,
}

pub struct OpenHandle {
    pub id: Handle,
    pub file: Arc<OpenFile>,
    pub read_ahead: Mutex<ReadAhead>,
    /// How many of the file's losses are no news to it.
    known_losses: AtomicU64,
}

impl Filesystem {
    /// Opens an inode. It then outlives its last name, on any mount, until it is released.
    pub async fn open(&self, ino: Ino) -> Result<(Attr, Handle)> {
        // Whoever unlinks it after the read below will see it in this mount's open set.
        let file = self.mount.files.pin(ino);
        let mut attr = self.getattr(ino).await?.attr;
        if attr.nlink == 0 {
            // A reclaimer may already have heard that nobody has it open. Make it ask again.
            records::touch(self.client(), ino).await?;
            attr = self.getattr(ino).await?.attr;
        }
        Ok((attr, self.mount.files.add_handle(file)))
    }

    /// Flushes and closes a handle, which is gone even after an error. With an inode's last handle
    /// go this mount's locks on it.
    pub async fn release(&self, handle: Handle) -> Result<()> {
        let handle = self.mount.files.remove_handle(handle)?;
        let flushed = self.mount.flush_closing(&handle).await;
        let unlocked = self.mount.unlock_if_closed(&handle.file).await;
        flushed.and(unlocked)
    }
}

impl OpenFiles {
    pub fn pin(&self, ino: Ino) -> Arc<OpenFile> {
        let mut files = self.files.lock();
        let slot = files.entry(ino).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let file = Arc::new(OpenFile {
                ino,
                turn: Arc::default(),
                state: Mutex::new(FileState::new(Losses::new(ino, self.unreported.clone()))),
                unlocked: Notify::new(),
                table: Arc::downgrade(&self.files),
            });
            *slot = Arc::downgrade(&file);
            file
        })
    }

    pub fn get(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.files.lock().get(&ino)?.upgrade()
    }

    pub fn get_dirty(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.get(ino).filter(|file| file.state.lock().is_dirty())
    }

    pub fn all(&self) -> Vec<Arc<OpenFile>> {
        self.files.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub fn inos(&self) -> Vec<Ino> {
        self.files.lock().keys().copied().collect()
    }

    pub fn add_handle(&self, file: Arc<OpenFile>) -> Handle {
        let mut state = file.state.lock();
        let id = Handle(self.last_handle.fetch_add(1, Ordering::Relaxed) + 1);
        state.handles.insert(id);
        let known_losses = AtomicU64::new(state.losses.count());
        drop(state);
        let handle = OpenHandle { id, file, read_ahead: Mutex::default(), known_losses };
        self.handles.lock().insert(id, Arc::new(handle));
        id
    }

    pub fn handle(&self, id: Handle) -> Result<Arc<OpenHandle>> {
        self.handles.lock().get(&id).cloned().ok_or(Error::BadHandle)
    }

    fn remove_handle(&self, id: Handle) -> Result<Arc<OpenHandle>> {
        let handle = self.handles.lock().remove(&id).ok_or(Error::BadHandle)?;
        handle.file.state.lock().handles.remove(&id);
        Ok(handle)
    }

    /// Forgets every handle, and returns the files that were open.
    pub fn close_all(&self) -> Vec<Arc<OpenFile>> {
        let files = self.all();
        self.handles.lock().clear();
        files
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let Some(table) = self.table.upgrade() else { return };
        let mut files = table.lock();
        // The inode may have been opened again since the last reference went.
        if files.get(&self.ino).is_some_and(|file| file.strong_count() == 0) {
            files.remove(&self.ino);
        }
    }
}

impl FileState {
    fn new(losses: Losses) -> Self {
        Self {
            filling: None,
            committing: None,
            losses,
            locks: HeldLocks::default(),
            locked_as: 0,
            own_change: None,
            handles: BTreeSet::new(),
            last_doomed: None,
        }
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

    pub fn is_closed(&self) -> bool {
        self.handles.is_empty()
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

impl OpenHandle {
    /// Fails if writes to the file were lost since this handle was opened or last flushed.
    pub fn require_no_loss(&self) -> Result<()> {
        let state = self.file.state.lock();
        state.require_no_lost_lock(Some(self.id))?;
        state.losses.require_none_since(self.known_losses.load(Ordering::Relaxed))
    }

    /// Reports the same, or a loss that no handle has reported this way, and only once.
    pub fn take_loss(&self) -> Result<()> {
        let state = self.file.state.lock();
        let unreported = state.losses.take_unreported();
        let known = self.known_losses.swap(state.losses.count(), Ordering::Relaxed);
        state.require_no_lost_lock(Some(self.id))?;
        state.losses.require_none_since(known)?;
        unreported.map_or(Ok(()), Err)
    }
}
