//! How far the journals are known to reach, kept outside them.
//!
//! A journal alone cannot tell a last entry that a crash tore from one that was acknowledged and
//! then damaged. So each commit notes its end here, once it is durable. The note is not synced:
//! whenever it reaches the disk it is true, and a power cut can only leave it behind.

use std::io;
use std::sync::Arc;

use bytes::Buf;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::blocks::BLOCK_BYTES;
use super::device::{Device, PROGRESS};
use super::files::damage;

/// Two blocks take turns, since the disk may be copying one from memory while it changes.
pub(super) const FILE_BYTES: usize = 2 * BLOCK_BYTES;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct JournalPosition {
    /// The number of the filling that is being written.
    pub(super) filling: u64,
    pub(super) bytes: usize,
    /// The length of the filling before it.
    pub(super) previous_bytes: usize,
}

impl JournalPosition {
    /// The later of the two that the file holds.
    pub(super) fn read(file: &[u8]) -> io::Result<Self> {
        let latest = file.chunks(BLOCK_BYTES).take(2).filter_map(Self::decode).max();
        latest.ok_or_else(|| damage(format!("its `{PROGRESS}` fails its checksum")))
    }

    /// How much of that filling must be in its journal, unless the engine has it.
    pub(super) fn bytes_of(&self, filling: u64) -> usize {
        match self.filling.checked_sub(filling) {
            Some(0) => self.bytes,
            Some(1) => self.previous_bytes,
            _ => 0,
        }
    }

    fn encode(&self) -> [[u8; 8]; 4] {
        let (bytes, previous_bytes) = (self.bytes as u64, self.previous_bytes as u64);
        let mut fields = [self.filling, bytes, previous_bytes, 0].map(u64::to_be_bytes);
        fields[3] = xxh3_64(fields[..3].as_flattened()).to_be_bytes();
        fields
    }

    fn decode(block: &[u8]) -> Option<Self> {
        let mut rest = block;
        let mut next = || rest.try_get_u64().ok();
        let position =
            Self { filling: next()?, bytes: next()? as usize, previous_bytes: next()? as usize };
        block.starts_with(position.encode().as_flattened()).then_some(position)
    }
}

pub(super) struct ProgressFile {
    device: Arc<dyn Device>,
    latest: Mutex<LatestNote>,
}

struct LatestNote {
    position: JournalPosition,
    /// The one that was written last.
    block: usize,
    is_synced: bool,
}

impl ProgressFile {
    /// Notes `position`, and first mends a block that a power cut tore, so that the next cut
    /// cannot tear the only good one.
    pub(super) fn open(device: Arc<dyn Device>, position: JournalPosition) -> io::Result<Self> {
        // A killed predecessor's mend may be in memory only.
        device.sync()?;
        let file = device.read_all()?;
        let second_is_whole = file.get(BLOCK_BYTES..).and_then(JournalPosition::decode).is_some();
        let latest = LatestNote { position, block: usize::from(second_is_whole), is_synced: false };
        let progress = Self { device, latest: Mutex::new(latest) };
        progress.note(position)?;
        progress.device.sync()?;
        Ok(progress)
    }

    pub(super) fn position(&self) -> JournalPosition {
        self.latest.lock().position
    }

    /// Everything up to `position` must be durable.
    pub(super) fn note(&self, position: JournalPosition) -> io::Result<()> {
        let mut latest = self.latest.lock();
        (latest.position, latest.is_synced) = (position, false);
        self.write(&mut latest)
    }

    /// Makes the latest note durable, in both blocks.
    pub(super) fn sync(&self) -> io::Result<()> {
        let mut latest = self.latest.lock();
        self.write(&mut latest)?;
        latest.is_synced = true;
        drop(latest);
        self.device.sync()
    }

    pub(super) fn sync_if_moved(&self) -> io::Result<()> {
        if self.latest.lock().is_synced { Ok(()) } else { self.sync() }
    }

    /// Checks that the file is still the one that gets the notes.
    pub(super) fn verify(&self) -> io::Result<()> {
        let expected = self.position();
        let is_current = |file: &[u8]| JournalPosition::read(file).map(|found| found >= expected);
        if is_current(&self.device.read_all()?).unwrap_or(false) {
            return Ok(());
        }
        let _no_note_is_half_written = self.latest.lock();
        match is_current(&self.device.read_all()?)? {
            true => Ok(()),
            false => Err(damage(format!("its `{PROGRESS}` has gone back to an earlier state"))),
        }
    }

    fn write(&self, latest: &mut LatestNote) -> io::Result<()> {
        latest.block ^= 1;
        self.device.write_at(latest.position.encode().as_flattened(), latest.block * BLOCK_BYTES)
    }
}
