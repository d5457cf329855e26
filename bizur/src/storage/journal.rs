//! One journal file, which is filled with commits, emptied, and filled again.
//!
//! Writing over blocks that the file already has changes none of the filesystem's metadata, so a
//! sync is a single write to the device. Each filling has its own number, which tells its entries
//! from the remains of earlier ones.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use bytes::{Buf, BufMut, Bytes};
use nix::fcntl::OFlag;
use xxhash_rust::xxh3::xxh3_64;

use super::blocks::{BLOCK_BYTES, Blocks};
use super::files::unless_missing;

/// What a journal holds before the other takes over. A single larger commit still fits.
const CAPACITY_BYTES: usize = 8 << 20;
const GROWTH_BYTES: usize = 256 << 10;
/// The filling's number, then the checksum and the length of the changes.
const HEADER_BYTES: usize = 20;
/// In the place of a value's length.
const DELETED: u32 = u32::MAX;

pub(super) type Change = (Bytes, Option<Bytes>);

/// The changes of one commit, encoded.
pub(super) struct Entry(Bytes);

impl Entry {
    pub(super) fn new(changes: &[Change]) -> Self {
        let size = |(key, value): &Change| 8 + key.len() + value.as_ref().map_or(0, Bytes::len);
        let mut bytes = Vec::with_capacity(changes.iter().map(size).sum());
        for (key, value) in changes {
            bytes.put_u32(key.len() as u32);
            bytes.put_u32(value.as_ref().map_or(DELETED, |value| value.len() as u32));
            bytes.put_slice(key);
            bytes.put_slice(value.as_deref().unwrap_or_default());
        }
        Self(bytes.into())
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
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

/// What a journal file held when it was opened.
#[derive(Default)]
pub(super) struct Filling {
    /// Zero if the journal is empty.
    pub(super) number: u64,
    pub(super) entries: Vec<Entry>,
}

impl Filling {
    /// Drops a last entry that a crash tore. Damage to any other is an error, since that entry
    /// was acknowledged.
    pub(super) fn read(path: &Path) -> io::Result<Self> {
        let Some(file) = unless_missing(File::open(path))? else { return Ok(Self::default()) };
        // A killed predecessor's last entry must not reach the engine in part and then be lost.
        file.sync_data()?;
        let mut rest = Bytes::from(fs::read(path)?);
        let Some(number) = rest.clone().try_get_u64().ok().filter(|number| *number != 0) else {
            return Ok(Self::default());
        };
        let mut entries = Vec::new();
        while let Some(changes) = changes_at(&rest, number) {
            let end = HEADER_BYTES + changes.len();
            entries.push(Entry(rest.split_to(end).slice(HEADER_BYTES..)));
        }
        if (1..rest.len()).any(|start| changes_at(&rest[start..], number).is_some())
            || (entries.is_empty() && has_damaged_number(&rest))
        {
            let name = path.file_name().unwrap_or_default().display();
            return Err(io::Error::other(format!("its file `{name}` is damaged")));
        }
        Ok(Self { number, entries })
    }
}

/// The encoded changes of the entry that `bytes` start with, if it is whole and of this filling.
fn changes_at(bytes: &[u8], number: u64) -> Option<&[u8]> {
    let mut rest = bytes.strip_prefix(&number.to_be_bytes())?;
    let (checksum, length) = (rest.try_get_u64().ok()?, rest.try_get_u32().ok()?);
    rest.get(..length as usize).filter(|changes| xxh3_64(changes) ^ number == checksum)
}

/// Whether the first entry's checksum implies another number, which the second entry confirms.
fn has_damaged_number(file: &[u8]) -> bool {
    let confirmed = || {
        let mut rest = file.get(8..)?;
        let (checksum, length) = (rest.try_get_u64().ok()?, rest.try_get_u32().ok()?);
        let (changes, next) = rest.split_at_checked(length as usize)?;
        changes_at(next, xxh3_64(changes) ^ checksum)
    };
    confirmed().is_some()
}

pub(super) struct Journal {
    file: File,
    file_bytes: usize,
    filled_bytes: usize,
    /// The contents of the last block, which is written again with the next entry.
    partial_block: Vec<u8>,
    buffer: Blocks,
}

impl Journal {
    /// Opens or makes the file, and empties it.
    pub(super) fn open_empty(path: &Path) -> io::Result<Self> {
        let open = |flags: OFlag| {
            let file = File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .custom_flags(flags.bits())
                .open(path)?;
            let file_bytes = file.metadata()?.len() as usize;
            let (partial_block, buffer) = Default::default();
            let mut journal = Self { file, file_bytes, filled_bytes: 0, partial_block, buffer };
            journal.empty().map(|()| journal)
        };
        // Nothing reads a journal while it is in use, so the page cache is only in the way.
        match open(OFlag::O_DIRECT) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => open(OFlag::empty()),
            opened => opened,
        }
    }

    pub(super) fn has_room_for(&self, entry: &Entry) -> bool {
        self.filled_bytes == 0 || self.filled_bytes + HEADER_BYTES + entry.0.len() <= CAPACITY_BYTES
    }

    /// Returns once the entry is durable. `number` must not change until the journal is emptied.
    pub(super) fn append(&mut self, number: u64, Entry(changes): &Entry) -> io::Result<()> {
        let start = self.filled_bytes - self.partial_block.len();
        self.filled_bytes += HEADER_BYTES + changes.len();
        let mut end = self.filled_bytes.next_multiple_of(BLOCK_BYTES);
        if end > self.file_bytes {
            end = end.next_multiple_of(GROWTH_BYTES);
            self.file_bytes = end;
        }

        let parts: [&[u8]; 5] = [
            &self.partial_block,
            &number.to_be_bytes(),
            &(xxh3_64(changes) ^ number).to_be_bytes(),
            &(changes.len() as u32).to_be_bytes(),
            changes,
        ];
        let blocks = self.buffer.fill(&parts, end - start);
        let filled = &blocks[..self.filled_bytes - start];
        filled.as_chunks::<BLOCK_BYTES>().1.clone_into(&mut self.partial_block);

        self.file.write_all_at(blocks, start as u64)?;
        self.file.sync_data()
    }

    /// Durably, so that a crash during the next filling cannot bring a part of this one back.
    pub(super) fn empty(&mut self) -> io::Result<()> {
        // Only one sector changes, so a torn write leaves the filling whole or gone.
        let first_block = self.buffer.fill(&[], BLOCK_BYTES);
        let _short_if_new = self.file.read_at(first_block, 0)?;
        first_block[..HEADER_BYTES].fill(0);
        self.file.write_all_at(first_block, 0)?;
        self.file.sync_data()?;

        self.filled_bytes = 0;
        self.partial_block.clear();
        self.buffer = Blocks::default();
        if self.file_bytes > CAPACITY_BYTES {
            self.file_bytes = CAPACITY_BYTES;
            self.file.set_len(CAPACITY_BYTES as u64)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(value_bytes: usize) -> Vec<Change> {
        vec![("key".into(), Some(vec![7; value_bytes].into())), ("gone".into(), None)]
    }

    fn fill(journal: &mut Journal, number: u64, sizes: &[usize]) {
        sizes.iter().for_each(|size| journal.append(number, &Entry::new(&put(*size))).unwrap());
    }

    fn assert_holds(path: &Path, sizes: &[usize]) {
        let entries = Filling::read(path).unwrap().entries.into_iter();
        let copy = Bytes::copy_from_slice;
        let commits = entries.map(|entry| {
            Vec::from_iter(entry.changes().map(|(key, value)| (copy(key), value.map(copy))))
        });
        assert!(commits.eq(sizes.iter().copied().map(put)), "not {sizes:?}");
    }

    fn filled(sizes: &[usize]) -> (tempfile::TempPath, Journal) {
        let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        let mut journal = Journal::open_empty(&path).unwrap();
        fill(&mut journal, 5, sizes);
        (path, journal)
    }

    #[test]
    fn an_entry_is_pinned() {
        let changes = b"\0\0\0\x03\0\0\0\x01key\x07\0\0\0\x04\xff\xff\xff\xffgone";
        let checksum = (xxh3_64(changes) ^ 5).to_be_bytes();
        let entry = [b"\0\0\0\0\0\0\0\x05", &checksum[..], b"\0\0\0\x18", changes].concat();
        assert!(fs::read(filled(&[1]).0).unwrap().starts_with(&entry));
    }

    #[test]
    fn a_filling_holds_its_own_entries_and_none_of_the_last() {
        // The first ends exactly on a block, and so hides no old entry behind its padding.
        let sizes = [BLOCK_BYTES - 43, 0, 5000, 1, GROWTH_BYTES, CAPACITY_BYTES, 9];
        let (path, mut journal) = filled(&sizes);
        assert_holds(&path, &sizes);
        journal.empty().unwrap();
        assert_holds(&path, &[]);
        assert_eq!(path.metadata().unwrap().len(), CAPACITY_BYTES as u64);
        fill(&mut journal, 6, &sizes[..1]);
        assert_holds(&path, &sizes[..1]);
    }

    #[test]
    fn a_torn_last_entry_is_dropped_and_damage_before_it_is_an_error() {
        let (path, _journal) = filled(&[10, 10, 10]);
        let entry_bytes = HEADER_BYTES + Entry::new(&put(10)).0.len();
        let mut whole = fs::read(&path).unwrap();
        whole.truncate(3 * entry_bytes);
        for at in 0..whole.len() {
            let mut damaged = whole.clone();
            damaged[at] ^= 0x10;
            fs::write(&path, damaged).unwrap();
            match at / entry_bytes {
                2 => assert_holds(&path, &[10, 10]),
                _ => assert!(Filling::read(&path).is_err(), "byte {at}"),
            }
            fs::write(&path, &whole[..at]).unwrap();
            assert_holds(&path, &[10, 10][..at / entry_bytes]);
        }
    }
}
