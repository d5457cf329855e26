//! The default engine: fjall's log-structured merge tree.
//!
//! The rest of fjall is a journal and threads around that tree. A checkpoint is already sorted and
//! already in a journal, so it becomes a table at once. That leaves only files that never change,
//! each of which is checked by another.

mod cleaner;
mod manifest;
mod own_journal;
mod rescue;
mod tree;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use lsm_tree::{AbstractTree, Guard, SeqNo, Slice};
use parking_lot::Mutex;

use self::cleaner::Cleaner;
use self::manifest::Manifest;
pub(super) use self::rescue::RescuedTables;
use self::tree::Tree;
use super::files::{create_durably, damage, engine_error, numbered_names, unless_missing};
use super::layer::Layer;
use super::{OnRead, Storage};

/// With this many uncompacted commits, the next one compacts first.
const STALLING_RUNS: usize = 16;
/// The tree counts them in a byte.
const MOST_RUNS: usize = 200;

pub(super) struct FjallStorage {
    tree: Arc<Tree>,
    compaction: Mutex<Option<JoinHandle<io::Result<()>>>>,
    is_closing: Arc<AtomicBool>,
    cleaner: Mutex<Cleaner>,
    /// Since the cleaner last looked at the tables.
    deletes: AtomicU64,
}

/// Where fjall puts its first keyspace.
fn tree_path(records: &Path) -> PathBuf {
    records.join("keyspaces/1")
}

pub(super) fn has_files_in(records: &Path) -> bool {
    tree_path(records).exists()
}

/// Adds what format 1 has only in fjall's own journals.
pub(super) fn read_own_journals(records: &Path, changes: &mut Layer) -> io::Result<()> {
    let flushed = Manifest::read(&tree_path(records))?.highest_seqno()?;
    own_journal::read(records, flushed, changes, &mut Err)
}

/// Removes the files of format 1 that lie around the tree.
pub(super) fn remove_own_journals(records: &Path) -> io::Result<()> {
    let journals = numbered_names(records, ".jnl")?.into_iter().map(|n| format!("{n}.jnl"));
    for name in journals.chain(["lock", "version"].map(String::from)) {
        unless_missing(fs::remove_file(records.join(name)))?;
    }
    unless_missing(fs::remove_dir_all(records.join("keyspaces/0"))).map(drop)
}

impl FjallStorage {
    pub(super) fn create(records: &Path) -> io::Result<Self> {
        create_durably(&tree_path(records), 0o755)?;
        Self::around(&tree_path(records))
    }

    /// Opening deletes the files that the tree does not list. So they are checked first, and then
    /// `admit` is shown the seal.
    pub(super) fn open<T>(
        records: &Path,
        admit: impl FnOnce(Option<Bytes>) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let manifest = Manifest::read(&tree_path(records))?;
        manifest.check_tables()?;
        let admitted = admit(manifest.seal()?)?;
        Ok((Self::around(&tree_path(records))?, admitted))
    }

    fn around(path: &Path) -> io::Result<Self> {
        let tree = Arc::new(Tree::open(path)?);
        let deletes = AtomicU64::new(tree.lsm.tombstone_count());
        let (compaction, is_closing, cleaner) = Default::default();
        Ok(Self { tree, compaction, is_closing, cleaner, deletes })
    }

    /// Reports how the last compaction ended, and starts another unless that is still running.
    fn compact_in_background(&self, wanted: bool) -> io::Result<()> {
        let mut compaction = self.compaction.lock();
        if let Some(finished) = compaction.take_if(|thread| thread.is_finished()) {
            finished.join().map_err(|_| io::Error::other("a compaction failed"))??;
        }
        if wanted && compaction.is_none() {
            let (tree, is_closing) = (self.tree.clone(), self.is_closing.clone());
            let thread = thread::Builder::new().name("bizur-compact".into());
            *compaction = Some(thread.spawn(move || {
                while !is_closing.load(Ordering::Relaxed) && tree.compactor().step()? {}
                Ok(())
            })?);
        }
        Ok(())
    }
}

impl Storage for FjallStorage {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.tree.get(key)?.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        if from >= to {
            return Ok(());
        }
        for entry in self.tree.lsm.range(from..to, SeqNo::MAX, None) {
            let (key, value) = entry.into_inner().map_err(to_io)?;
            if !visit(Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)) {
                break;
            }
        }
        Ok(())
    }

    fn commit(&self, changes: &[(Bytes, Option<Bytes>)]) -> io::Result<()> {
        while self.tree.lsm.l0_run_count() >= STALLING_RUNS && self.tree.compactor().step()? {}
        if self.tree.lsm.l0_run_count() >= MOST_RUNS {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let mut sorted = Vec::from_iter(changes);
        sorted.sort_unstable_by_key(|(key, _)| key);
        let copy = |(key, value): &(Bytes, Option<Bytes>)| {
            (Slice::from(&**key), value.as_deref().map(Slice::from))
        };
        self.tree.writer().add(sorted.into_iter().map(copy))?;
        let deletes = changes.iter().filter(|(_, value)| value.is_none()).count();
        self.deletes.fetch_add(deletes as u64, Ordering::Relaxed);
        self.compact_in_background(true)
    }

    /// Each commit makes a table.
    fn batch_limit(&self) -> usize {
        usize::MAX
    }

    fn reclaim(&self, free_bytes: u64) -> io::Result<()> {
        self.compact_in_background(false)?;
        self.cleaner.lock().work(&self.tree, &self.deletes, free_bytes)
    }

    fn verify(&self, on_read: OnRead) -> io::Result<()> {
        let manifest = self.tree.read_manifest()?;
        for table in manifest.tables() {
            match table.check_whole(on_read) {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) if self.tree.has_table(table.id) => return Err(error),
                Err(_compacted_since) => {}
            }
        }
        Ok(())
    }
}

impl Drop for FjallStorage {
    fn drop(&mut self) {
        self.is_closing.store(true, Ordering::Relaxed);
        if let Some(compaction) = self.compaction.get_mut().take() {
            let _ = compaction.join();
        }
    }
}

fn to_io(error: lsm_tree::Error) -> io::Error {
    match error {
        lsm_tree::Error::Io(error) => engine_error(error),
        lsm_tree::Error::ChecksumMismatch { .. } => {
            damage("a table in `records` fails its checksum")
        }
        other => damage(format!("a file in `records` is garbled ({other:?})")),
    }
}
