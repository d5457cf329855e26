//! Opening, reading and closing files, and when the kernel may keep their pages.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use fsmeta::{Attr, Filesystem, Handle, Ino, Result, SetAttr};
use fuser::FopenFlags;

use super::caller::Caller;
use super::file_changes::FileChanges;
use super::inodes::{HeldInodes, PageEpoch};
use super::kernel::Notifications;
use super::kernel_files::{KernelFile, KernelFiles, OpenMode, OpenedHandle};
use super::listing::Listings;
use super::pages::PageCache;

pub struct FileAccess {
    filesystem: Filesystem,
    kernel: Notifications,
    files: Arc<KernelFiles>,
    inodes: Arc<HeldInodes>,
    pages: Arc<PageCache>,
    changes: Arc<FileChanges>,
    listings: Arc<Listings>,
}

impl FileAccess {
    pub fn new(
        filesystem: Filesystem,
        kernel: Notifications,
        files: Arc<KernelFiles>,
        inodes: Arc<HeldInodes>,
        pages: Arc<PageCache>,
        changes: Arc<FileChanges>,
        listings: Arc<Listings>,
    ) -> Self {
        Self { filesystem, kernel, files, inodes, pages, changes, listings }
    }

    pub async fn open(
        &self,
        ino: Ino,
        mode: OpenMode,
        caller: Caller,
    ) -> Result<(Attr, OpenedHandle)> {
        let opened_at = self.inodes.now();
        let (mut attr, handle) = self.filesystem.open(ino).await?;
        if mode.has(libc::O_TRUNC) {
            let truncate =
                SetAttr { size: Some(0), clear_set_id: mode.clear_set_id, ..SetAttr::default() };
            match self.changes.change_attributes(ino, truncate, caller).await {
                Ok(truncated) => attr = truncated,
                Err(error) => {
                    self.discard(handle).await;
                    return Err(error);
                }
            }
            // The kernel expects a new size, but not that set-id bits may be gone.
            self.kernel.invalidate_attributes(ino);
        }
        Ok((attr, self.opened(&attr, handle, mode, opened_at)))
    }

    /// For a handle that came with the file's creation.
    pub fn open_new(&self, attr: &Attr, handle: Handle, mode: OpenMode) -> OpenedHandle {
        self.opened(attr, handle, mode, self.inodes.now())
    }

    fn opened(
        &self,
        attr: &Attr,
        handle: Handle,
        mode: OpenMode,
        opened_at: PageEpoch,
    ) -> OpenedHandle {
        let file = KernelFile::new(attr, mode, opened_at);
        let is_cached = file.is_cached;
        self.files.insert(handle, file);

        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, self.inodes.pages_are_current(attr));
        flags.set(FopenFlags::FOPEN_DIRECT_IO, !is_cached);
        OpenedHandle { handle, flags }
    }

    pub async fn read(&self, handle: Handle, offset: u64, length: usize) -> Result<Bytes> {
        let file = self.files.get(handle)?;
        file.closing.begin_read(Instant::now());
        let data = self.filesystem.read(handle, offset, length).await;
        file.closing.end_read(Instant::now());
        data
    }

    /// A process closes one of its descriptors, which ends all its `fcntl` locks on the file.
    pub async fn close(&self, handle: Handle, process: u64) -> Result<()> {
        let file = self.files.get(handle)?;
        // First, so that it has its turn before a killed process is let go: the next process to
        // start may be given the same owner.
        let mut outcome = self.filesystem.unlock(handle, process, 0, u64::MAX).await;
        if file.is_writable {
            let flushed = self.filesystem.flush_on_close(handle).await;
            let flushed = flushed.and(file.split_append.require_no_loss());
            outcome = self.pages.drop_if_lost(file.ino, flushed).await.and(outcome);
        }
        file.closing.note_close(Instant::now());
        outcome
    }

    /// The last descriptor or mapping of an open file or directory is gone.
    pub async fn release(&self, handle: Handle) -> Result<()> {
        let Ok(file) = self.files.get(handle) else {
            self.listings.close(handle);
            return self.filesystem.release(handle).await;
        };
        file.closing.note_release();
        // Only now is it certain that the kernel has dropped the pages from before the open.
        self.inodes.date_pages(file.ino, file.ctime_at_open, file.opened_at);
        let appended = self.changes.finish_append(&file, handle).await;
        let unlocked = self.filesystem.unlock_handle(handle).await;
        self.files.remove(handle);
        self.filesystem.release(handle).await.and(unlocked).and(appended)
    }

    /// Releases a handle that the kernel never received.
    pub async fn discard(&self, handle: Handle) {
        self.files.remove(handle);
        // Nothing was written through it, and it is released even if this fails.
        let _ = self.release(handle).await;
    }
}
