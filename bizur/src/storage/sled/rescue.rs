//! Reads what sled can still make of a scratch copy of its files.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use bytes::Bytes;
use tempfile::TempDir;

use super::copy::{files_in, unless_sled_panics};
use super::{SUM, check, open_database, sum_of};
use crate::storage::MemoryStorage;
use crate::storage::blocks::BLOCK_BYTES;
use crate::storage::files::damage;
use crate::storage::format1::OnDamage;
use crate::storage::remains::Remains;

struct RescuedDatabase {
    database: sled::Db,
    _scratch: TempDir,
}

pub(crate) fn rescue(
    records: &Path,
    has_sum: bool,
    on_damage: OnDamage,
) -> io::Result<Box<dyn Remains>> {
    // The settings are always the same, and the log alone may do without a snapshot.
    for left_out in [&["conf"][..], &["conf", "snap."]] {
        let scratch = copy_without(records, left_out)?;
        let database = match unless_sled_panics(|| open_database(scratch.path())) {
            Ok(database) => database,
            Err(error) => {
                on_damage(error)?;
                continue;
            }
        };
        let checked = unless_sled_panics(|| match has_sum {
            true => check(&database, &mut |_| true),
            false => sum_of(&database, &mut |_| true).map(drop),
        });
        if let Err(error) = checked {
            on_damage(damage(format!("{error}; some records may be missing or out of date")))?;
        }
        return Ok(Box::new(RescuedDatabase { database, _scratch: scratch }));
    }
    on_damage(damage("only the records in its journals are left"))?;
    Ok(Box::new(MemoryStorage::default()))
}

fn copy_without(records: &Path, left_out: &[&str]) -> io::Result<TempDir> {
    let scratch = tempfile::Builder::new().prefix("bizur-salvage").tempdir()?;
    fs::create_dir(scratch.path().join("blobs"))?;
    for (name, bytes) in files_in(records)? {
        if !left_out.iter().any(|start| name.to_string_lossy().starts_with(start)) {
            let mut source = File::open(records.join(&name))?;
            let mut target = File::create(scratch.path().join(name))?;
            copy_around_errors(&mut source, &mut target, bytes).map_err(|error| {
                let place = scratch.path();
                io::Error::other(format!("cannot copy it to {place:?}: {error}; set TMPDIR"))
            })?;
        }
    }
    Ok(scratch)
}

/// Leaves zeros for the blocks that the disk cannot read.
fn copy_around_errors(source: &mut File, target: &mut File, bytes: u64) -> io::Result<()> {
    if io::copy(source, target).is_ok() {
        return Ok(());
    }
    target.rewind()?;
    for offset in (0..bytes).step_by(BLOCK_BYTES) {
        let mut block = vec![0; BLOCK_BYTES.min((bytes - offset) as usize)];
        let _ = source.seek(SeekFrom::Start(offset)).and_then(|_| source.read_exact(&mut block));
        target.write_all(&block)?;
    }
    Ok(())
}

impl Remains for RescuedDatabase {
    /// Only a page knows where the next begins, so past a damaged one this reads from the far end.
    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        if from >= to {
            return Ok(());
        }
        let copy = Bytes::copy_from_slice;
        let mut offer = |key: &[u8], value: &[u8]| key == SUM || visit(copy(key), copy(value));
        let mut last = None;
        for entry in self.database.range(from..to) {
            let Ok((key, value)) = entry else {
                let backwards = self.database.range(from..to).rev().map_while(Result::ok);
                let rest = backwards.take_while(|(key, _)| Some(key) > last.as_ref());
                let _ = Vec::from_iter(rest).iter().rev().all(|(key, value)| offer(key, value));
                break;
            };
            if !offer(&key, &value) {
                break;
            }
            last = Some(key);
        }
        Ok(())
    }
}
