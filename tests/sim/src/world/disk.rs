//! A disk that shows a write before it is synced, and forgets it if the power fails first.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::sync::atomic::{AtomicBool, Ordering};

use bizur::BlobId;
use bizur::internals::{Batch, Storage, Wanted};
use bytes::Bytes;
use parking_lot::Mutex;

type Changes = Vec<(Bytes, Option<Bytes>)>;

pub struct Disk {
    records: Mutex<BTreeMap<Bytes, Bytes>>,
    /// The files that hold blobs' contents.
    pub payloads: Mutex<BTreeMap<BlobId, Bytes>>,
    unreadable: AtomicBool,
    batch_limit: usize,
    is_a_copy: bool,
}

/// How to take back a batch that is visible but not yet synced.
pub(super) struct Undo(Changes);

impl Disk {
    pub(super) fn new(batch_limit: usize) -> Disk {
        let (records, payloads, unreadable) = Default::default();
        Disk { records, payloads, unreadable, batch_limit, is_a_copy: false }
    }

    pub(super) fn copy(&self) -> Disk {
        let records = Mutex::new(self.records.lock().clone());
        let payloads = Mutex::new(self.payloads.lock().clone());
        Disk { records, payloads, is_a_copy: true, ..Disk::new(self.batch_limit) }
    }

    pub(super) fn is_a_copy(&self) -> bool {
        self.is_a_copy
    }

    /// A blob's contents, if they are intact.
    pub fn read(&self, id: &BlobId) -> Option<Bytes> {
        self.payloads.lock().get(id).filter(|contents| id.matches(contents)).cloned()
    }

    /// Nobody verifies an excerpt here.
    pub(super) fn read_wanted(&self, wanted: &Wanted) -> Option<Bytes> {
        match wanted {
            Wanted::Whole(id) => self.read(id),
            Wanted::Excerpt(excerpt) => excerpt.of(self.payloads.lock().get(&excerpt.id)?),
        }
    }

    pub fn used_bytes(&self) -> u64 {
        let records: usize =
            self.records.lock().iter().map(|(key, value)| key.len() + value.len()).sum();
        (records + self.payloads.lock().values().map(Bytes::len).sum::<usize>()) as u64
    }

    /// Makes every read fail, or work again.
    pub fn set_unreadable(&self, unreadable: bool) {
        self.unreadable.store(unreadable, Ordering::Relaxed);
    }

    pub(super) fn is_unreadable(&self) -> bool {
        self.unreadable.load(Ordering::Relaxed)
    }

    /// Payload files are synced first, so undoing the batch leaves them behind as strays.
    pub(super) fn write(&self, batch: &Batch) -> Undo {
        self.payloads.lock().extend(batch.new_payloads.iter().cloned());
        Undo(self.replace(&batch.changes))
    }

    pub(super) fn undo(&self, undo: Undo) {
        self.replace(&undo.0);
    }

    pub(super) fn drop_payloads(&self, ids: &[BlobId]) {
        let mut payloads = self.payloads.lock();
        ids.iter().for_each(|id| drop(payloads.remove(id)));
    }

    /// Returns what was there before.
    fn replace(&self, changes: &[(Bytes, Option<Bytes>)]) -> Changes {
        let mut records = self.records.lock();
        let replace = |(key, value): &(Bytes, Option<Bytes>)| match value {
            Some(value) => (key.clone(), records.insert(key.clone(), value.clone())),
            None => (key.clone(), records.remove(key)),
        };
        let mut before: Changes = changes.iter().map(replace).collect();
        before.sort_by(|a, b| a.0.cmp(&b.0));
        assert!(before.windows(2).all(|pair| pair[0].0 != pair[1].0), "a batch repeats a key");
        before
    }

    /// A scan's visitor may read too, so the lock is taken anew for each record.
    fn first(&self, start: Bound<&[u8]>) -> Option<(Bytes, Bytes)> {
        let records = self.records.lock();
        let (key, value) = records.range::<[u8], _>((start, Bound::Unbounded)).next()?;
        Some((key.clone(), value.clone()))
    }

    fn readable(&self) -> io::Result<()> {
        match self.is_unreadable() {
            true => Err(io::Error::from_raw_os_error(libc::EIO)),
            false => Ok(()),
        }
    }
}

impl Storage for Disk {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.readable()?;
        Ok(self.records.lock().get(key).cloned())
    }

    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        self.readable()?;
        let mut found = self.first(Bound::Included(from));
        while let Some((key, value)) = found.filter(|(key, _)| **key < *to) {
            found = visit(key.clone(), value).then(|| self.first(Bound::Excluded(&key))).flatten();
        }
        Ok(())
    }

    fn commit(&self, changes: &[(Bytes, Option<Bytes>)]) -> io::Result<()> {
        self.replace(changes);
        Ok(())
    }

    fn batch_limit(&self) -> usize {
        self.batch_limit
    }
}
