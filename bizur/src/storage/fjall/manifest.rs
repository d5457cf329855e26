//! Checks the tree's files without opening the tree.
//!
//! `current` names a version file and holds its checksum, and that lists the tables with theirs.
//! The library writes these checksums but never reads them.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use lsm_tree::table::filter::standard_bloom::Builder as Filter;
use lsm_tree::{Cache, Checksum, DescriptorTable, InternalValue, SeqNo, Table, TableId};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

use super::to_io;
use crate::storage::files::{damage, open_uncached, read_uncached, unless_missing};
use crate::storage::{OnRead, SEAL};

pub(super) const TABLES: &str = "tables";
/// A start reads this much of the newest tables. Reads and the scrub check the others.
const CHECKED_AT_START_BYTES: u64 = 1 << 30;
const READ_BYTES: usize = 1 << 20;
/// The end of a table: the checksum, offset and length of its list of sections.
const TRAILER_BYTES: usize = 32;

pub(super) struct Manifest {
    pub(super) version: u64,
    /// The newest first.
    tables: Vec<ListedTable>,
}

pub(super) struct ListedTable {
    pub(super) id: TableId,
    pub(super) path: PathBuf,
    checksum: u128,
}

impl Manifest {
    pub(super) fn read(tree: &Path) -> io::Result<Self> {
        let read = |name: &str| {
            let contents = unless_missing(read_uncached(&tree.join(name)))?;
            contents.ok_or_else(|| damage(format!("the file `{name}` in `records` is gone")))
        };
        let garbled = || damage("the list of tables in `records` fails its checksum");
        let current = read("current")?;
        let mut fields = current.get(..24).ok_or_else(garbled)?;
        let (version, checksum) = (fields.get_u64_le(), fields.get_u128_le());
        let file = read(&format!("v{version}"))?;
        let tables = (xxh3_128(&file) == checksum).then(|| parse(&file, tree)).flatten();
        Ok(Self { version, tables: tables.ok_or_else(garbled)? })
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &ListedTable> {
        self.tables.iter()
    }

    pub(super) fn check_tables(&self) -> io::Result<()> {
        let mut read_bytes = 0;
        for table in &self.tables {
            if read_bytes >= CHECKED_AT_START_BYTES {
                table.check_sections()?;
                continue;
            }
            table.check_whole(&mut |bytes| {
                read_bytes += bytes;
                true
            })?;
        }
        Ok(())
    }

    pub(super) fn seal(&self) -> io::Result<Option<Bytes>> {
        let opener = Opener::new(0);
        for listed in &self.tables {
            if let Some(item) = find_in(&opener.open(&listed.path)?, SEAL)? {
                return Ok(Some(Bytes::copy_from_slice(&item.value)));
            }
        }
        Ok(None)
    }

    pub(super) fn highest_seqno(&self) -> io::Result<Option<SeqNo>> {
        let opener = Opener::new(0);
        self.tables.iter().try_fold(None, |highest: Option<SeqNo>, listed| {
            Ok(highest.max(Some(opener.open(&listed.path)?.get_highest_seqno())))
        })
    }
}

fn parse(file: &[u8], tree: &Path) -> Option<Vec<ListedTable>> {
    let archive = sfa::Reader::from_reader(&mut Cursor::new(file)).ok()?;
    let mut rest = file.get(archive.toc().section(b"tables")?.pos() as usize..)?;
    let mut tables = Vec::new();
    for _level in 0..rest.try_get_u8().ok()? {
        for _run in 0..rest.try_get_u8().ok()? {
            for _table in 0..rest.try_get_u32_le().ok()? {
                let (id, _kind) = (rest.try_get_u64_le().ok()?, rest.try_get_u8().ok()?);
                let (checksum, _seqno) = (rest.try_get_u128_le().ok()?, rest.try_get_u64().ok()?);
                tables.push(ListedTable {
                    id,
                    path: tree.join(TABLES).join(id.to_string()),
                    checksum,
                });
            }
        }
    }
    Some(tables)
}

impl ListedTable {
    /// Returns false if `on_read` stopped it.
    pub(super) fn check_whole(&self, on_read: OnRead) -> io::Result<bool> {
        let (mut file, mut hasher) = (open_table(&self.path)?, Xxh3Default::new());
        let mut buffer = vec![0; READ_BYTES];
        while let bytes @ 1.. = file.read(&mut buffer)? {
            hasher.update(&buffer[..bytes]);
            if !on_read(bytes as u64) {
                return Ok(false);
            }
        }
        if hasher.digest128() == self.checksum { Ok(true) } else { Err(garbled(&self.path)) }
    }

    fn check_sections(&self) -> io::Result<()> {
        check_sections(&self.path)
    }
}

/// The library allocates by a count in this list before it checks the list.
fn check_sections(path: &Path) -> io::Result<()> {
    let (mut file, mut tail) = (open_table(path)?, Vec::new());
    let start = file.metadata()?.len().saturating_sub(4096);
    file.seek(SeekFrom::Start(start))?;
    file.read_to_end(&mut tail)?;
    let is_whole = || {
        let mut trailer = &tail.last_chunk::<TRAILER_BYTES>()?[..];
        let (checksum, offset) = (trailer.get_u128_le(), trailer.get_u64_le());
        let list = tail.get(offset.checked_sub(start)? as usize..)?;
        (xxh3_128(list.get(..trailer.get_u64_le() as usize)?) == checksum).then_some(())
    };
    is_whole().ok_or_else(|| garbled(path))
}

fn open_table(path: &Path) -> io::Result<File> {
    unless_missing(open_uncached(path))?.ok_or_else(|| table_damage(path, "is gone"))
}

fn garbled(path: &Path) -> io::Error {
    table_damage(path, "fails its checksum")
}

fn table_damage(path: &Path, what: &str) -> io::Error {
    let name = path.file_name().unwrap_or_default().display();
    damage(format!("table {name} in `records` {what}"))
}

/// The table's latest value or tombstone for `key`.
pub(super) fn find_in(table: &Table, key: &[u8]) -> io::Result<Option<InternalValue>> {
    if !table.metadata.key_range.contains_key(key) {
        return Ok(None);
    }
    table.get(key, SeqNo::MAX, Filter::get_hash(key)).map_err(to_io)
}

/// Opens tables by themselves, for reading.
pub(super) struct Opener(Arc<Cache>, Arc<DescriptorTable>);

impl Opener {
    pub(super) fn new(cache_bytes: u64) -> Self {
        Self(Arc::new(Cache::with_capacity_bytes(cache_bytes)), Arc::new(DescriptorTable::new(64)))
    }

    pub(super) fn open(&self, path: &Path) -> io::Result<Table> {
        check_sections(path)?;
        let (cache, files, unused) = (self.0.clone(), Some(self.1.clone()), Checksum::from_raw(0));
        Table::recover(path.into(), unused, 0, 0, cache, files, false, false).map_err(to_io)
    }
}
