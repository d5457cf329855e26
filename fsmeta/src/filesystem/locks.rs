//! Advisory locks.

use super::Filesystem;
#[cfg(doc)]
use crate::Error;
use crate::{Handle, Ino, Lock, Result};

impl Filesystem {
    /// A lock that stands in the way of `wanted`.
    pub async fn test_lock(&self, handle: Handle, wanted: Lock) -> Result<Option<Lock>> {
        self.layers.locks.test_lock(handle, wanted).await
    }

    /// Takes or converts a lock, or fails with [`Error::WouldBlock`]. Waiters do not hold it up.
    pub async fn try_lock(&self, handle: Handle, wanted: Lock) -> Result<()> {
        self.layers.locks.try_lock(handle, wanted).await
    }

    /// Waits for a lock, in turn with the waiters of all mounts. If `interrupted` ends first, no
    /// lock is left behind.
    pub async fn wait_lock(
        &self,
        handle: Handle,
        wanted: Lock,
        interrupted: impl Future<Output = ()> + Send,
    ) -> Result<()> {
        self.layers.locks.wait_lock(handle, wanted, interrupted).await
    }

    /// Commits buffered writes, then releases an owner's locks from `start` to `end` inclusive, even
    /// if the writes failed. It costs nothing if the owner holds none there.
    pub async fn unlock(&self, handle: Handle, owner: u64, start: u64, end: u64) -> Result<()> {
        self.layers.locks.unlock(handle, owner, start, end).await
    }

    /// Unlocks the ranges that their owners last asked for through this handle.
    pub async fn unlock_handle(&self, handle: Handle) -> Result<()> {
        self.layers.locks.unlock_handle(handle).await
    }

    /// The handles through which this mount granted locks that stand in the way of `wanted`.
    pub fn handles_in_the_way(&self, handle: Handle, wanted: Lock) -> Result<Vec<Handle>> {
        Ok(self.layers.files.file_of(handle)?.state.lock().locks().handles_in_the_way(wanted))
    }

    /// Whether another mount holds any lock on the file.
    pub async fn is_locked_elsewhere(&self, ino: Ino) -> Result<bool> {
        self.layers.locks.is_locked_elsewhere(ino).await
    }
}
