//! The in-memory engine, which loses everything when the process ends.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;

use bytes::Bytes;
use parking_lot::RwLock;

use super::Storage;

/// A scan copies this many entries at a time, and visits them without holding the lock.
const SCAN_STEP: usize = 16;

/// Storage that lasts as long as the process.
#[derive(Default)]
pub struct MemoryStorage {
    entries: RwLock<BTreeMap<Bytes, Bytes>>,
}

impl MemoryStorage {
    fn next_entries(&self, from: Bound<&[u8]>, to: &[u8]) -> Vec<(Bytes, Bytes)> {
        let entries = self.entries.read();
        let range = entries.range::<[u8], _>((from, Bound::Excluded(to)));
        range.take(SCAN_STEP).map(|(key, value)| (key.clone(), value.clone())).collect()
    }
}

impl Storage for MemoryStorage {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.entries.read().get(key).cloned())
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
        let mut step = self.next_entries(Bound::Included(from), to);
        loop {
            let resume_after = step.get(SCAN_STEP - 1).map(|(key, _)| key.clone());
            let wants_more = step.into_iter().all(|(key, value)| visit(key, value));
            match resume_after {
                Some(key) if wants_more => step = self.next_entries(Bound::Excluded(&key), to),
                _ => return Ok(()),
            }
        }
    }

    fn commit(&self, changes: &[(Bytes, Option<Bytes>)]) -> io::Result<()> {
        // Copies, because a slice of a received frame would keep the whole frame alive.
        let copy = Bytes::copy_from_slice;
        let mut entries = self.entries.write();
        for (key, value) in changes {
            match value {
                Some(value) => entries.insert(copy(key), copy(value)),
                None => entries.remove(key),
            };
        }
        Ok(())
    }

    fn batch_limit(&self) -> usize {
        4096
    }
}
