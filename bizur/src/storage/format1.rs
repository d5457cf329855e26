//! The journals of format 1, which are read once, when a directory migrates.
//!
//! Their entries have another checksum. A filling's number is the file's first eight bytes, and a
//! checkpoint zeroed the first header.

use std::io;
use std::path::Path;

use bytes::{Buf, Bytes};
use xxhash_rust::xxh3::xxh3_64;

use super::device::JOURNALS;
use super::files::{damage, must_exist, read_uncached};
use super::journal::{self, Filling, HEADER_BYTES, entry_at};
use super::layer::Layer;
use super::marker::MARKER;

const SECTOR_BYTES: usize = 512;

/// Is told of damage, and decides whether the reading goes on.
pub(super) type OnDamage<'a> = &'a mut dyn FnMut(io::Error) -> io::Result<()>;

pub(super) fn checksum(changes: &[u8], number: u64, _offset: usize) -> u64 {
    xxh3_64(changes) ^ number
}

pub(super) fn read_journals(
    directory: &Path,
    changes: &mut Layer,
    on_damage: OnDamage,
) -> io::Result<()> {
    let mut fillings = Vec::new();
    for name in JOURNALS {
        let path = directory.join(name);
        let file = match must_exist(&path, read_uncached(&path)) {
            Ok(file) => Bytes::from(file),
            Err(error) => on_damage(error).map(|()| Bytes::new())?,
        };
        if entry_at(&file, 0, journal::checksum).is_some() {
            on_damage(damage(format!("its `{MARKER}` has gone back to an earlier state")))?;
        }
        let Some(number) = number_of(&file) else { continue };
        let filling = Filling::find(&file, number, checksum);
        if filling.has_gap {
            let offset = filling.whole_bytes;
            on_damage(damage(format!("its `{name}` has lost commits, from byte {offset} on")))?;
        }
        fillings.push((number, filling));
    }
    fillings.sort_by_key(|(number, _)| *number);
    fillings.iter().for_each(|(_, filling)| changes.extend(filling.changes()));
    Ok(())
}

/// `None` if the journal is empty.
fn number_of(file: &Bytes) -> Option<u64> {
    if let Some((number, _)) = entry_at(file, 0, checksum) {
        return Some(number);
    }
    let (header, rest) = file.get(..SECTOR_BYTES)?.split_at(HEADER_BYTES);
    let is_zero = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
    if is_zero(header) {
        // Only the header of a filling is zeroed, so one that is empty keeps its first change.
        return is_zero(rest).then(|| number_of_first_pair(file))?;
    }
    // Either the number is right, or the checksum implies it and the second entry confirms it.
    let mut header = header;
    let (stated, sum, length) = (header.get_u64(), header.get_u64(), header.get_u32() as usize);
    let implied = file[HEADER_BYTES..].get(..length).map(|changes| xxh3_64(changes) ^ sum);
    let second = entry_at(file, HEADER_BYTES + length, checksum).map(|(number, _)| number);
    second.filter(|_| second == implied).or(Some(stated))
}

/// The number of the first whole entry that another of its filling follows.
fn number_of_first_pair(file: &Bytes) -> Option<u64> {
    file.array_windows::<HEADER_BYTES>().enumerate().find_map(|(offset, header)| {
        let (number, length) = ((&header[..]).get_u64(), (&header[16..]).get_u32() as usize);
        let next = file.get(offset + HEADER_BYTES + length..)?;
        let has_successor = number != 0 && next.starts_with(&header[..8]);
        has_successor.then(|| entry_at(file, offset, checksum))?.map(|_| number)
    })
}
