//! A disk in memory under the real journals, whose machine can die at any step.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::blows::SECTOR_BYTES;
use super::{Model, apply};
use crate::storage::Storage;
use crate::storage::device::{Device, Devices};
use crate::storage::journal::KeyChange;
use crate::storage::progress;

const JOURNAL_BYTES: usize = 8 << 10;
pub(super) const PROGRESS_FILE: usize = 2;

/// The two journals, the progress file and the engine's records.
#[derive(Clone, Default)]
pub(super) struct Image {
    pub(super) files: [Vec<u8>; 3],
    pub(super) engine: Model,
}

#[derive(Default)]
pub(super) struct DiskState {
    /// What reads see.
    pub(super) cached: Image,
    synced: [Vec<u8>; 3],
    /// Since each file's last sync: where, and what.
    unsynced: [Vec<(usize, Vec<u8>)>; 3],
    /// The step that finds this at zero fails, and so do all later ones.
    pub(super) steps_left: usize,
}

impl DiskState {
    fn step(&mut self) -> io::Result<()> {
        self.steps_left = self.steps_left.checked_sub(1).ok_or_else(|| io::Error::other("dead"))?;
        Ok(())
    }

    /// Keeps or loses each sector of each write that was not synced.
    pub(super) fn cut_power(&mut self, random: &mut fastrand::Rng) {
        let kept_of_eight = random.u8(..=8);
        for (index, file) in self.synced.iter_mut().enumerate() {
            let writes = std::mem::take(&mut self.unsynced[index]);
            for (offset, bytes) in &writes {
                for (number, sector) in bytes.chunks(SECTOR_BYTES).enumerate() {
                    if random.u8(..8) < kept_of_eight {
                        overwrite(file, offset + number * SECTOR_BYTES, sector);
                    }
                }
            }
            if random.bool() {
                file.resize(self.cached.files[index].len(), 0);
            }
            // A page that is written back while it changes reaches the disk as neither version.
            if let Some((offset, _)) = writes.last().filter(|_| index == PROGRESS_FILE)
                && random.u8(..4) == 0
            {
                file[offset + 12] ^= 0xff;
            }
        }
        self.cached.files = self.synced.clone();
    }
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

#[derive(Clone)]
pub(super) struct SimulatedDisk(Arc<Mutex<DiskState>>);

impl SimulatedDisk {
    pub(super) fn blank() -> Self {
        let files = [vec![], vec![], vec![0; progress::FILE_BYTES]];
        Self::holding(Image { files, engine: Model::new() })
    }

    pub(super) fn holding(image: Image) -> Self {
        let synced = image.files.clone();
        let state =
            DiskState { cached: image, synced, steps_left: usize::MAX, ..DiskState::default() };
        Self(Arc::new(Mutex::new(state)))
    }

    pub(super) fn state(&self) -> MutexGuard<'_, DiskState> {
        self.0.lock()
    }

    pub(super) fn devices(&self) -> Devices {
        let file = |index| Arc::new(SimulatedFile { disk: self.clone(), index }) as Arc<dyn Device>;
        let (journals, progress) = ([file(0), file(1)], file(PROGRESS_FILE));
        Devices { journals, progress, journal_bytes: JOURNAL_BYTES }
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    index: usize,
}

impl Device for SimulatedFile {
    fn read_all(&self) -> io::Result<Bytes> {
        Ok(self.disk.state().cached.files[self.index].clone().into())
    }

    fn write_at(&self, bytes: &[u8], offset: usize) -> io::Result<()> {
        let mut state = self.disk.state();
        state.step()?;
        overwrite(&mut state.cached.files[self.index], offset, bytes);
        state.unsynced[self.index].push((offset, bytes.into()));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.state();
        state.step()?;
        state.synced[self.index] = state.cached.files[self.index].clone();
        state.unsynced[self.index].clear();
        Ok(())
    }

    fn size(&self) -> io::Result<usize> {
        Ok(self.disk.state().cached.files[self.index].len())
    }

    fn truncate(&self, bytes: usize) -> io::Result<()> {
        let mut state = self.disk.state();
        state.step()?;
        state.cached.files[self.index].truncate(bytes);
        Ok(())
    }
}

/// An engine whose commits are small, so that a checkpoint has many steps.
impl Storage for SimulatedDisk {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.state().cached.engine.get(key).cloned())
    }

    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        let records = self.state().cached.engine.clone().into_iter();
        let mut inside = records.filter(|(key, _)| (from..to).contains(&&**key));
        let _ = inside.all(|(key, value)| visit(key, value));
        Ok(())
    }

    fn commit(&self, changes: &[KeyChange]) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        apply(&mut state.cached.engine, changes);
        state.step()
    }

    fn batch_limit(&self) -> usize {
        8
    }
}
