//! `flock` and `fcntl` locks: who owns them, when they end, and what they do to the page cache.
//!
//! The kernel presents every lock as a range and an opaque owner. An owner that is a process is
//! named again when it closes a descriptor. Any other owner is an open file (`flock`,
//! `F_OFD_SETLK`), whose locks end when its handle is released.

use std::sync::Arc;

use fsmeta::{Error, Handle, Ino, Lock, LockKind, Result};
use fuser::{Errno, ReplyEmpty};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::sync::oneshot;

use super::Mount;
use super::reply::Reply;

/// The owners that may hold locks, by inode.
#[derive(Default)]
pub struct LockOwners(Mutex<FxHashMap<Ino, Owners>>);

#[derive(Default)]
struct Owners {
    /// Each owner with a handle through which it asked.
    askers: FxHashSet<(u64, u64)>,
    /// Held while a released handle's locks are being dropped.
    releasing: Arc<tokio::sync::Mutex<()>>,
}

impl LockOwners {
    fn add(&self, request: &LockRequest) {
        let mut inodes = self.0.lock();
        inodes.entry(request.ino).or_default().askers.insert((request.owner, request.handle.0));
    }

    fn remove(&self, ino: Ino, matches: impl Fn(u64, u64) -> bool) {
        let mut inodes = self.0.lock();
        let Some(owners) = inodes.get_mut(&ino) else { return };
        owners.askers.retain(|&(owner, handle)| !matches(owner, handle));
        if owners.askers.is_empty() {
            inodes.remove(&ino);
        }
    }

    fn through(&self, ino: Ino, handle: Handle) -> Vec<u64> {
        let inodes = self.0.lock();
        let askers = inodes.get(&ino).into_iter().flat_map(|owners| &owners.askers);
        askers.filter(|asker| asker.1 == handle.0).map(|asker| asker.0).collect()
    }

    /// `close` does not wait for the release that ends an open file's locks. Taking turns keeps
    /// the next program on this mount from tripping over them.
    async fn turn(&self, ino: Ino) -> Option<tokio::sync::OwnedMutexGuard<()>> {
        let releasing = self.0.lock().get(&ino)?.releasing.clone();
        Some(releasing.lock_owned().await)
    }
}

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

/// The reply to a request for a lock, whose wait any signal ends.
pub struct GrantReply {
    reply: ReplyEmpty,
    keep_waiting: Option<oneshot::Sender<()>>,
}

impl GrantReply {
    /// Also returns a future that is ready once the caller has been signalled.
    pub fn new(reply: ReplyEmpty) -> (GrantReply, impl Future<Output = ()> + Send) {
        let (keep_waiting, dropped) = oneshot::channel();
        let reply = GrantReply { reply, keep_waiting: Some(keep_waiting) };
        (reply, async { dropped.await.unwrap_or_default() })
    }
}

impl Reply for GrantReply {
    type Value = LockRequest;

    fn send(self, _granted: LockRequest) {
        self.reply.ok();
    }

    fn fail(self, errno: Errno) {
        self.reply.error(errno);
    }

    fn interrupt(&mut self) {
        self.keep_waiting = None;
    }

    async fn undo(granted: LockRequest, mount: &Mount) {
        // If the handle has been released meanwhile, so has the lock.
        let _ = mount.filesystem.unlock(granted.handle, granted.owner, 0, u64::MAX).await;
        mount.locks.remove(granted.ino, |owner, _| owner == granted.owner);
    }
}

impl Mount {
    pub async fn test_lock(&self, request: LockRequest) -> Result<Option<Lock>> {
        drop(self.locks.turn(request.ino).await);
        self.filesystem.test_lock(request.handle, request.lock()?).await
    }

    /// Waits for the lock if there is an `interrupted` to end the wait.
    pub async fn lock(
        &self,
        request: LockRequest,
        interrupted: Option<impl Future<Output = ()> + Send>,
    ) -> Result<LockRequest> {
        let lock = request.lock()?;
        drop(self.locks.turn(request.ino).await);
        // Noted before, since a request that fails may still have applied, and again after, since
        // another thread of the process may have closed the file during the wait.
        self.locks.add(&request);
        match interrupted {
            Some(interrupted) => self.filesystem.wait_lock(request.handle, lock, interrupted).await,
            None => self.filesystem.try_lock(request.handle, lock).await,
        }?;
        self.locks.add(&request);
        self.synchronize_pages(request.ino).await;
        Ok(request)
    }

    pub async fn unlock(&self, request: LockRequest) -> Result<()> {
        if self.files.is_writable(request.handle) {
            self.synchronize_pages(request.ino).await;
        }
        self.filesystem.unlock(request.handle, request.owner, request.start, request.end).await
    }

    /// What was written through a mapping goes to the next holder of a lock, and the holder reads
    /// nothing that was cached before its grant.
    async fn synchronize_pages(&self, ino: Ino) {
        if let Err(error) = self.kernel.invalidate_pages(ino).await {
            tracing::warn!(%ino, "the kernel kept the pages of a locked file: {error}");
        }
    }

    pub async fn drop_process_locks(&self, ino: Ino, handle: Handle, process: u64) -> Result<()> {
        self.filesystem.unlock(handle, process, 0, u64::MAX).await?;
        self.locks.remove(ino, |owner, _| owner == process);
        Ok(())
    }

    pub async fn drop_file_locks(&self, ino: Ino, handle: Handle) -> Result<()> {
        let owners = self.locks.through(ino, handle);
        if owners.is_empty() {
            return Ok(());
        }
        let _turn = self.locks.turn(ino).await;
        let mut outcome = Ok(());
        for owner in owners {
            outcome = outcome.and(self.filesystem.unlock(handle, owner, 0, u64::MAX).await);
        }
        self.locks.remove(ino, |_, through| through == handle.0);
        outcome
    }
}
