//! The default engine: fjall, a log-structured merge tree.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use fjall::config::PartitioningPolicy;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::Storage;

const CACHE_BYTES: u64 = 96 << 20;
/// Up to four full memtables wait to be flushed before writes stall.
const MEMTABLE_BYTES: u64 = 16 << 20;
/// The least that fjall accepts. A restart reads all of it.
const JOURNAL_BYTES: u64 = 64 << 20;
/// With two, the one that only flushes spins for as long as the other compacts.
const WORKERS: usize = 3;
/// A larger tree is left to ordinary compaction: rewriting it at once would stall writes.
const REWRITE_BYTES: u64 = 2 << 30;
const REWRITE_AFTER_DELETES: usize = 1000;

pub(super) struct FjallStorage {
    // One keyspace for everything, because an idle one would pin the journal.
    records: Keyspace,
    database: Database,
    deletes_since_rewrite: AtomicUsize,
}

impl FjallStorage {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let database = Database::builder(path)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(JOURNAL_BYTES)
            .worker_threads(WORKERS)
            .open()
            .map_err(to_io)?;
        let options = || {
            // Whole filters and indexes of large tables would push each other out of the cache.
            let below_the_top = || PartitioningPolicy::new([false, true]);
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                .filter_block_partitioning_policy(below_the_top())
                .index_block_partitioning_policy(below_the_top())
        };
        let records = database.keyspace("records", options).map_err(to_io)?;
        Ok(Self { records, database, deletes_since_rewrite: AtomicUsize::new(0) })
    }
}

impl Storage for FjallStorage {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.records.get(key).map_err(to_io)?.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        for entry in self.records.range(from..to) {
            let (key, value) = entry.into_inner().map_err(to_io)?;
            if !visit(Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)) {
                break;
            }
        }
        Ok(())
    }

    fn commit(&self, changes: &[(Bytes, Option<Bytes>)]) -> io::Result<()> {
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.records, &key[..], &value[..]),
                None => batch.remove(&self.records, &key[..]),
            }
        }
        let deletes = changes.iter().filter(|(_, value)| value.is_none()).count();
        self.deletes_since_rewrite.fetch_add(deletes, Ordering::Relaxed);
        batch.commit().map_err(to_io)
    }

    fn batch_limit(&self) -> usize {
        4096
    }

    /// Only writes drive compaction, so what was deleted last would otherwise stay for ever.
    fn reclaim(&self, free_bytes: u64) -> io::Result<()> {
        let deletes = self.deletes_since_rewrite.load(Ordering::Relaxed);
        let stored_bytes = self.records.disk_space();
        let worthwhile = deletes >= REWRITE_AFTER_DELETES.max(self.records.approximate_len() / 8);
        let affordable = stored_bytes < REWRITE_BYTES
            && 2 * stored_bytes + self.database.write_buffer_size() < free_bytes;
        if !worthwhile || !affordable {
            return Ok(());
        }
        self.deletes_since_rewrite.fetch_sub(deletes, Ordering::Relaxed);
        self.flush()?;
        self.records.major_compact().map_err(to_io)?;
        self.flush()
    }
}

impl FjallStorage {
    /// Writes the memtable out. Only then does fjall let go of old values and replaced tables,
    /// and only if the memtable holds something: hence the deletion of a key that nobody uses.
    fn flush(&self) -> io::Result<()> {
        self.records.remove("\u{ff}flush").map_err(to_io)?;
        self.records.rotate_memtable_and_wait().map_err(to_io)
    }
}

fn to_io(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        fjall::Error::Poisoned => io::Error::other("an earlier write to the disk failed"),
        other => io::Error::other(other),
    }
}
