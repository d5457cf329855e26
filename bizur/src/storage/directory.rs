//! The data directory: who may open it, with which engine, and whether it is whole.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backlog::JournalBacklog;
use super::device::{Devices, JOURNALS, PROGRESS};
use super::files::{create_durably, damage, must_exist, read_text, unless_missing, write_durably};
use super::fjall::{self, FjallStorage};
use super::journaled::{Journaled, on_a_thread};
use super::layer::Layer;
use super::marker::{self, FORMAT, MARKER, Marker};
use super::payloads::BLOBS;
use super::sled::{self, SledStorage};
use super::{Engine, Storage, StorageError, aside, format1, progress};

pub(super) const RECORDS: &str = "records";
/// Holds the reason why no node may start here.
pub(super) const DAMAGE_NOTE: &str = "DAMAGED";
/// The marker's name until the directory is complete. No node has run on it yet.
const DRAFT_MARKER: &str = "FORMAT.new";
/// The name of a marker that is about to replace an older format's.
const NEXT_MARKER: &str = "FORMAT.next";
const PARTS: [&str; 5] = [RECORDS, BLOBS, JOURNALS[0], JOURNALS[1], PROGRESS];

/// A data directory, locked against other nodes for as long as this lives.
pub(super) struct DataDirectory {
    path: PathBuf,
    /// The lock is on the directory itself, so that a refusal leaves no file behind.
    handle: File,
}

impl DataDirectory {
    /// Makes the directory if it is missing.
    pub(super) fn lock(path: &Path) -> Result<Self, StorageError> {
        let created = std::path::absolute(path).and_then(|path| create_durably(&path, 0o700));
        created.map_err(|cause| StorageError::at(path, &cause))?;
        Self::lock_with(path, File::try_lock)
    }

    pub(super) fn lock_for_reading(path: &Path) -> Result<Self, StorageError> {
        Self::lock_with(path, File::try_lock_shared)
    }

    fn lock_with(
        path: &Path,
        try_lock: fn(&File) -> Result<(), TryLockError>,
    ) -> Result<Self, StorageError> {
        let failed = |cause| StorageError::at(path, &cause);
        let path = std::path::absolute(path).map_err(failed)?;
        if !path.metadata().map_err(failed)?.is_dir() {
            return Err(StorageError::NotADataDirectory(path));
        }
        let handle = File::open(&path).map_err(failed)?;
        match try_lock(&handle) {
            Ok(()) => Ok(Self { path, handle }),
            Err(TryLockError::WouldBlock) => Err(StorageError::InUse(path)),
            Err(TryLockError::Error(cause)) => Err(failed(cause)),
        }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn handle(&self) -> &File {
        &self.handle
    }

    pub(super) fn failure(&self, cause: &io::Error) -> StorageError {
        StorageError::at(&self.path, cause)
    }

    /// Opens the records that are stored here, or sets an empty directory up.
    pub(super) fn open(&self, wanted: Option<Engine>) -> Result<Journaled, StorageError> {
        let failed = |cause| self.failure(&cause);
        if aside::is_unfinished(&self.path) {
            aside::move_contents(&self.path).map_err(failed)?;
        }
        if self.is_unused().map_err(failed)? {
            let earlier = || engine_in(aside::list(&self.path).ok()?.last()?);
            return self.set_up(wanted.or_else(earlier).unwrap_or_default()).map_err(failed);
        }
        let marker = self.marker()?;
        if let (Marker::Known { engine: found, .. }, Some(wanted)) = (marker, wanted)
            && found != wanted
        {
            return Err(StorageError::WrongEngine { path: self.path.clone(), found });
        }
        match self.check(marker).map_err(failed)? {
            (FORMAT, engine) => self.resume(engine),
            (_, engine) => self.migrate(engine),
        }
        .map_err(failed)
    }

    /// Refuses a directory that is not ours to judge.
    pub(super) fn marker(&self) -> Result<Marker, StorageError> {
        let has_journal = JOURNALS.iter().any(|name| self.path.join(name).exists());
        match Marker::read(&self.path) {
            Ok(Marker::Newer { format }) => {
                Err(StorageError::NewerFormat { path: self.path.clone(), format })
            }
            Ok(Marker::Missing | Marker::Garbled) if !has_journal => {
                Err(StorageError::NotADataDirectory(self.path.clone()))
            }
            Ok(marker) => Ok(marker),
            Err(cause) => match self.failure(&cause) {
                StorageError::Damaged { .. } if has_journal => Ok(Marker::Garbled),
                other => Err(other),
            },
        }
    }

    /// Checks all that needs no look inside the parts. Returns the format and the engine.
    pub(super) fn check(&self, marker: Marker) -> io::Result<(u32, Engine)> {
        if let Some(reason) = read_text(&self.path.join(DAMAGE_NOTE))? {
            let reason = Some(reason.trim()).filter(|reason| !reason.is_empty());
            return Err(damage(reason.unwrap_or("a node that ran on it found it so")));
        }
        let Marker::Known { format, engine } = marker else {
            return Err(damage(format!("its `{MARKER}` is gone or garbled")));
        };
        for part in PARTS.iter().filter(|part| format > 1 || **part != PROGRESS) {
            let path = self.path.join(part);
            if must_exist(&path, path.metadata())?.is_dir() != [RECORDS, BLOBS].contains(part) {
                return Err(damage(format!("its `{part}` is the wrong kind of file")));
            }
        }
        Ok((format, engine))
    }

    pub(super) fn set_aside(&self) -> Result<(), StorageError> {
        let failed = |cause| self.failure(&cause);
        if !aside::is_unfinished(&self.path) {
            if self.is_unused().map_err(failed)? {
                return Ok(());
            }
            self.marker()?;
        }
        aside::move_contents(&self.path).map_err(failed)
    }

    /// Whether there is nothing here but what outlasts the contents, and an unfinished set-up.
    fn is_unused(&self) -> io::Result<bool> {
        let unfinished = self.path.join(DRAFT_MARKER).exists();
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            let is_among = |names: &[&str]| names.iter().any(|known| name == *known);
            let is_draft = unfinished && (is_among(&PARTS) || name == DRAFT_MARKER);
            if !is_draft && !is_among(&aside::LASTING) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn set_up(&self, engine: Engine) -> io::Result<Journaled> {
        let records = self.path.join(RECORDS);
        write_durably(&self.path.join(DRAFT_MARKER), marker::text(FORMAT, engine).as_bytes())?;
        unless_missing(fs::remove_dir_all(&records))?;
        create_durably(&self.path.join(BLOBS), 0o755)?;
        JOURNALS.iter().try_for_each(|name| write_durably(&self.path.join(name), &[]))?;
        let engine: Arc<dyn Storage> = match engine {
            Engine::Fjall => Arc::new(FjallStorage::create(&records)?),
            Engine::Sled => Arc::new(SledStorage::create(&records)?),
        };
        self.begin(engine, Layer::default(), DRAFT_MARKER)
    }

    /// Until the marker is replaced, this only stores again what the old journals still hold.
    fn migrate(&self, engine: Engine) -> io::Result<Journaled> {
        let (records, mut changes) = (self.path.join(RECORDS), Layer::default());
        if engine == Engine::Fjall {
            fjall::read_own_journals(&records, &mut changes)?;
        }
        format1::read_journals(&self.path, &mut changes, &mut Err)?;
        let storage: Arc<dyn Storage> = match engine {
            Engine::Fjall => Arc::new(FjallStorage::open(&records, |_| Ok(()))?.0),
            Engine::Sled => Arc::new(SledStorage::adopt(&records)?),
        };
        write_durably(&self.path.join(NEXT_MARKER), marker::text(FORMAT, engine).as_bytes())?;
        let journaled = self.begin(storage, changes, NEXT_MARKER)?;
        if engine == Engine::Fjall {
            fjall::remove_own_journals(&records)?;
        }
        tracing::info!(path = ?self.path, "moved the data directory to format {FORMAT}");
        Ok(journaled)
    }

    /// Seals the engine for the first time, and then makes `draft` the marker.
    fn begin(
        &self,
        engine: Arc<dyn Storage>,
        changes: Layer,
        draft: &str,
    ) -> io::Result<Journaled> {
        write_durably(&self.path.join(PROGRESS), &[0; progress::FILE_BYTES])?;
        let (devices, backlog) = (Devices::open(&self.path)?, JournalBacklog::first(changes));
        let journaled = Journaled::open(devices, engine, backlog, on_a_thread())?;
        fs::rename(self.path.join(draft), self.path.join(MARKER))?;
        self.handle.sync_all()?;
        Ok(journaled)
    }

    fn resume(&self, engine: Engine) -> io::Result<Journaled> {
        let (records, devices) = (self.path.join(RECORDS), Devices::open(&self.path)?);
        let admit = |seal| JournalBacklog::read(&devices, seal);
        let (engine, backlog): (Arc<dyn Storage>, _) = match engine {
            Engine::Fjall => {
                let (storage, backlog) = FjallStorage::open(&records, admit)?;
                // A migration may have been interrupted at its very end.
                self.handle.sync_all()?;
                fjall::remove_own_journals(&records)?;
                (Arc::new(storage), backlog)
            }
            Engine::Sled => {
                let (storage, backlog) = SledStorage::open(&records, admit)?;
                (Arc::new(storage), backlog)
            }
        };
        Journaled::open(devices, engine, backlog, on_a_thread())
    }
}

/// The engine of a directory that may be damaged.
pub(super) fn engine_in(directory: &Path) -> Option<Engine> {
    let records = directory.join(RECORDS);
    match Marker::read(directory) {
        Ok(Marker::Known { engine, .. }) => Some(engine),
        _ if fjall::has_files_in(&records) => Some(Engine::Fjall),
        _ => sled::has_files_in(&records).then_some(Engine::Sled),
    }
}

impl Drop for DataDirectory {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the handle.
        let _ = self.handle.unlock();
    }
}
