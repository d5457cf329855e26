//! Where a node keeps its state: an ordered map with atomic, durable commits.

mod memory;

use std::io;

use bytes::Bytes;

pub use memory::MemoryStorage;

/// An ordered map of bytes. Reads may run beside a commit, and may then see any part of it.
pub trait Storage: Send + Sync + 'static {
    /// The value of `key`.
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;

    /// Visits the keys in `from..to` in order, for as long as `visit` returns true. `visit` may
    /// itself read the storage.
    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()>;

    /// Puts (`Some`) and deletes (`None`) distinct, non-empty keys. After a crash all the changes
    /// are there or none is; once this returns, all are. Threads may commit at the same time.
    fn commit(&self, changes: &[(Bytes, Option<Bytes>)]) -> io::Result<()>;

    /// How many changes per commit suit the engine. More are allowed.
    fn batch_limit(&self) -> usize;
}
