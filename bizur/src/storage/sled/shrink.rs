//! sled reuses the room of deleted records, but seldom gives it back, so a node that they filled
//! would stay full. Once its files are mostly waste, the records move to a new database.
//!
//! The files are measured, for their size does not follow the records': deleting makes them grow.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::copy::{Trial, bytes_in};
use super::{RECOVERY_BYTES, SledStorage, await_closing, check, open_database, to_io};
use crate::storage::space::Room;

const LEAST_GAIN_BYTES: u64 = 8 << 20;
/// About how much room sled takes for each byte of a record.
const OVERHEAD: u64 = 3;
/// Copying more holds up writes, and is done only when room is short.
const QUICK_BYTES: u64 = 64 << 20;
const BYTES_PER_ROOM_CHECK: usize = 64 << 10;
/// In calls to reclaim, which a node makes every few seconds.
const LONGEST_REST: u32 = 1024;

#[derive(Default)]
pub(super) struct DatabaseUsage {
    /// In bytes of keys and values.
    live: u64,
    /// What looked like waste even in the latest copy, as it does with tiny records.
    lasting_waste: u64,
    /// After a copy that ran out of room: how many calls to let pass, and how many have.
    rest: u32,
    rested: u32,
}

impl DatabaseUsage {
    pub(super) fn of(live: u64) -> Self {
        Self { live, ..Self::default() }
    }

    pub(super) fn note_change(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        let bytes = |value: Option<&[u8]>| value.map_or(0, |it| (key.len() + it.len()) as u64);
        self.live = (self.live + bytes(new)).saturating_sub(bytes(old));
    }

    fn waste(&self, file_bytes: u64) -> u64 {
        file_bytes.saturating_sub(OVERHEAD * self.live)
    }

    fn calls_for_shrinking(&mut self, file_bytes: u64, free_bytes: u64) -> bool {
        self.rested = self.rested.saturating_add(1);
        self.rested > self.rest
            && self.waste(file_bytes) >= self.lasting_waste + self.live.max(LEAST_GAIN_BYTES)
            && free_bytes >= OVERHEAD * self.live + RECOVERY_BYTES
            && (self.live <= QUICK_BYTES || free_bytes < file_bytes)
    }

    fn note_copy(&mut self, file_bytes: u64) {
        *self = Self { lasting_waste: self.waste(file_bytes), ..Self::of(self.live) };
    }

    fn note_lack_of_room(&mut self) {
        (self.rest, self.rested) = ((2 * self.rest).clamp(4, LONGEST_REST), 0);
    }
}

impl SledStorage {
    pub(super) fn shrink_if_worthwhile(&self, free_bytes: u64) -> io::Result<()> {
        let Some(_alone) = self.copying.try_lock() else { return Ok(()) };
        let file_bytes = bytes_in(&self.path)?;
        if !self.usage.lock().calls_for_shrinking(file_bytes, free_bytes) {
            return Ok(());
        }
        let (no_commit, copy) = (self.directory.lock(), Trial::empty(&self.path)?);
        let copied = copy_records(&*self.database()?, &copy.0, &no_commit);
        match copied {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                self.usage.lock().note_lack_of_room();
            }
            copied => {
                copied?;
                await_closing(&copy.0)?;
                nix::unistd::syncfs(&*no_commit)?;
                self.exchange_with(&copy.0)?;
                nix::unistd::syncfs(&*no_commit)?;
                self.usage.lock().note_copy(bytes_in(&self.path)?);
            }
        }
        Ok(())
    }

    /// After a crash either is in place, and both hold the same.
    fn exchange_with(&self, copy: &Path) -> io::Result<()> {
        let mut database = self.database.write();
        *database = None;
        await_closing(&self.path)?;
        if let Err(error) = renameat_with(CWD, copy, CWD, &self.path, RenameFlags::EXCHANGE) {
            tracing::warn!(%error, "this filesystem cannot swap sled's files for smaller ones");
        }
        *database = Some(open_database(&self.path)?);
        Ok(())
    }
}

/// sled hangs for good if it finds no room for a large page, so this gives up before the disk is full.
fn copy_records(database: &sled::Db, path: &Path, on_the_disk: &File) -> io::Result<()> {
    let require_room = || match Room::around(on_the_disk)?.bytes.free_bytes {
        RECOVERY_BYTES.. => Ok(()),
        _ => Err(io::Error::from(io::ErrorKind::StorageFull)),
    };
    require_room()?;
    let (copy, mut unchecked_bytes) = (open_database(path)?, 0);
    for entry in database.iter() {
        let (key, value) = entry.map_err(to_io)?;
        unchecked_bytes += key.len() + value.len();
        if unchecked_bytes >= BYTES_PER_ROOM_CHECK {
            require_room()?;
            unchecked_bytes = 0;
        }
        copy.insert(key, value).map_err(to_io)?;
    }
    copy.flush().map_err(to_io)?;
    check(&copy, &mut |_| true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_that_a_copy_left_large_are_not_copied_again_until_they_grow() {
        let mut usage = DatabaseUsage::of(4 << 20);
        assert!(usage.calls_for_shrinking(40 << 20, u64::MAX));
        usage.note_copy(40 << 20);
        assert!(!usage.calls_for_shrinking(47 << 20, u64::MAX));
        assert!(usage.calls_for_shrinking(48 << 20, u64::MAX));
    }
}
