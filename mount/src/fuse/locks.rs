//! `flock` and `fcntl` locks: who owns them, when they end, and what they do to the page cache.
//!
//! The kernel presents every lock as a range and an opaque owner. An owner that is a process is
//! named again when it closes a descriptor. Any other owner is an open file (`flock`,
//! `F_OFD_SETLK`), whose locks end when its handle is released.
//!
//! Owners are kernel addresses, and a new file or process often gets that of one just gone. So a
//! release, which may come late, ends the locks of its handle and never those of an owner.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fsmeta::{Error, Filesystem, Handle, Ino, Lock, LockKind, Result};

use super::caller::Caller;
use super::kernel_files::KernelFiles;
use super::pages::PageCache;
use super::shared_memory::SharedMemory;

const RELEASE_POLL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub struct LockRequest {
    pub ino: Ino,
    pub handle: Handle,
    pub owner: u64,
    pub start: u64,
    pub end: u64,
    /// `F_RDLCK`, `F_WRLCK` or `F_UNLCK`.
    pub kind: i32,
    pub pid: u32,
    pub caller: Caller,
}

impl LockRequest {
    fn lock(&self) -> Result<Lock> {
        let kind = match self.kind {
            libc::F_RDLCK => LockKind::Shared,
            libc::F_WRLCK => LockKind::Exclusive,
            _ => return Err(Error::Invalid),
        };
        Ok(Lock { owner: self.owner, kind, start: self.start, end: self.end, pid: self.pid })
    }
}

pub struct KernelLocks {
    filesystem: Filesystem,
    files: Arc<KernelFiles>,
    pages: Arc<PageCache>,
    shared_memory: Arc<SharedMemory>,
}

impl KernelLocks {
    pub fn new(
        filesystem: Filesystem,
        files: Arc<KernelFiles>,
        pages: Arc<PageCache>,
        shared_memory: Arc<SharedMemory>,
    ) -> Self {
        Self { filesystem, files, pages, shared_memory }
    }

    pub async fn test_lock(&self, request: LockRequest) -> Result<Option<Lock>> {
        let lock = request.lock()?;
        self.outwait_closed_files(request.handle, lock).await?;
        self.filesystem.test_lock(request.handle, lock).await
    }

    /// Waits for the lock if there is an `interrupted` to end the wait.
    pub async fn lock(
        &self,
        request: LockRequest,
        interrupted: Option<impl Future<Output = ()> + Send>,
    ) -> Result<()> {
        let (LockRequest { ino, handle, .. }, lock) = (request, request.lock()?);
        self.shared_memory.require_sole_wal_user(ino, lock).await?;
        if lock.kind == LockKind::Shared
            && self.files.has_writer(ino)
            && self.overlaps_exclusive_lock(request)?
        {
            // What was written through a mapping goes to the readers that this may let in.
            self.pages.drop_all(ino).await;
        }
        if let Some(interrupted) = interrupted {
            self.filesystem.wait_lock(handle, lock, interrupted).await?;
        } else {
            self.outwait_closed_files(handle, lock).await?;
            self.filesystem.try_lock(handle, lock).await?;
        }
        // Again, since two mounts may have asked at once.
        if let Err(error) = self.shared_memory.require_sole_wal_user(ino, lock).await {
            return self.unlock(request).await.and(Err(error));
        }
        self.pages.refresh(ino).await;
        Ok(())
    }

    /// What was written through a mapping goes to the next holder.
    pub async fn unlock(&self, request: LockRequest) -> Result<()> {
        let LockRequest { ino, handle, owner, start, end, caller, .. } = request;
        if self.files.has_writer(ino) {
            match self.overlaps_exclusive_lock(request)? {
                true => _ = self.pages.drop_all(ino).await,
                false => self.pages.write_back_mapping_of(caller, ino).await,
            }
        }
        self.filesystem.unlock(handle, owner, start, end).await
    }

    /// Whether this mount holds one in the request's range.
    fn overlaps_exclusive_lock(&self, request: LockRequest) -> Result<bool> {
        let LockRequest { handle, owner, start, end, pid, .. } = request;
        let of_another = Lock { owner: !owner, kind: LockKind::Shared, start, end, pid };
        Ok(!self.filesystem.handles_in_the_way(handle, of_another)?.is_empty())
    }

    /// Keeps a program from tripping over the lock of a file that was closed before it asked.
    async fn outwait_closed_files(&self, handle: Handle, wanted: Lock) -> Result<()> {
        let asked = Instant::now();
        let may_be_closed = |holder| {
            let file = self.files.get(holder);
            file.is_ok_and(|file| file.closing.may_have_ended_before(asked, Instant::now()))
        };
        loop {
            let holders = self.filesystem.handles_in_the_way(handle, wanted)?;
            // The asker's own file is open, whoever has closed it.
            if !holders.into_iter().filter(|&holder| holder != handle).any(may_be_closed) {
                return Ok(());
            }
            tokio::time::sleep(RELEASE_POLL).await;
        }
    }
}
