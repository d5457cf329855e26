//! Reads as much as it can from a data directory, and never writes to it.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;

use super::backlog::{check_length, decode_seal, engine_went_back};
use super::device::{JOURNALS, PROGRESS, journal_of};
use super::directory::{DataDirectory, RECORDS, engine_in};
use super::files::{is_exhaustion, must_exist, read_around_errors};
use super::format1::{self, OnDamage};
use super::journal::{Filling, KeyChange, checksum, entry_at};
use super::layer::Layer;
use super::marker::Marker;
use super::payloads::{MemoryPayloads, PayloadFiles, Payloads};
use super::progress::JournalPosition;
use super::remains::Remains;
use super::{Engine, MemoryStorage, SEAL, Storage, StorageError, fjall, scan_overlaid, sled};
use crate::BlobId;

/// The records, and a sentence on each loss.
pub(super) fn records(
    directory: &DataDirectory,
) -> Result<(Arc<dyn Storage>, Vec<String>), StorageError> {
    let (marker, mut losses) = (directory.marker()?, Vec::new());
    let mut on_damage = |error: io::Error| {
        if is_exhaustion(&error) || error.kind() == io::ErrorKind::PermissionDenied {
            return Err(error);
        }
        if !losses.contains(&error.to_string()) {
            losses.push(error.to_string());
        }
        Ok(())
    };
    let checked = directory.check(marker).map(drop).or_else(&mut on_damage);
    let salvaged = checked.and_then(|()| read(directory.path(), marker, &mut on_damage));
    Ok((Arc::new(salvaged.map_err(|cause| directory.failure(&cause))?), losses))
}

fn read(directory: &Path, marker: Marker, on_damage: OnDamage) -> io::Result<Salvaged> {
    let (records, mut changes) = (directory.join(RECORDS), Layer::default());
    let files = JOURNALS.map(|name| read_part(&directory.join(name), on_damage));
    let journals = match files {
        [Ok(a), Ok(b)] => [a, b],
        [Err(error), _] | [_, Err(error)] => return Err(error),
    };
    // A marker may have gone back, and a migration may have been interrupted.
    let is_format_1 = journals.iter().all(|file| entry_at(file, 0, checksum).is_none())
        && match marker {
            Marker::Known { format, .. } => format == 1,
            _ => !directory.join(PROGRESS).exists(),
        };
    let remains: Box<dyn Remains> = match engine_in(directory) {
        Some(Engine::Fjall) => {
            let tables = fjall::RescuedTables::open(&records, on_damage)?;
            if is_format_1 {
                tables.read_own_journals(&records, &mut changes, on_damage)?;
            }
            Box::new(tables)
        }
        Some(Engine::Sled) => sled::rescue(&records, !is_format_1, on_damage)?,
        None => Box::new(MemoryStorage::default()),
    };
    if is_format_1 {
        format1::read_journals(directory, &mut changes, on_damage)?;
    } else {
        let progress = JournalPosition::read(&read_part(&directory.join(PROGRESS), on_damage)?);
        let progress =
            progress.or_else(|error| on_damage(error).map(|()| JournalPosition::default()))?;
        let seal = decode_seal(remains.get(SEAL)?).or_else(|error| on_damage(error).map(|()| 0))?;
        read_journals(&journals, seal, progress, &mut changes, on_damage)?;
    }
    Ok(Salvaged { remains, changes: RwLock::new(changes) })
}

fn read_part(path: &Path, on_damage: OnDamage) -> io::Result<Bytes> {
    let contents = must_exist(path, read_around_errors(path));
    contents.or_else(|error| on_damage(error).map(|()| Bytes::new()))
}

/// Takes every whole entry of every filling that the engine lacks.
fn read_journals(
    journals: &[Bytes; 2],
    seal: u64,
    progress: JournalPosition,
    changes: &mut Layer,
    on_damage: OnDamage,
) -> io::Result<()> {
    let first_entries = journals.iter().filter_map(|file| entry_at(file, 0, checksum));
    let mut numbers = BTreeSet::from_iter(first_entries.map(|(number, _)| number));
    numbers.extend([progress.filling.saturating_sub(1), progress.filling]);
    if seal > 0 {
        numbers.extend([seal + 1, seal + 2]);
        if numbers.last() > Some(&(seal + 2)) {
            on_damage(engine_went_back())?;
        }
    }
    for number in numbers.split_off(&(seal + 1)) {
        let filling = Filling::find(&journals[journal_of(number)], number, checksum);
        check_length(&filling, number, progress.bytes_of(number)).or_else(&mut *on_damage)?;
        changes.extend(filling.changes());
    }
    Ok(())
}

/// A storage that starts out as `remains`, and keeps its changes in memory.
pub(crate) fn writable_over(remains: Box<dyn Remains>) -> Arc<dyn Storage> {
    Arc::new(Salvaged { remains, changes: RwLock::default() })
}

struct Salvaged {
    remains: Box<dyn Remains>,
    /// From the journals, and from commits.
    changes: RwLock<Layer>,
}

impl Storage for Salvaged {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        match self.changes.read_recursive().get(key) {
            Some(change) => Ok(change.map(Bytes::copy_from_slice)),
            None => self.remains.get(key),
        }
    }

    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        scan_overlaid(self.changes.read_recursive().range(from, to), visit, |visit| {
            self.remains.scan(from, to, &mut |key, value| key == SEAL || visit(key, value))
        })
    }

    fn commit(&self, changes: &[KeyChange]) -> io::Result<()> {
        self.changes.write().extend(changes.iter().map(|(key, value)| (&**key, value.as_deref())));
        Ok(())
    }

    fn batch_limit(&self) -> usize {
        4096
    }
}

pub(super) fn payloads(directories: &[DataDirectory]) -> impl Payloads + use<> {
    let files = directories.iter().map(|directory| PayloadFiles::in_place(directory.path()));
    SalvagedPayloads { files: files.collect(), written: MemoryPayloads::default() }
}

/// The files stay readable even when they are removed.
struct SalvagedPayloads {
    files: Vec<PayloadFiles>,
    written: MemoryPayloads,
}

impl Payloads for SalvagedPayloads {
    fn write(&self, payloads: &[(BlobId, Bytes)]) -> io::Result<()> {
        self.written.write(payloads)
    }

    fn read(&self, id: &BlobId) -> io::Result<Option<Bytes>> {
        let in_files = || self.files.iter().find_map(|files| files.read(id).transpose());
        self.written.read(id).transpose().or_else(in_files).transpose()
    }

    fn remove(&self, id: &BlobId) -> io::Result<()> {
        self.written.remove(id)
    }

    fn list(&self, group: u8) -> io::Result<Vec<BlobId>> {
        let files = self.files.iter().flat_map(|files| files.list(group).unwrap_or_default());
        Ok(Vec::from_iter(BTreeSet::from_iter(files.chain(self.written.list(group)?))))
    }
}
