//! What the journals hold and the engine does not, and the proof that nothing is missing.
//!
//! The engine's seal names the last filling that it has, so the journals must hold the next two.
//! The progress file says how long those are at least. Each of the three exposes a loss in another.

use std::io;

use bytes::Bytes;

use super::device::{Devices, JOURNALS, PROGRESS, journal_of};
use super::files::damage;
use super::journal::{Filling, checksum, entry_at};
use super::layer::Layer;
use super::progress::JournalPosition;
use crate::secret::random_bytes;

pub(super) struct JournalBacklog {
    pub(super) changes: Layer,
    /// The end of the second filling, which may be empty.
    pub(super) end: JournalPosition,
}

impl JournalBacklog {
    /// For journals that hold no filling yet.
    pub(super) fn first(changes: Layer) -> Self {
        // Random, so that neither a stored value nor another node's file can pass for an entry.
        let filling = (1 << 62) + (u64::from_ne_bytes(random_bytes()) >> 2);
        Self { changes, end: JournalPosition { filling, ..JournalPosition::default() } }
    }

    /// Changes nothing. `seal` is what the engine holds under that key.
    pub(super) fn read(devices: &Devices, seal: Option<Bytes>) -> io::Result<Self> {
        let seal = decode_seal(seal)?;
        let progress = JournalPosition::read(&devices.progress.read_all()?)?;
        if progress.filling > seal + 2 {
            return Err(engine_went_back());
        }
        if progress.filling < seal {
            return Err(damage(format!("its `{PROGRESS}` has gone back to an earlier state")));
        }
        let read = |number| {
            // A killed predecessor's last entry must not reach the engine in part and then be lost.
            devices.journal(number).sync()?;
            let file = devices.journal(number).read_all()?;
            if entry_at(&file, 0, checksum).is_some_and(|(found, _)| found > number) {
                return Err(engine_went_back());
            }
            let filling = Filling::find(&file, number, checksum);
            check_length(&filling, number, progress.bytes_of(number)).map(|()| filling)
        };
        let (older, newer) = (read(seal + 1)?, read(seal + 2)?);
        check_length(&older, seal + 1, newer.previous_bytes().unwrap_or(0))?;

        let mut changes = Layer::default();
        changes.extend(older.changes().chain(newer.changes()));
        let (previous_bytes, bytes) = (older.whole_bytes, newer.whole_bytes);
        Ok(Self { changes, end: JournalPosition { filling: seal + 2, bytes, previous_bytes } })
    }
}

pub(super) fn decode_seal(seal: Option<Bytes>) -> io::Result<u64> {
    let bytes = seal.and_then(|seal| seal.as_array().copied());
    bytes.map(u64::from_be_bytes).ok_or_else(|| damage("its `records` have lost their seal"))
}

/// Only an entry that nobody was told of may be missing.
pub(super) fn check_length(filling: &Filling, number: u64, least_bytes: usize) -> io::Result<()> {
    if filling.has_gap || filling.whole_bytes < least_bytes {
        let (name, offset) = (JOURNALS[journal_of(number)], filling.whole_bytes);
        return Err(damage(format!("its `{name}` has lost commits, from byte {offset} on")));
    }
    Ok(())
}

pub(super) fn engine_went_back() -> io::Error {
    damage("its `records` have gone back to an earlier state")
}
