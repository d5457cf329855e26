//! The sled engine, with the sync and the checks that sled itself leaves out.
//!
//! sled takes damage to its log for the log's end, and wipes what follows as it opens. So a copy is
//! opened first, and a sum over all records, which each commit keeps up, shows whether any is gone.

mod copy;
mod rescue;
mod shrink;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use self::copy::Trial;
pub(super) use self::rescue::rescue;
use self::shrink::DatabaseUsage;
use super::files::{damage, engine_error};
use super::{OnRead, SEAL, Storage};
use crate::reserve::reserve_bytes;

/// sled counts pages as stored; in memory they take several times as much.
const CACHE_BYTES: u64 = 48 << 20;
/// The key of the sum of all other records' hashes.
const SUM: &[u8] = &[0xff; 15];
const REPORT_BYTES: u64 = 1 << 20;
/// What sled may write as it opens.
const RECOVERY_BYTES: u64 = 16 << 20;
const CLOSING: Duration = Duration::from_secs(10);
const FILES: [&str; 2] = ["conf", "db"];

pub(super) struct SledStorage {
    /// `None` if it could not be opened again after shrinking.
    database: RwLock<Option<sled::Db>>,
    usage: Mutex<DatabaseUsage>,
    path: PathBuf,
    /// Locked for a whole commit: concurrent flushes can deadlock sled.
    directory: Mutex<File>,
    /// There is one place for a copy.
    copying: Mutex<()>,
}

pub(super) fn has_files_in(records: &Path) -> bool {
    FILES.iter().any(|name| records.join(name).exists())
}

impl SledStorage {
    pub(super) fn create(records: &Path) -> io::Result<Self> {
        Self::around(open_database(records)?, records, 0)?.with_sum(0)
    }

    /// Opens records of format 1, which have no sum.
    pub(super) fn adopt(records: &Path) -> io::Result<Self> {
        let (storage, sum) = Self::open_after(records, sum_of)?;
        storage.with_sum(sum.unwrap_or_default())
    }

    /// Checks the records, and shows `admit` their seal.
    pub(super) fn open<T>(
        records: &Path,
        admit: impl FnOnce(Option<Bytes>) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        Self::open_after(records, |database, on_read| {
            check(database, on_read)?;
            admit(get(database, SEAL)?)
        })
    }

    fn open_after<T>(
        records: &Path,
        inspect: impl FnOnce(&sled::Db, OnRead) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        if let Some(name) = FILES.iter().find(|name| !records.join(name).exists()) {
            return Err(damage(format!("the file `{name}` in `records` is gone")));
        }
        await_closing(records)?;
        let mut live_bytes = 0;
        let inspect = |database: &sled::Db| {
            inspect(database, &mut |bytes| {
                live_bytes += bytes;
                true
            })
        };
        let (database, found) = match Trial::beside(records, |_| RECOVERY_BYTES)? {
            Some(trial) => {
                let found = trial.run(inspect)?;
                (open_database(records)?, found)
            }
            None => {
                tracing::warn!("no room for a copy of sled's files; checking them in place");
                let database = open_database(records)?;
                let found = inspect(&database)?;
                (database, found)
            }
        };
        Ok((Self::around(database, records, live_bytes)?, found))
    }

    fn around(database: sled::Db, path: &Path, live_bytes: u64) -> io::Result<Self> {
        Ok(Self {
            database: RwLock::new(Some(database)),
            usage: Mutex::new(DatabaseUsage::of(live_bytes)),
            path: path.into(),
            directory: Mutex::new(File::open(path)?),
            copying: Mutex::default(),
        })
    }

    fn database(&self) -> io::Result<MappedRwLockReadGuard<'_, sled::Db>> {
        // The visitor of a scan may read too.
        RwLockReadGuard::try_map(self.database.read_recursive(), Option::as_ref)
            .map_err(|_| io::Error::other("sled did not open again"))
    }

    fn with_sum(self, sum: u64) -> io::Result<Self> {
        self.database()?.insert(SUM, &sum.to_be_bytes()).map_err(to_io)?;
        self.commit(&[]).map(|()| self)
    }
}

fn open_database(path: &Path) -> io::Result<sled::Db> {
    let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
    config.flush_every_ms(None).open().map_err(to_io)
}

/// sled's threads outlive a database for a moment, and find its files by their paths. Its lock goes
/// with the last of them.
fn await_closing(records: &Path) -> io::Result<()> {
    let (file, deadline) = (File::open(records.join("db"))?, Instant::now() + CLOSING);
    while let Err(error) = file.try_lock() {
        if Instant::now() >= deadline {
            return Err(io::Error::other(format!("sled does not close: {error}")));
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

fn get(database: &sled::Db, key: &[u8]) -> io::Result<Option<Bytes>> {
    Ok(database.get(key).map_err(to_io)?.map(|value| Bytes::copy_from_slice(&value)))
}

fn hash(key: &[u8], value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, xxh3_64(key))
}

fn stored_sum(database: &sled::Db) -> io::Result<u64> {
    let bytes = get(database, SUM)?.and_then(|sum| sum.as_array().copied());
    bytes.map(u64::from_be_bytes).ok_or_else(|| damage("its `records` have lost their checksum"))
}

/// `None` if `on_read` stopped it.
fn sum_of(database: &sled::Db, on_read: OnRead) -> io::Result<Option<u64>> {
    let (mut sum, mut unreported) = (0u64, 0);
    for entry in database.iter() {
        let (key, value) = entry.map_err(to_io)?;
        if key != SUM {
            sum = sum.wrapping_add(hash(&key, &value));
        }
        unreported += (key.len() + value.len()) as u64;
        if unreported >= REPORT_BYTES && !on_read(std::mem::take(&mut unreported)) {
            return Ok(None);
        }
    }
    Ok(on_read(unreported).then_some(sum))
}

/// No commit may run beside this.
fn check(database: &sled::Db, on_read: OnRead) -> io::Result<()> {
    let expected = stored_sum(database)?;
    match sum_of(database, on_read)? {
        Some(sum) if sum != expected => Err(damage("its `records` fail their checksum")),
        _ => Ok(()),
    }
}

impl Storage for SledStorage {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        get(&*self.database()?, key)
    }

    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        if from >= to {
            return Ok(());
        }
        let database = self.database()?;
        for entry in database.range(from..to) {
            let (key, value) = entry.map_err(to_io)?;
            if key != SUM && !visit(Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)) {
                break;
            }
        }
        Ok(())
    }

    fn commit(&self, changes: &[(Bytes, Option<Bytes>)]) -> io::Result<()> {
        let (directory, database) = (self.directory.lock(), self.database()?);
        let (mut batch, mut sum) = (sled::Batch::default(), stored_sum(&database)?);
        for (key, value) in changes {
            let hash_of = |value: Option<&[u8]>| value.map_or(0, |value| hash(key, value));
            let old = database.get(key).map_err(to_io)?;
            self.usage.lock().note_change(key, old.as_deref(), value.as_deref());
            sum = sum.wrapping_sub(hash_of(old.as_deref())).wrapping_add(hash_of(value.as_deref()));
            match value {
                Some(value) => batch.insert(&key[..], &value[..]),
                None => batch.remove(&key[..]),
            }
        }
        batch.insert(SUM, &sum.to_be_bytes());
        database.apply_batch(batch).map_err(to_io)?;
        database.flush().map_err(to_io)?;
        // `flush` never calls fsync, and large values go to files that it does not sync at all.
        Ok(nix::unistd::syncfs(&*directory)?)
    }

    /// sled's memory use grows with the square of a batch.
    fn batch_limit(&self) -> usize {
        256
    }

    fn reclaim(&self, free_bytes: u64) -> io::Result<()> {
        self.shrink_if_worthwhile(free_bytes)
    }

    fn verify(&self, on_read: OnRead) -> io::Result<()> {
        let (_alone, no_commit) = (self.copying.lock(), self.directory.lock());
        let database = self.database()?;
        let Some(trial) = Trial::beside(&self.path, reserve_bytes)? else {
            // Only the pages that sled has not cached are read. Commits wait, so it is not paced.
            return check(&database, &mut |_| true);
        };
        let expected = (stored_sum(&database)?, get(&database, SEAL)?);
        drop(no_commit);
        trial.run(|copy| {
            if (stored_sum(copy)?, get(copy, SEAL)?) != expected {
                return Err(damage("its `records` have lost their latest commits"));
            }
            check(copy, on_read)
        })
    }
}

fn to_io(error: sled::Error) -> io::Error {
    match error {
        sled::Error::Io(error) => engine_error(error),
        other => damage(format!("a file in `records` is garbled ({other})")),
    }
}
