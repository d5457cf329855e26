//! The inodes that this mount has open, and the handles on them. Nothing here does I/O.

mod buffer;
mod held_locks;
mod losses;
mod read_ahead;
mod state;
mod write_time;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::Notify;

pub use self::buffer::{Appending, Buffer, Buffered, Placement};
pub use self::held_locks::HeldLocks;
use self::losses::{Losses, Unreported};
pub use self::read_ahead::{Prefetching, ReadAhead};
use self::state::FileState;
pub use self::state::Growth;
pub use self::write_time::WriteTime;
use crate::layout::MountId;
use crate::{Error, Handle, Ino, Result};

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

pub struct OpenHandle {
    pub id: Handle,
    pub file: Arc<OpenFile>,
    pub read_ahead: Mutex<ReadAhead>,
    /// How many of the file's losses are no news to it.
    known_losses: AtomicU64,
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

    fn all(&self) -> Vec<Arc<OpenFile>> {
        self.files.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub fn inos(&self) -> Vec<Ino> {
        self.files.lock().keys().copied().collect()
    }

    /// Call it before reading the inode, or a commit in between hides the writes from both.
    pub fn buffered(&self, ino: Ino) -> Buffered {
        self.get(ino).map_or_else(Buffered::default, |file| file.state.lock().buffered())
    }

    /// Drops the locks that were granted to `holder`, and all that was written under them.
    pub fn lose_locks_of(&self, holder: MountId) {
        for file in self.all() {
            file.state.lock().lose_locks_of(holder);
        }
    }

    pub fn add_handle(&self, file: Arc<OpenFile>) -> Handle {
        let mut state = file.state.lock();
        let id = Handle(self.last_handle.fetch_add(1, Ordering::Relaxed) + 1);
        state.add_handle(id);
        let known_losses = AtomicU64::new(state.losses().count());
        drop(state);
        let handle = OpenHandle { id, file, read_ahead: Mutex::default(), known_losses };
        self.handles.lock().insert(id, Arc::new(handle));
        id
    }

    pub fn handle(&self, id: Handle) -> Result<Arc<OpenHandle>> {
        self.handles.lock().get(&id).cloned().ok_or(Error::BadHandle)
    }

    pub fn file_of(&self, id: Handle) -> Result<Arc<OpenFile>> {
        Ok(self.handle(id)?.file.clone())
    }

    pub fn remove_handle(&self, id: Handle) -> Result<Arc<OpenHandle>> {
        let handle = self.handles.lock().remove(&id).ok_or(Error::BadHandle)?;
        handle.file.state.lock().remove_handle(id);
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

impl OpenHandle {
    /// Fails if writes to the file were lost since this handle was opened or last flushed.
    pub fn require_no_loss(&self) -> Result<()> {
        let state = self.file.state.lock();
        state.require_no_lost_lock(Some(self.id))?;
        state.losses().require_none_since(self.known_losses.load(Ordering::Relaxed))
    }

    /// Reports the same, or a loss that no handle has reported this way, and only once.
    pub fn take_loss(&self) -> Result<()> {
        let state = self.file.state.lock();
        let unreported = state.losses().take_unreported();
        let known = self.known_losses.swap(state.losses().count(), Ordering::Relaxed);
        state.require_no_lost_lock(Some(self.id))?;
        state.losses().require_none_since(known)?;
        unreported.map_or(Ok(()), Err)
    }
}
