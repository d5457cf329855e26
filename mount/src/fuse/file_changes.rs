//! Writing, allocating and setting attributes, and the privileges that a file loses by it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fsmeta::{Allocate, Attr, Error, Filesystem, Handle, Ino, Kind, Result, SetAttr, WriteMode};
use fuser::WriteFlags;

use super::appends;
use super::caller::Caller;
use super::dentries::TimedAttr;
use super::kernel::Notifications;
use super::kernel_files::{KernelFile, KernelFiles};
use super::options::Timeouts;
use super::pages::PageCache;
use super::shared_memory::SharedMemory;

const APPEND: WriteMode = WriteMode { append: true, sync: false, clear_set_id: false };

pub struct WriteRequest {
    pub handle: Handle,
    pub offset: u64,
    pub data: Bytes,
    pub write_flags: WriteFlags,
    pub open_flags: i32,
}

pub struct FileChanges {
    filesystem: Filesystem,
    kernel: Notifications,
    timeouts: Timeouts,
    buffers_appends: bool,
    files: Arc<KernelFiles>,
    pages: Arc<PageCache>,
    shared_memory: Arc<SharedMemory>,
}

impl FileChanges {
    pub fn new(
        filesystem: Filesystem,
        kernel: Notifications,
        timeouts: Timeouts,
        buffers_appends: bool,
        files: Arc<KernelFiles>,
        pages: Arc<PageCache>,
        shared_memory: Arc<SharedMemory>,
    ) -> Self {
        Self { filesystem, kernel, timeouts, buffers_appends, files, pages, shared_memory }
    }

    pub async fn write(&self, request: WriteRequest, caller: Caller) -> Result<u32> {
        let file = self.files.get(request.handle)?;
        let written = self.write_to(&file, request, caller).await;
        self.pages.note_write(file.ino);
        written
    }

    async fn write_to(
        &self,
        file: &KernelFile,
        request: WriteRequest,
        caller: Caller,
    ) -> Result<u32> {
        let WriteRequest { handle, offset, data, write_flags, open_flags } = request;
        let length = u32::try_from(data.len()).map_err(|_| Error::Invalid)?;
        // Mapped pages are written back through any handle, whatever it was opened for.
        if write_flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.filesystem.write(handle, offset, data, WriteMode::default()).await?;
            self.shared_memory.warn_of_shared_mapping(file, handle).await;
            return Ok(length);
        }
        let clear_set_id = write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        if clear_set_id {
            // At once: nobody may run the new bytes with the old privileges.
            self.clear_set_id(file.ino, caller).await?;
        }
        let sync = open_flags & (libc::O_DSYNC | libc::O_DIRECT) != 0;
        if open_flags & libc::O_APPEND == 0 {
            let mode = WriteMode { sync, ..WriteMode::default() };
            self.filesystem.write(handle, offset, data, mode).await?;
        } else if let Some(first) = file.split_append.take()? {
            let whole = [first, data].concat().into();
            let appended = self.append(handle, whole, sync).await;
            appended.inspect_err(|error| file.split_append.lose(error.clone()))?;
        } else if file.is_cached && appends::is_first_piece(caller, offset, length.into()).await {
            file.split_append.hold(data);
        } else {
            self.append(handle, data, sync).await?;
        }
        Ok(length)
    }

    async fn append(&self, handle: Handle, data: Bytes, sync: bool) -> Result<()> {
        if self.buffers_appends && !sync {
            return self.filesystem.append_buffered(handle, data).await;
        }
        self.filesystem.write(handle, 0, data, APPEND).await.map(drop)
    }

    /// Writes a first piece whose rest never came, because the caller's buffer was bad.
    pub async fn finish_append(&self, file: &KernelFile, handle: Handle) -> Result<()> {
        let Some(piece) = file.split_append.take()? else { return Ok(()) };
        self.append(handle, piece, true).await
    }

    pub async fn fsync(&self, handle: Handle) -> Result<()> {
        let file = self.files.get(handle)?;
        let appended = self.finish_append(&file, handle).await;
        let flushed = self.filesystem.flush(handle).await;
        self.pages.drop_if_lost(file.ino, appended.and(flushed)).await
    }

    pub async fn fallocate(
        &self,
        (ino, handle): (Ino, Handle),
        (offset, length): (u64, u64),
        mode: i32,
        caller: Caller,
    ) -> Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 if keep_size => Allocate::KeepSize,
            0 => Allocate::Extend,
            libc::FALLOC_FL_PUNCH_HOLE if keep_size => Allocate::PunchHole,
            libc::FALLOC_FL_ZERO_RANGE => Allocate::ZeroRange { keep_size },
            _ => return Err(Error::Unsupported),
        };
        // The kernel leaves set-id bits to us, but this request has no flag to say so.
        if !caller.is_root() {
            self.clear_set_id(ino, caller).await?;
        }
        self.filesystem.fallocate(handle, offset, length, how).await
    }

    pub async fn setattr(&self, ino: Ino, change: SetAttr, caller: Caller) -> Result<TimedAttr> {
        let mut attr = self.change_attributes(ino, change, caller).await?;
        if attr.kind != Kind::File {
            return Ok(TimedAttr::unleased(attr, self.timeouts));
        }
        // The kernel drops a file's pages when it sees a new mtime, except in this reply, which
        // would so hide another mount's write for good. It gets a wrong one that expires at once.
        attr.mtime.nanos = attr.mtime.nanos.checked_sub(1).unwrap_or(999_999_999);
        Ok(TimedAttr { attr, timeout: Duration::ZERO })
    }

    pub async fn change_attributes(&self, ino: Ino, change: SetAttr, by: Caller) -> Result<Attr> {
        // A change of owner carries the flag even if the caller is privileged.
        if change.clear_set_id && (change.size.is_some() || !by.is_root()) {
            self.clear_set_id(ino, by).await?;
        }
        self.filesystem.setattr(ino, change).await
    }

    async fn clear_set_id(&self, ino: Ino, caller: Caller) -> Result<()> {
        if self.filesystem.clear_set_id(ino, |gid| caller.is_in_group(gid)).await? {
            self.kernel.invalidate_attributes(ino);
        }
        Ok(())
    }
}
