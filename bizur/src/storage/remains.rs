//! What salvage needs of an engine that may be damaged.

use std::io;

use bytes::Bytes;

use super::{MemoryStorage, Storage};

/// What is left of an engine. Reads pass over what is damaged.
pub(crate) trait Remains: Send + Sync {
    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()>;

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let mut found = None;
        self.scan(key, &[key, &[0]].concat(), &mut |_, value| found.replace(value).is_some())?;
        Ok(found)
    }
}

impl Remains for MemoryStorage {
    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        Storage::scan(self, from, to, visit)
    }
}
