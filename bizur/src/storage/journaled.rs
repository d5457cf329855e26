//! An engine behind a pair of journals.
//!
//! A commit is one journal write and an update of a map in memory. When a journal is full the
//! other takes over, and a checkpoint moves the first one's map into the engine in the background.
//! The engine so gets its keys in order, and only the last value of each. That takes about a
//! third of the processor time of giving it every commit, and none of it while a client waits.

use std::io;
use std::sync::{Arc, LazyLock};
use std::thread;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::backlog::{JournalBacklog, check_length};
use super::device::Devices;
use super::journal::{Filling, Journal, JournalEntry, KeyChange, checksum};
use super::layer::Layer;
use super::progress::{JournalPosition, ProgressFile};
use super::{OnRead, SEAL, Storage, scan_overlaid};

/// A quiet node checkpoints early if that lets the engine know of this many deletes.
const DELETES_WORTH_A_CHECKPOINT: usize = 64;

/// Done by whoever needs it first. Others wait for the outcome.
pub(super) type Checkpoint = LazyLock<io::Result<()>, Box<dyn FnOnce() -> io::Result<()> + Send>>;

/// Sets a checkpoint going.
pub(super) type Scheduler = Box<dyn Fn(Arc<Checkpoint>) + Send + Sync>;

pub(super) fn on_a_thread() -> Scheduler {
    Box::new(|checkpoint| {
        let thread = thread::Builder::new().name("bizur-checkpoint".into());
        // Without a thread, the next change of journals does it.
        let _ = thread.spawn(move || outcome(&checkpoint));
    })
}

pub(super) struct Journaled {
    pub(super) engine: Arc<dyn Storage>,
    devices: Devices,
    progress: Arc<ProgressFile>,
    layers: Arc<RwLock<JournalLayers>>,
    scheduler: Scheduler,
    writer: Mutex<JournalWriter>,
}

/// What the journals hold and the engine may not.
#[derive(Default)]
struct JournalLayers {
    newest: Layer,
    checkpointing: Arc<Layer>,
    /// Empty.
    next: Layer,
}

struct JournalWriter {
    journal: Journal,
    previous_bytes: usize,
    deletes: usize,
    /// Of the previous filling.
    checkpoint: Option<Arc<Checkpoint>>,
    /// After a failure what reached the disk is unknown, so nothing may follow.
    health: io::Result<()>,
}

impl JournalWriter {
    fn position(&self) -> JournalPosition {
        let (filling, bytes) = (self.journal.number, self.journal.filled_bytes);
        JournalPosition { filling, bytes, previous_bytes: self.previous_bytes }
    }

    fn is_checkpointing(&self) -> bool {
        self.checkpoint.as_deref().is_some_and(|checkpoint| LazyLock::get(checkpoint).is_none())
    }

    fn finish_checkpoint(&self) -> io::Result<()> {
        self.checkpoint.as_deref().map_or(Ok(()), outcome)
    }
}

impl Journaled {
    /// Moves the backlog into the engine, and begins a filling with a number that was never used.
    pub(super) fn open(
        devices: Devices,
        engine: Arc<dyn Storage>,
        backlog: JournalBacklog,
        scheduler: Scheduler,
    ) -> io::Result<Self> {
        let progress = Arc::new(ProgressFile::open(devices.progress.clone(), backlog.end)?);
        move_to_engine(&backlog.changes, backlog.end.filling, &*engine, &progress)?;
        let journal = Journal::begin(&devices, backlog.end.filling + 1)?;
        let writer = JournalWriter {
            journal,
            previous_bytes: 0,
            deletes: 0,
            checkpoint: None,
            health: Ok(()),
        };
        progress.note(writer.position())?;
        let (layers, writer) = (Arc::default(), Mutex::new(writer));
        Ok(Self { engine, devices, progress, layers, scheduler, writer })
    }

    /// From now on, not even a power cut lets damage to the commits so far pass for a torn write.
    pub(super) fn sync_progress(&self) -> io::Result<()> {
        self.progress.sync_if_moved()
    }

    /// Changes to the other journal, after waiting for its checkpoint, and checkpoints this one.
    fn switch(&self, writer: &mut JournalWriter) -> io::Result<()> {
        writer.finish_checkpoint()?;
        let full = writer.position();
        writer.journal = Journal::begin(&self.devices, full.filling + 1)?;
        (writer.previous_bytes, writer.deletes) = (full.bytes, 0);
        self.progress.note(writer.position())?;
        let changes = {
            let mut layers = self.layers.write();
            let next = std::mem::take(&mut layers.next);
            layers.checkpointing = Arc::new(std::mem::replace(&mut layers.newest, next));
            layers.checkpointing.clone()
        };
        let (engine, progress) = (self.engine.clone(), self.progress.clone());
        let layers = self.layers.clone();
        let checkpoint = Arc::new(Checkpoint::new(Box::new(move || {
            move_to_engine(&changes, full.filling, &*engine, &progress)?;
            layers.write().checkpointing = Arc::default();
            let next = Arc::into_inner(changes).unwrap_or_default().recycled();
            layers.write().next = next;
            Ok(())
        })));
        (self.scheduler)(writer.checkpoint.insert(checkpoint).clone());
        Ok(())
    }

    fn write(&self, step: impl FnOnce(&mut JournalWriter) -> io::Result<()>) -> io::Result<()> {
        let mut writer = self.writer.lock();
        if writer.health.is_ok() {
            writer.health = step(&mut writer);
        }
        copy_of(&writer.health)
    }

    /// Checks a filling that the next start may need.
    fn verify_filling(&self, number: u64, known: JournalPosition) -> io::Result<u64> {
        let file = self.devices.journal(number).read_all()?;
        // What lies beyond is being written.
        let written_bytes = known.bytes_of(number);
        let written = file.slice(..file.len().min(written_bytes));
        let checked =
            check_length(&Filling::find(&written, number, checksum), number, written_bytes);
        let writer = self.writer.lock();
        let first_needed = writer.journal.number - u64::from(writer.is_checkpointing());
        if number >= first_needed {
            checked?;
        }
        Ok(file.len() as u64)
    }
}

fn outcome(checkpoint: &Checkpoint) -> io::Result<()> {
    copy_of(LazyLock::force(checkpoint))
}

fn copy_of(result: &io::Result<()>) -> io::Result<()> {
    let Err(error) = result else { return Ok(()) };
    let in_words = || io::Error::new(error.kind(), error.to_string());
    Err(error.raw_os_error().map_or_else(in_words, io::Error::from_raw_os_error))
}

/// Need not be atomic: the seal comes last, and the journal is kept until then.
fn move_to_engine(
    changes: &Layer,
    filling: u64,
    engine: &dyn Storage,
    progress: &ProgressFile,
) -> io::Result<()> {
    // Thus no power cut leaves the progress behind the seal.
    progress.sync()?;
    let (copy, seal) = (Bytes::copy_from_slice, filling.to_be_bytes());
    let changes = changes.all().filter(|(key, _)| *key != SEAL).chain([(SEAL, Some(&seal[..]))]);
    let mut changes = changes.map(|(key, value)| (copy(key), value.map(copy))).peekable();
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
            scan_overlaid(layers.checkpointing.range(from, to), visit, |visit| {
                self.engine.scan(from, to, &mut |key, value| key == SEAL || visit(key, value))
            })
        })
    }

    fn commit(&self, changes: &[KeyChange]) -> io::Result<()> {
        let mut entry = JournalEntry::new(changes);
        self.write(|writer| {
            if !writer.journal.has_room_for(&entry) {
                self.switch(writer)?;
            }
            if writer.journal.filled_bytes == 0 {
                entry = entry.after_filling_of(writer.previous_bytes);
            }
            writer.journal.append(&entry)?;
            self.progress.note(writer.position())?;
            writer.deletes += changes.iter().filter(|(_, value)| value.is_none()).count();
            self.layers.write().newest.extend(entry.changes());
            Ok(())
        })
    }

    fn batch_limit(&self) -> usize {
        4096
    }

    fn reclaim(&self, free_bytes: u64) -> io::Result<()> {
        self.write(|writer| {
            if writer.is_checkpointing() {
                Ok(())
            } else if writer.deletes >= DELETES_WORTH_A_CHECKPOINT {
                self.switch(writer)
            } else {
                writer.finish_checkpoint()
            }
        })?;
        self.engine.reclaim(free_bytes)
    }

    fn verify(&self, on_read: OnRead) -> io::Result<()> {
        self.progress.verify()?;
        let known = self.progress.position();
        for number in [known.filling - 1, known.filling] {
            if !on_read(self.verify_filling(number, known)?) {
                return Ok(());
            }
        }
        self.engine.verify(on_read)
    }
}

impl Drop for Journaled {
    /// Waits for the checkpoint, which holds the engine open. Had it failed, its journal is whole.
    fn drop(&mut self) {
        let _ = self.writer.get_mut().finish_checkpoint();
        let _ = self.sync_progress();
    }
}
