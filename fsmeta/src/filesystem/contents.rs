//! Reading and changing contents.

use bytes::Bytes;

use super::Filesystem;
use crate::{Allocate, Handle, Result, Seek, WriteMode};

impl Filesystem {
    /// Up to `len` bytes; fewer only at the end of the file. They are current, and include this
    /// mount's buffered writes.
    pub async fn read(&self, handle: Handle, offset: u64, len: usize) -> Result<Bytes> {
        self.layers.reader.read(&*self.layers.files.handle(handle)?, offset, len).await
    }

    /// The first offset at or after `offset` that holds data, or that lies in a hole.
    pub async fn seek(&self, handle: Handle, offset: u64, wanted: Seek) -> Result<u64> {
        self.layers.reader.seek(&*self.layers.files.file_of(handle)?, offset, wanted).await
    }

    /// Writes all of `data`, and returns the offset at which it went. Waits while buffers are full.
    pub async fn write(
        &self,
        handle: Handle,
        offset: u64,
        data: Bytes,
        mode: WriteMode,
    ) -> Result<u64> {
        self.layers.writer.write(&*self.layers.files.handle(handle)?, offset, data, mode).await
    }

    /// Appends `data` in one piece, but is buffered like a plain write. Other mounts' appends may
    /// therefore come before it although they began later. This mount sees it at once.
    pub async fn append_buffered(&self, handle: Handle, data: Bytes) -> Result<()> {
        self.layers.writer.append_buffered(&*self.layers.files.handle(handle)?, data).await
    }

    /// Extends a file, or zeroes a range of it. A hole of hundreds of chunks takes several commits.
    pub async fn fallocate(
        &self,
        handle: Handle,
        offset: u64,
        len: u64,
        mode: Allocate,
    ) -> Result<()> {
        self.layers.writer.fallocate(handle, offset, len, mode).await
    }
}
