//! An engine behind a pair of journals.
//!
//! A commit is one journal write and an update of a map in memory. When a journal is full the
//! other takes over, and a checkpoint moves the first one's map into the engine in the background.
//! The engine so gets its keys in order, and only the last value of each. That takes about a
//! third of the processor time of giving it every commit, and none of it while a client waits.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::journal::{Change, Entry, Filling, Journal};
use super::layer::Layer;
use super::{Storage, scan_overlaid};
use crate::secret::random_bytes;

pub(super) const JOURNALS: [&str; 2] = ["journal-a", "journal-b"];
/// A quiet node checkpoints early if that lets the engine know of this many deletes.
const DELETES_WORTH_A_CHECKPOINT: usize = 256;

pub(super) struct Journaled {
    engine: Arc<dyn Storage>,
    layers: Arc<RwLock<Layers>>,
    /// `None` after a failure: what reached the disk is then unknown, so nothing may follow.
    writer: Mutex<Option<Writer>>,
}

/// What the journals hold and the engine may not.
#[derive(Default)]
struct Layers {
    newest: Layer,
    checkpointing: Arc<Layer>,
}

struct Writer {
    journal: Journal,
    /// Of the journal's filling. The next one's is one higher.
    number: u64,
    deletes: usize,
    /// Yields the other journal, empty.
    checkpoint: JoinHandle<io::Result<Journal>>,
}

impl Journaled {
    /// Moves what the journals in `directory` hold into the engine, and starts them afresh.
    pub(super) fn open(directory: &Path, engine: Arc<dyn Storage>) -> io::Result<Self> {
        let read = |name| {
            let path = directory.join(name);
            Filling::read(&path).map(|filling| (filling, path))
        };
        let mut found = [read(JOURNALS[0])?, read(JOURNALS[1])?];
        // The older is also emptied first: alone, it would undo what the newer did.
        found.sort_by_key(|(filling, _)| filling.number);
        let [older, newer] = found.map(|(filling, path)| {
            let mut layer = Layer::default();
            layer.extend(filling.entries.iter().flat_map(Entry::changes));
            (layer, path)
        });
        store(&older.0, &*engine)?;
        let other = Journal::open_empty(&older.1)?;
        store(&newer.0, &*engine)?;
        let writer = Writer {
            journal: Journal::open_empty(&newer.1)?,
            // Random, to differ from all that the files have held. Never zero, and far from the top.
            number: 1 + (u64::from_ne_bytes(random_bytes()) >> 1),
            deletes: 0,
            checkpoint: in_background(|| Ok(other))?,
        };
        Ok(Self { engine, layers: Arc::default(), writer: Mutex::new(Some(writer)) })
    }

    /// Changes to the other journal, after waiting for its checkpoint, and checkpoints this one.
    fn switch(&self, writer: Writer) -> io::Result<Writer> {
        let Writer { journal: mut full, number, checkpoint, .. } = writer;
        let journal = checkpoint.join().map_err(|_| io::Error::other("a checkpoint failed"))??;
        let changes = {
            let mut layers = self.layers.write();
            layers.checkpointing = Arc::new(std::mem::take(&mut layers.newest));
            layers.checkpointing.clone()
        };
        let (engine, layers) = (self.engine.clone(), self.layers.clone());
        let checkpoint = in_background(move || {
            store(&changes, &*engine)?;
            layers.write().checkpointing = Arc::default();
            full.empty().map(|()| full)
        })?;
        Ok(Writer { journal, number: number + 1, deletes: 0, checkpoint })
    }

    fn write(&self, step: impl FnOnce(Writer) -> io::Result<Writer>) -> io::Result<()> {
        let mut slot = self.writer.lock();
        let writer = slot.take().ok_or_else(|| io::Error::other("an earlier write failed"))?;
        *slot = Some(step(writer)?);
        Ok(())
    }
}

fn in_background(
    job: impl FnOnce() -> io::Result<Journal> + Send + 'static,
) -> io::Result<JoinHandle<io::Result<Journal>>> {
    thread::Builder::new().name("bizur-checkpoint".into()).spawn(job)
}

/// Need not be atomic: the journal is kept until it is done.
fn store(changes: &Layer, engine: &dyn Storage) -> io::Result<()> {
    let copy = Bytes::copy_from_slice;
    let mut changes = changes.all().map(|(key, value)| (copy(key), value.map(copy))).peekable();
    while changes.peek().is_some() {
        engine.commit(&Vec::from_iter(changes.by_ref().take(engine.batch_limit())))?;
    }
    Ok(())
}

impl Storage for Journaled {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let layers = self.layers.read_recursive();
        if let Some(change) = layers.newest.get(key).or_else(|| layers.checkpointing.get(key)) {
            return Ok(change.map(Bytes::copy_from_slice));
        }
        drop(layers);
        self.engine.get(key)
    }

    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        let layers = self.layers.read_recursive();
        scan_overlaid(layers.newest.range(from, to), visit, |visit| {
            let checkpointing = layers.checkpointing.range(from, to);
            scan_overlaid(checkpointing, visit, |visit| self.engine.scan(from, to, visit))
        })
    }

    fn commit(&self, changes: &[Change]) -> io::Result<()> {
        let entry = Entry::new(changes);
        self.write(|mut writer| {
            if !writer.journal.has_room_for(&entry) {
                writer = self.switch(writer)?;
            }
            writer.journal.append(writer.number, &entry)?;
            writer.deletes += changes.iter().filter(|(_, value)| value.is_none()).count();
            self.layers.write().newest.extend(entry.changes());
            Ok(writer)
        })
    }

    fn batch_limit(&self) -> usize {
        4096
    }

    fn reclaim(&self, free_bytes: u64) -> io::Result<()> {
        let mut is_checkpointing = false;
        self.write(|mut writer| {
            if writer.deletes >= DELETES_WORTH_A_CHECKPOINT && writer.checkpoint.is_finished() {
                writer = self.switch(writer)?;
            }
            is_checkpointing = !writer.checkpoint.is_finished();
            Ok(writer)
        })?;
        if is_checkpointing { Ok(()) } else { self.engine.reclaim(free_bytes) }
    }
}

impl Drop for Journaled {
    /// Waits for the checkpoint, which holds the engine open. Had it failed, its journal is whole.
    fn drop(&mut self) {
        if let Some(writer) = self.writer.get_mut().take() {
            let _ = writer.checkpoint.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;
    use crate::storage::MemoryStorage;

    /// Takes one change per commit, and fails from some commit on, as if the process had died.
    #[derive(Default)]
    struct Mortal {
        stored: MemoryStorage,
        commits_left: AtomicUsize,
    }

    impl Storage for Mortal {
        fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
            self.stored.get(key)
        }

        fn scan(
            &self,
            _: &[u8],
            _: &[u8],
            _: &mut dyn FnMut(Bytes, Bytes) -> bool,
        ) -> io::Result<()> {
            unreachable!("these tests do not scan")
        }

        fn commit(&self, changes: &[Change]) -> io::Result<()> {
            let one_less = |left: usize| left.checked_sub(1);
            let left = self.commits_left.fetch_update(Ordering::SeqCst, Ordering::SeqCst, one_less);
            left.map_err(|_| io::Error::other("dead"))?;
            self.stored.commit(changes)
        }

        fn batch_limit(&self) -> usize {
            1
        }
    }

    #[test]
    fn a_crash_at_any_step_of_a_checkpoint_or_of_the_next_start_loses_nothing() {
        // Two commits fill a journal.
        let value = |round: u8| Bytes::from(vec![round; 3 << 19]);
        let commit = |round| ["a", "b"].map(|key| (Bytes::from(key), Some(value(round))));
        for (before_crash, at_next_start) in (0..5).flat_map(|n| [(n, 1), (n, 2), (n, 3)]) {
            let (directory, engine) = (tempfile::tempdir().unwrap(), Arc::new(Mortal::default()));
            let open = |commits_left| {
                engine.commits_left.store(commits_left, Ordering::SeqCst);
                Journaled::open(directory.path(), engine.clone())
            };
            let assert_at = |storage: &Journaled, round| {
                for (key, value) in commit(round) {
                    assert!(storage.get(&key).unwrap() == value, "{before_crash} {at_next_start}");
                }
            };

            let storage = open(before_crash).unwrap();
            let failed = (0..9).find(|round| storage.commit(&commit(*round)).is_err()).unwrap();
            assert!(storage.commit(&[]).is_err());
            assert_at(&storage, failed - 1);
            drop(storage);
            assert!(open(at_next_start).is_err());
            assert_at(&open(usize::MAX).unwrap(), failed - 1);
        }
    }
}
