//! sled reuses the room of deleted records, but seldom gives it back, so a node that they filled
//! would stay full. Once most are gone, the rest move to a new database.

use std::io;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::copy::{Trial, bytes_in};
use super::{RECOVERY_BYTES, SledStorage, await_closing, check, open_database, to_io};

const LEAST_GAIN_BYTES: u64 = 8 << 20;
/// About how much room sled takes for each byte of a record.
const OVERHEAD: u64 = 3;
/// Copying more holds up writes, and is done only when room is short.
const QUICK_BYTES: u64 = 64 << 20;

/// In bytes of keys and values.
pub(super) struct DatabaseUsage {
    live: u64,
    /// The most that these files have held.
    peak: u64,
}

impl DatabaseUsage {
    pub(super) fn of(records: &Path, live: u64) -> io::Result<Self> {
        Ok(Self { live, peak: live.max(bytes_in(records)? / OVERHEAD) })
    }

    pub(super) fn note_change(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        let bytes = |value: Option<&[u8]>| value.map_or(0, |it| (key.len() + it.len()) as u64);
        self.live = (self.live + bytes(new)).saturating_sub(bytes(old));
        self.peak = self.peak.max(self.live);
    }

    fn calls_for_shrinking(&self, free_bytes: u64) -> bool {
        self.peak >= self.live + self.live.max(LEAST_GAIN_BYTES)
            && free_bytes >= OVERHEAD * self.live + RECOVERY_BYTES
            && (self.live <= QUICK_BYTES || free_bytes < OVERHEAD * self.peak)
    }
}

impl SledStorage {
    pub(super) fn shrink_if_worthwhile(&self, free_bytes: u64) -> io::Result<()> {
        if !self.usage.lock().calls_for_shrinking(free_bytes) {
            return Ok(());
        }
        let Some(_alone) = self.copying.try_lock() else { return Ok(()) };
        let (no_commit, copy) = (self.directory.lock(), Trial::empty(&self.path)?);
        let copied = copy_records(&*self.database()?, &copy.0);
        match copied {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {}
            copied => {
                copied?;
                await_closing(&copy.0)?;
                nix::unistd::syncfs(&*no_commit)?;
                self.exchange_with(&copy.0)?;
                nix::unistd::syncfs(&*no_commit)?;
            }
        }
        let mut usage = self.usage.lock();
        usage.peak = usage.live;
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

fn copy_records(database: &sled::Db, path: &Path) -> io::Result<()> {
    let copy = open_database(path)?;
    for entry in database.iter() {
        let (key, value) = entry.map_err(to_io)?;
        copy.insert(key, value).map_err(to_io)?;
    }
    copy.flush().map_err(to_io)?;
    check(&copy, &mut |_| true)
}
