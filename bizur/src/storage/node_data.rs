//! Everything that one node stores, on a disk or in memory.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

use super::directory::{DAMAGE_NOTE, DataDirectory, RECORDS};
use super::files::{bytes_under, write_durably};
use super::journal::KeyChange;
use super::journaled::Journaled;
use super::marker::Marker;
use super::payloads::{MemoryPayloads, PayloadFiles, Payloads};
use super::space::Room;
use super::{Engine, MemoryStorage, Storage, StorageError, aside, salvage};
use crate::{BlobId, Space};

/// A node's records and the payloads of its blobs.
pub struct NodeData {
    /// Behind journals, if on a disk.
    pub records: Arc<dyn Storage>,
    /// Without the journals, so that a slow read of it holds up no commit.
    pub(crate) engine: Arc<dyn Storage>,
    pub(crate) payloads: Box<dyn Payloads>,
    /// Last, so that the lock outlives the engine.
    home: Home,
}

/// Where changes go.
enum Home {
    Memory,
    Disk(Arc<Journaled>, DataDirectory),
    /// To memory, while the directories are only read.
    Salvage(Vec<DataDirectory>),
}

impl NodeData {
    pub(crate) fn in_memory() -> Self {
        let payloads = Box::new(MemoryPayloads::default());
        let records = Arc::new(MemoryStorage::default());
        Self { engine: records.clone(), records, payloads, home: Home::Memory }
    }

    /// Locks a data directory, and sets it up if it is empty. One that is damaged is left as it is.
    pub fn open(path: &Path, engine: Option<Engine>) -> Result<Self, StorageError> {
        let directory = DataDirectory::lock(path)?;
        let records = Arc::new(directory.open(engine)?);
        let payloads = PayloadFiles::open(directory.path());
        let payloads = Box::new(payloads.map_err(|cause| directory.failure(&cause))?);
        let engine = records.engine.clone();
        Ok(Self {
            records: records.clone(),
            engine,
            payloads,
            home: Home::Disk(records, directory),
        })
    }

    /// Opens what a stopped node's directory still holds, and says what may be missing. Changes to
    /// it stay in memory.
    pub fn open_for_salvage(path: &Path) -> Result<(Self, Vec<String>), StorageError> {
        let directory = DataDirectory::lock_for_reading(path)?;
        let (records, losses) = salvage::records(&directory)?;
        Ok((Self::over(records, vec![directory]), losses))
    }

    /// These records, with the blobs of all `parts`, which were opened for salvage.
    pub(crate) fn joining(records: Arc<dyn Storage>, parts: Vec<Self>) -> Self {
        let directories = parts.into_iter().flat_map(|part| match part.home {
            Home::Salvage(directories) => directories,
            Home::Memory | Home::Disk(..) => Vec::new(),
        });
        Self::over(records, directories.collect())
    }

    fn over(records: Arc<dyn Storage>, directories: Vec<DataDirectory>) -> Self {
        let payloads = Box::new(salvage::payloads(&directories));
        Self { engine: records.clone(), records, payloads, home: Home::Salvage(directories) }
    }

    /// The earlier, damaged contents that are kept in a data directory.
    pub(crate) fn set_aside_in(path: &Path) -> Vec<PathBuf> {
        aside::list(path).unwrap_or_default()
    }

    /// Moves the contents of a data directory that is not open into `damaged/N` within it. The next
    /// [`NodeData::open`] starts afresh, even if a crash interrupts this.
    pub fn set_aside(path: &Path) -> Result<(), StorageError> {
        DataDirectory::lock(path)?.set_aside()
    }

    /// Whether earlier, damaged contents are still kept.
    pub fn has_set_aside(&self) -> bool {
        let kept = self.directory().map(|directory| aside::list(directory.path()));
        kept.is_some_and(|kept| !kept.is_ok_and(|kept| kept.is_empty()))
    }

    /// Deletes all that was set aside.
    pub fn discard_set_aside(&self) -> io::Result<()> {
        self.directory().map_or(Ok(()), |directory| aside::discard(directory.path()))
    }

    /// Makes every later [`NodeData::open`] of these contents fail, with this reason.
    pub fn mark_damaged(&self, reason: &str) -> io::Result<()> {
        let Some(directory) = self.directory() else { return Ok(()) };
        let path = directory.path().join(DAMAGE_NOTE);
        // A full disk may take the name and not the reason, which is enough.
        write_durably(&path, reason.as_bytes()).or_else(|_| write_durably(&path, &[]))
    }

    /// Reads the journals and the engine's files from the disk again, and checks them. `on_read` is
    /// told how many more bytes were read, and returns false to stop.
    pub fn verify(&self, on_read: &mut dyn FnMut(u64) -> bool) -> io::Result<()> {
        let Some(directory) = self.directory() else { return Ok(()) };
        directory.check(Marker::read(directory.path())?)?;
        self.records.verify(on_read)
    }

    /// Writes in the order that leaves no record without its payload after a crash.
    pub(crate) fn apply(
        &self,
        new_payloads: &[(BlobId, Bytes)],
        changes: &[KeyChange],
        dropped_payloads: &[BlobId],
    ) -> io::Result<()> {
        self.payloads.write(new_payloads)?;
        if !changes.is_empty() {
            self.records.commit(changes)?;
        }
        dropped_payloads.iter().try_for_each(|id| self.payloads.remove(id))
    }

    /// To be called every moment or so; see [`Journaled::sync_progress`].
    pub(crate) fn sync_progress(&self) -> io::Result<()> {
        match &self.home {
            Home::Disk(journaled, _) => journaled.sync_progress(),
            Home::Memory | Home::Salvage(_) => Ok(()),
        }
    }

    /// Gives back some of the room that deleted things took. May take seconds.
    pub(crate) fn reclaim(&self) -> io::Result<()> {
        let room = self.room()?;
        if room.is_short_of_inodes {
            self.payloads.remove_empty_groups();
        }
        self.records.reclaim(room.bytes.free_bytes)
    }

    /// The size of the filesystem, or of the machine's memory, and how much of it can be used.
    pub(crate) fn space(&self) -> io::Result<Space> {
        Ok(self.room()?.usable())
    }

    /// What the engine's files take, unless they are in memory.
    pub(crate) fn record_bytes(&self) -> Option<u64> {
        Some(bytes_under(&self.directory()?.path().join(RECORDS)))
    }

    /// Whether its directory is on a filesystem that a reboot empties.
    pub(crate) fn is_volatile(&self) -> bool {
        let filesystem = self.directory().and_then(|directory| fstatfs(directory.handle()).ok());
        filesystem.is_some_and(|filesystem| filesystem.filesystem_type() == TMPFS_MAGIC)
    }

    pub(crate) fn failure(&self, cause: &io::Error) -> StorageError {
        match &self.home {
            Home::Disk(_, directory) => directory.failure(cause),
            Home::Salvage(directories) if directories.len() == 1 => directories[0].failure(cause),
            Home::Salvage(_) => StorageError::Unreadable(cause.to_string()),
            Home::Memory => StorageError::at(Path::new("memory"), cause),
        }
    }

    fn room(&self) -> io::Result<Room> {
        self.directory().map_or_else(Room::in_memory, |directory| Room::around(directory.handle()))
    }

    /// The directory that may be changed.
    fn directory(&self) -> Option<&DataDirectory> {
        match &self.home {
            Home::Disk(_, directory) => Some(directory),
            Home::Memory | Home::Salvage(_) => None,
        }
    }
}
