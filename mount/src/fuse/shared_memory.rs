//! Programs that use a mapped file as shared memory, which it is only within one mount.
//!
//! The kernel does not say which files are mapped. SQLite in WAL mode can be known by its lock, and
//! is refused. Others, such as LMDB, show only when their pages are written back, and get a warning.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use fsmeta::{Error, Filesystem, Handle, Ino, Lock, LockKind, Result};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::failures::FailureLog;
use super::kernel_files::KernelFile;
use super::paths::Subject;

/// Every SQLite connection locks this byte of `DATABASE-shm` for as long as it has that mapped.
const WAL_INDEX_BYTE: u64 = 128;
const WAL_INDEX_SUFFIX: &[u8] = b"-shm";

pub struct SharedMemory {
    filesystem: Filesystem,
    failure_log: Arc<FailureLog>,
    /// The inodes in the kernel's cache that are named like a WAL index, with their lookup counts.
    wal_indexes: Mutex<FxHashMap<Ino, u64>>,
}

impl SharedMemory {
    pub fn new(filesystem: Filesystem, failure_log: Arc<FailureLog>) -> Self {
        Self { filesystem, failure_log, wal_indexes: Mutex::default() }
    }

    pub fn hand_over(&self, ino: Ino, name: &[u8]) {
        if name.ends_with(WAL_INDEX_SUFFIX) {
            *self.wal_indexes.lock().entry(ino).or_default() += 1;
        }
    }

    pub fn forget(&self, ino: Ino, lookups: u64) {
        let mut indexes = self.wal_indexes.lock();
        if let Some(left) = indexes.remove(&ino).filter(|&count| count > lookups) {
            indexes.insert(ino, left - lookups);
        }
    }

    /// Fails if this lock is SQLite's claim to a WAL index that another mount is using.
    pub async fn require_sole_wal_user(&self, ino: Ino, lock: Lock) -> Result<()> {
        let is_claim = (lock.start, lock.end) == (WAL_INDEX_BYTE, WAL_INDEX_BYTE)
            && self.wal_indexes.lock().contains_key(&ino);
        if !is_claim || !self.filesystem.is_locked_elsewhere(ino).await? {
            return Ok(());
        }
        self.failure_log.warn(&Subject::node(ino.0), |path| {
            format!(
                "refused {path}: another mount has that SQLite database open in WAL mode, which \
                 needs shared memory; use it from one mount, or set `PRAGMA journal_mode=DELETE`"
            )
        });
        // ENOLCK
        Err(Error::TooManyLocks)
    }

    /// For pages that were written through a mapping.
    pub async fn warn_of_shared_mapping(&self, file: &KernelFile, handle: Handle) {
        // No program's lock has this owner, but by a chance of one in 2^64.
        let any = Lock { owner: 0, kind: LockKind::Exclusive, start: 0, end: u64::MAX, pid: 0 };
        let is_locked_here =
            self.filesystem.handles_in_the_way(handle, any).is_ok_and(|held| !held.is_empty());
        if is_locked_here
            && !file.has_warned.load(Ordering::Relaxed)
            && self.filesystem.is_locked_elsewhere(file.ino).await.unwrap_or(false)
            && !file.has_warned.swap(true, Ordering::Relaxed)
        {
            tracing::warn!(
                file = %self.failure_log.paths.describe(&Subject::node(file.ino.0)),
                "a file is written through a shared mapping while this mount and another hold \
                 locks on it; mappings are not shared memory across mounts, so a database such as \
                 LMDB loses commits unless all its users are on one mount"
            );
        }
    }
}
