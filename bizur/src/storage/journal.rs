//! One journal file, which is filled with commits, and later filled again from its start.
//!
//! Writing over blocks that the file already has changes none of the filesystem's metadata, so a
//! sync is a single write to the device. Each filling has its own number, which tells its entries
//! from the remains of earlier ones.

use std::io;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::SEAL;
use super::blocks::{BLOCK_BYTES, Blocks};
use super::device::{Device, Devices};

/// A file grows by this share of its capacity at a time.
const GROWTH_STEPS: usize = 32;
/// The filling's number, then the checksum and the length of the changes.
pub(super) const HEADER_BYTES: usize = 20;
/// In the place of a value's length.
const DELETED: u32 = u32::MAX;

pub(super) type KeyChange = (Bytes, Option<Bytes>);

/// Of the changes, the filling's number and the entry's offset.
pub(super) type Checksum = fn(&[u8], u64, usize) -> u64;

/// Covers the offset, so that an entry is worthless in a sector that went astray.
pub(super) fn checksum(changes: &[u8], number: u64, offset: usize) -> u64 {
    xxh3_64_with_seed(changes, number ^ (offset as u64).rotate_left(32))
}

/// The changes of one commit, encoded.
pub(super) struct JournalEntry(Bytes);

impl JournalEntry {
    pub(super) fn new(changes: &[KeyChange]) -> Self {
        let size = |(key, value): &KeyChange| 8 + key.len() + value.as_ref().map_or(0, Bytes::len);
        let mut bytes = Vec::with_capacity(changes.iter().map(size).sum());
        for (key, value) in changes {
            bytes.put_u32(key.len() as u32);
            bytes.put_u32(value.as_ref().map_or(DELETED, |value| value.len() as u32));
            bytes.put_slice(key);
            bytes.put_slice(value.as_deref().unwrap_or_default());
        }
        Self(bytes.into())
    }

    /// As a filling's first, an entry also tells how long the filling before it is.
    pub(super) fn after_filling_of(self, previous_bytes: usize) -> Self {
        let length = Bytes::copy_from_slice(&(previous_bytes as u64).to_be_bytes());
        let Self(length_note) = Self::new(&[(Bytes::from_static(SEAL), Some(length))]);
        Self([length_note, self.0].concat().into())
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.changes_and_length_note().filter(|(key, _)| *key != SEAL)
    }

    fn changes_and_length_note(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (key_bytes, value_bytes) = (rest.try_get_u32().ok()?, rest.try_get_u32().ok()?);
            let key = rest.split_off(..key_bytes as usize)?;
            if value_bytes == DELETED {
                return Some((key, None));
            }
            Some((key, Some(rest.split_off(..value_bytes as usize)?)))
        })
    }
}

/// The entry at `offset`, and its filling's number, if it is whole.
pub(super) fn entry_at(
    file: &Bytes,
    offset: usize,
    checksum: Checksum,
) -> Option<(u64, JournalEntry)> {
    let mut rest = file.get(offset..)?;
    let (number, expected) = (rest.try_get_u64().ok()?, rest.try_get_u64().ok()?);
    let length = rest.try_get_u32().ok()?;
    let changes = rest.get(..length as usize)?;
    (checksum(changes, number, offset) == expected)
        .then(|| (number, JournalEntry(file.slice_ref(changes))))
}

/// What a journal file holds of one filling.
#[derive(Default)]
pub(super) struct Filling {
    /// All that are whole.
    pub(super) entries: Vec<JournalEntry>,
    /// Where the first entry that is torn, damaged or unwritten begins.
    pub(super) whole_bytes: usize,
    /// Whether a whole entry follows that one, which was therefore acknowledged.
    pub(super) has_gap: bool,
}

impl Filling {
    pub(super) fn find(file: &Bytes, number: u64, checksum: Checksum) -> Self {
        let (mut filling, mut offset, prefix) = (Self::default(), 0, number.to_be_bytes());
        while let Some(skipped) = file[offset..].array_windows().position(|it| *it == prefix) {
            offset += skipped;
            let Some((_, entry)) = entry_at(file, offset, checksum) else {
                offset += 1;
                continue;
            };
            filling.has_gap |= offset != filling.whole_bytes;
            offset += HEADER_BYTES + entry.0.len();
            if !filling.has_gap {
                filling.whole_bytes = offset;
            }
            filling.entries.push(entry);
        }
        filling
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.entries.iter().flat_map(JournalEntry::changes)
    }

    /// The length of the filling before this one, if this one tells it.
    pub(super) fn previous_bytes(&self) -> Option<usize> {
        let (key, length) = self.entries.first()?.changes_and_length_note().next()?;
        (key == SEAL).then_some(length?.try_get_u64().ok()? as usize)
    }
}

/// A filling that is being written.
pub(super) struct Journal {
    device: Arc<dyn Device>,
    pub(super) number: u64,
    pub(super) filled_bytes: usize,
    capacity_bytes: usize,
    file_bytes: usize,
    /// The contents of the last block, which is written again with the next entry.
    partial_block: Vec<u8>,
    buffer: Blocks,
}

impl Journal {
    /// The engine must have the filling that this one overwrites.
    pub(super) fn begin(devices: &Devices, number: u64) -> io::Result<Self> {
        let (device, capacity_bytes) = (devices.journal(number).clone(), devices.journal_bytes);
        if device.size()? > capacity_bytes {
            device.truncate(capacity_bytes)?;
        }
        let (file_bytes, (partial_block, buffer)) = (device.size()?, Default::default());
        let filled_bytes = 0;
        Ok(Self { device, number, filled_bytes, capacity_bytes, file_bytes, partial_block, buffer })
    }

    pub(super) fn has_room_for(&self, entry: &JournalEntry) -> bool {
        self.filled_bytes == 0
            || self.filled_bytes + HEADER_BYTES + entry.0.len() <= self.capacity_bytes
    }

    /// Returns once the entry is durable.
    pub(super) fn append(&mut self, JournalEntry(changes): &JournalEntry) -> io::Result<()> {
        let offset = self.filled_bytes;
        let start = offset - self.partial_block.len();
        self.filled_bytes += HEADER_BYTES + changes.len();
        let mut end = self.filled_bytes.next_multiple_of(BLOCK_BYTES);
        if end > self.file_bytes {
            end = end.next_multiple_of(BLOCK_BYTES.max(self.capacity_bytes / GROWTH_STEPS));
            self.file_bytes = end;
        }

        let parts: [&[u8]; 5] = [
            &self.partial_block,
            &self.number.to_be_bytes(),
            &checksum(changes, self.number, offset).to_be_bytes(),
            &(changes.len() as u32).to_be_bytes(),
            changes,
        ];
        let blocks = self.buffer.fill(&parts, end - start);
        let filled = &blocks[..self.filled_bytes - start];
        filled.as_chunks::<BLOCK_BYTES>().1.clone_into(&mut self.partial_block);

        self.device.write_at(blocks, start)?;
        self.device.sync()
    }
}
