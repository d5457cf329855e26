//! The sled engine, with the sync that sled itself leaves out.

use std::fs::File;
use std::io;
use std::path::Path;

use bytes::Bytes;
use parking_lot::Mutex;

use super::Storage;

/// sled counts pages as stored; in memory they take several times as much.
const CACHE_BYTES: u64 = 48 << 20;

pub(super) struct SledStorage {
    database: sled::Db,
    /// Locked for a whole commit: concurrent flushes can deadlock sled.
    directory: Mutex<File>,
}

impl SledStorage {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
        let database = config.flush_every_ms(None).open()?;
        let storage = Self { database, directory: Mutex::new(File::open(path)?) };
        // What a killed predecessor wrote is visible now, so it must be durable too.
        storage.commit(&[])?;
        Ok(storage)
    }
}

impl Storage for SledStorage {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.database.get(key)?.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        for entry in self.database.range(from..to) {
            let (key, value) = entry?;
            if !visit(Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)) {
                break;
            }
        }
        Ok(())
    }

    fn commit(&self, changes: &[(Bytes, Option<Bytes>)]) -> io::Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&key[..], &value[..]),
                None => batch.remove(&key[..]),
            }
        }
        let directory = self.directory.lock();
        self.database.apply_batch(batch)?;
        self.database.flush()?;
        // `flush` never calls fsync, and large values go to files that it does not sync at all.
        Ok(nix::unistd::syncfs(&*directory)?)
    }

    /// sled's memory use grows with the square of a batch.
    fn batch_limit(&self) -> usize {
        256
    }
}
