//! The tree, and the two ways to change it: adding a table, and compacting.

use std::cell::Cell;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::{env, fs, thread};

use lsm_tree::compaction::Leveled;
use lsm_tree::config::{
    BloomConstructionPolicy, CompressionPolicy, FilterPolicy, FilterPolicyEntry,
    PartitioningPolicy, RestartIntervalPolicy,
};
use lsm_tree::{
    AbstractTree, AnyTree, Cache, CompressionType, Config, DescriptorTable, InternalValue,
    KeyRange, SeqNo, SequenceNumberCounter, Slice, Table, TableId, ValueType,
};
use nix::sched::{CloneFlags, unshare};
use parking_lot::{Mutex, MutexGuard};

use super::manifest::{Manifest, TABLES};
use super::to_io;
use crate::storage::files::{damage, numbered_names};

const CACHE_BYTES: u64 = 96 << 20;
const OPEN_TABLES: usize = 640;
/// A compaction needs room for ten to fifty tables, so they are a small share of the tree.
const TABLES_PER_TREE: u64 = 512;
const LEAST_TABLE_BYTES: u64 = 4 << 20;
const MOST_TABLE_BYTES: u64 = 32 << 20;
const LEVEL_RATIO: f32 = 6.0;
/// Reads see only the latest state, so nothing older is kept for them.
const KEEP_NO_HISTORY: SeqNo = SeqNo::MAX;

pub(super) struct Tree {
    pub(super) lsm: AnyTree,
    seqno: SequenceNumberCounter,
    /// Whoever needs both takes this one first.
    compacting: Mutex<()>,
    writing: Mutex<()>,
}

impl Tree {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let seqno = SequenceNumberCounter::default();
        let new = || Config::new(path, seqno.clone(), SequenceNumberCounter::default());
        // Whole filters and indexes of large tables would push each other out of the cache.
        let below_the_top = || PartitioningPolicy::new([false, true]);
        let filters = [
            BloomConstructionPolicy::FalsePositiveRate(0.0001),
            BloomConstructionPolicy::BitsPerKey(10.0),
        ];
        let compression = [CompressionType::None, CompressionType::None, CompressionType::Lz4];
        let config = in_some_working_directory(new)?
            .use_cache(Arc::new(Cache::with_capacity_bytes(CACHE_BYTES)))
            .use_descriptor_table(Some(Arc::new(DescriptorTable::new(OPEN_TABLES))))
            .data_block_restart_interval_policy(RestartIntervalPolicy::new([10, 16]))
            .data_block_compression_policy(CompressionPolicy::new(compression))
            .filter_policy(FilterPolicy::new(filters.map(FilterPolicyEntry::Bloom)))
            .filter_block_partitioning_policy(below_the_top())
            .index_block_partitioning_policy(below_the_top());
        let lsm = config.open().map_err(to_io)?;
        seqno.set(lsm.get_highest_persisted_seqno().map_or(0, |highest| highest + 1));
        Ok(Self { lsm, seqno, compacting: Mutex::default(), writing: Mutex::default() })
    }

    pub(super) fn get(&self, key: &[u8]) -> io::Result<Option<Slice>> {
        self.lsm.get(key, SeqNo::MAX).map_err(to_io)
    }

    /// The newest first. Their files stay for as long as these do.
    pub(super) fn tables(&self) -> Vec<Table> {
        self.lsm.current_version().iter_tables().cloned().collect()
    }

    pub(super) fn has_table(&self, id: TableId) -> bool {
        self.tables().iter().any(|table| table.id() == id)
    }

    /// The list of tables on the disk, which must be the one in memory.
    pub(super) fn read_manifest(&self) -> io::Result<Manifest> {
        let _unchanging = (self.compactor(), self.writer());
        self.current_manifest()
    }

    fn current_manifest(&self) -> io::Result<Manifest> {
        let manifest = Manifest::read(&self.lsm.tree_config().path)?;
        if manifest.version != self.lsm.current_version().id() {
            return Err(damage("its `records` list other tables than they should"));
        }
        Ok(manifest)
    }

    pub(super) fn writer(&self) -> TreeWriter<'_> {
        TreeWriter { tree: self, _alone: self.writing.lock() }
    }

    pub(super) fn compactor(&self) -> Compactor<'_> {
        Compactor { tree: self, lacked_room: Cell::new(false), _alone: self.compacting.lock() }
    }
}

/// The library makes a default path absolute, and panics if the working directory is gone.
fn in_some_working_directory<T: Send>(job: impl FnOnce() -> T + Send) -> io::Result<T> {
    if env::current_dir().is_ok() {
        return Ok(job());
    }
    thread::scope(|scope| {
        let elsewhere = thread::Builder::new().spawn_scoped(scope, || {
            // Where this is forbidden, the whole process moves.
            let _ = unshare(CloneFlags::CLONE_FS);
            env::set_current_dir("/").map(|()| job())
        })?;
        elsewhere.join().map_err(|_| io::Error::other("the working directory is gone"))?
    })
}

/// While this lives, nobody else changes a record.
pub(super) struct TreeWriter<'a> {
    tree: &'a Tree,
    _alone: MutexGuard<'a, ()>,
}

impl TreeWriter<'_> {
    /// Stores ordered changes, atomically and durably.
    pub(super) fn add(
        &self,
        changes: impl Iterator<Item = (Slice, Option<Slice>)>,
    ) -> io::Result<()> {
        let (lsm, seqno) = (&self.tree.lsm, self.tree.seqno.next());
        let mut changes = changes.peekable();
        if changes.peek().is_none() {
            return Ok(());
        }
        let items = changes.map(|(key, value)| match value {
            Some(value) => Ok(InternalValue::from_components(key, value, seqno, ValueType::Value)),
            None => Ok(InternalValue::new_tombstone(key, seqno)),
        });
        let (tables, _) = lsm.flush_to_tables(items).map_err(to_io)?.unwrap_or_default();
        lsm.register_tables(&tables, None, None, &[], KEEP_NO_HISTORY).map_err(to_io)
    }
}

/// While this lives, nobody else removes a table.
pub(super) struct Compactor<'a> {
    tree: &'a Tree,
    lacked_room: Cell<bool>,
    _alone: MutexGuard<'a, ()>,
}

impl Compactor<'_> {
    /// Does the most urgent compaction. Returns false if none is due, or there is no room for it.
    pub(super) fn step(&self) -> io::Result<bool> {
        let strategy = Leveled::default()
            .with_table_target_size(self.table_bytes())
            .with_level_ratio_policy(vec![LEVEL_RATIO]);
        self.if_room(|lsm| lsm.compact(Arc::new(strategy), KEEP_NO_HISTORY).map_err(to_io))
    }

    /// Rewrites the whole tree, which takes room for all its live records.
    pub(super) fn merge_all(&self) -> io::Result<bool> {
        self.if_room(|lsm| lsm.major_compact(self.table_bytes(), KEEP_NO_HISTORY).map_err(to_io))
    }

    /// Removes every table that lies within `range`.
    pub(super) fn drop_within(&self, range: &KeyRange) -> io::Result<()> {
        let lsm = &self.tree.lsm;
        lsm.drop_range(range.min().clone()..=range.max().clone()).map_err(to_io)?;
        let path = &lsm.tree_config().path;
        lsm.get_version_history_lock().maintenance(path, KEEP_NO_HISTORY).map_err(to_io)
    }

    /// Returns whether the tree changed. If the disk is too full, removes what `change` left.
    pub(super) fn if_room(
        &self,
        change: impl FnOnce(&AnyTree) -> io::Result<()>,
    ) -> io::Result<bool> {
        let (lsm, version) = (&self.tree.lsm, self.tree.lsm.current_version().id());
        let first_new = lsm.next_table_id();
        match change(lsm) {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                self.lacked_room.set(true);
                let _no_table_is_being_written = self.tree.writer();
                let listed = self.tree.current_manifest().map_err(|_| error)?;
                let folder = lsm.tree_config().path.join(TABLES);
                for id in numbered_names(&folder, "")? {
                    if id >= first_new && listed.tables().all(|table| table.id != id) {
                        let _or_at_the_next_start = fs::remove_file(folder.join(id.to_string()));
                    }
                }
                Ok(false)
            }
            outcome => outcome.map(|()| lsm.current_version().id() != version),
        }
    }

    pub(super) fn has_lacked_room(&self) -> bool {
        self.lacked_room.get()
    }

    fn table_bytes(&self) -> u64 {
        (self.tree.lsm.disk_space() / TABLES_PER_TREE).clamp(LEAST_TABLE_BYTES, MOST_TABLE_BYTES)
    }
}
