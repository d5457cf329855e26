//! The files and directories that are open in snapshots.

use std::sync::Arc;

use fsmeta::{Error, Handle, ReadOnlyFile, Result};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::cursor::SnapshotCursor;
use super::nodes::ENTRANCE;

type SharedCursor = Arc<tokio::sync::Mutex<SnapshotCursor>>;

/// Handles are in the range of the nodes, which those of the live tree never reach.
#[derive(Default)]
pub struct SnapshotHandles(Mutex<HandleTable>);

#[derive(Default)]
struct HandleTable {
    files: FxHashMap<Handle, Arc<ReadOnlyFile>>,
    cursors: FxHashMap<Handle, SharedCursor>,
    made: u64,
}

impl HandleTable {
    fn next(&mut self) -> Handle {
        self.made += 1;
        Handle(ENTRANCE + self.made)
    }
}

impl SnapshotHandles {
    pub fn add_file(&self, file: ReadOnlyFile) -> Handle {
        let mut table = self.0.lock();
        let handle = table.next();
        table.files.insert(handle, Arc::new(file));
        handle
    }

    pub fn add_cursor(&self, cursor: SnapshotCursor) -> Handle {
        let mut table = self.0.lock();
        let handle = table.next();
        table.cursors.insert(handle, Arc::new(cursor.into()));
        handle
    }

    pub fn file(&self, handle: Handle) -> Result<Arc<ReadOnlyFile>> {
        self.0.lock().files.get(&handle).cloned().ok_or(Error::BadHandle)
    }

    pub fn cursor(&self, handle: Handle) -> Result<SharedCursor> {
        self.0.lock().cursors.get(&handle).cloned().ok_or(Error::BadHandle)
    }

    pub fn remove(&self, handle: Handle) {
        let mut table = self.0.lock();
        table.files.remove(&handle);
        table.cursors.remove(&handle);
    }
}
