//! A file that a program keeps open across calls, while others may unlink it, and its locks.

use fsmeta::{Error, Handle, Ino};

use super::FsCaller;
use super::crew::Pace;
use crate::check::fs::{Claim, Op, Outcome, Span};

/// How all programs of a run lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Locking {
    /// One lock at a time, for one write.
    Try,
    Wait,
    /// Ranges are taken, converted, tested and released until the file is closed. The history can
    /// follow that only where no living mount is evicted.
    Ranges,
}

pub(super) struct OpenFile {
    pub(super) ino: u64,
    fs_caller: FsCaller,
    handle: Handle,
    /// Its number in the history. It has none if the mount may be evicted, at a moment that nobody
    /// sees.
    descriptor: Option<u64>,
}

impl OpenFile {
    /// `None` if the file is gone.
    pub(super) async fn open(
        fs_caller: &FsCaller,
        ino: u64,
        descriptor: Option<u64>,
    ) -> Result<Option<OpenFile>, Error> {
        let call = descriptor.map(|descriptor| fs_caller.begin(Op::Open { ino, descriptor }));
        let (outcome, file) = match fs_caller.filesystem.open(Ino(ino)).await {
            Ok((_, handle)) => (
                Outcome::Done,
                Some(OpenFile { ino, fs_caller: fs_caller.clone(), handle, descriptor }),
            ),
            Err(gone @ (Error::Stale | Error::NotFound)) => (Outcome::Failed(gone.errno()), None),
            Err(error) => return Err(error),
        };
        call.into_iter().for_each(|call| fs_caller.end(call, outcome.clone()));
        Ok(file)
    }

    pub(super) async fn close(mut self) -> Result<(), Error> {
        let call = self.closing().map(|close| self.fs_caller.begin(close));
        self.fs_caller.filesystem.release(self.handle).await?;
        call.into_iter().for_each(|call| self.fs_caller.end(call, Outcome::Done));
        Ok(())
    }

    fn closing(&mut self) -> Option<Op> {
        Some(Op::Close { ino: self.ino, descriptor: self.descriptor.take()? })
    }

    pub(super) async fn call(&self, op: Op) -> Result<Outcome, Error> {
        self.fs_caller.call(op, Some(self.handle)).await
    }

    pub(super) async fn use_ranges(&self, pace: &mut Pace) -> Result<(), Error> {
        let (ino, claim) = (self.ino, Claim::draw(&mut pace.rng));
        let owner = self.descriptor.expect("no living mount is evicted");
        let op = match pace.rng.u8(..4) {
            0 => Op::Unlock { ino, owner, span: claim.span },
            1 => Op::TestLock { ino, owner, claim },
            _ => Op::LockRange { ino, owner, claim, wait: false },
        };
        self.call(op).await.map(drop)
    }

    /// A lock goes when its mount is evicted or dies, at a moment that nobody sees. So the history
    /// lets it go at any time, unless a write succeeds under it: that proves that it was still held.
    pub(super) async fn append_under_lock(
        &self,
        pace: &mut Pace,
        wait: bool,
        data: Vec<u8>,
    ) -> Result<(), Error> {
        let OpenFile { ino, ref fs_caller, handle, .. } = *self;
        let (owner, claim) = (pace.rng.u32(..).into(), Claim::draw(&mut pace.rng));
        let unlock = Op::Unlock { ino, owner, span: Span::WHOLE };
        let mut release = fs_caller.begin(unlock.clone());
        match self.call(Op::LockRange { ino, owner, claim, wait }).await {
            Ok(Outcome::Done) => {}
            unknown @ Err(Error::Cluster(bizur::Error::Unknown)) => return unknown.map(drop),
            refused => {
                fs_caller.history.cancel(release);
                return refused.map(drop);
            }
        }
        pace.think().await;
        let mut other = fs_caller.begin(unlock.clone());
        let written = self.call(Op::Append { ino, data }).await;
        if matches!(written, Ok(Outcome::Done)) {
            std::mem::swap(&mut release, &mut other);
        }
        fs_caller.history.cancel(other);
        fs_caller.perform(&unlock, Some(handle)).await?;
        // This fails if the lock was lost. Other mounts may then heed it for a little longer.
        fs_caller.filesystem.flush(handle).await?;
        fs_caller.end(release, Outcome::Done);
        written?;
        self.call(Op::Read { ino }).await.map(drop)
    }
}

impl Drop for OpenFile {
    /// Its mount has died, and the others will close it at some time.
    fn drop(&mut self) {
        if let Some(close) = self.closing() {
            self.fs_caller.begin(close);
        }
    }
}
