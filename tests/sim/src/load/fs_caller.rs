//! Performs the model's operations on `fsmeta`, and records them.

use bytes::Bytes;
use fsmeta::{
    Attr, Error, Filesystem, Handle, Ino, Lock, LockKind, NewInode, SetAttr, SetTime, Timestamp,
    WriteMode,
};

use crate::check::fs::{Claim, Kind, Op, Outcome, ROOT, RenameMode, Span, Stat, Times, Tree};
use crate::check::{CallId, History, time_of};

/// More than any file or directory of a simulation holds.
pub(super) const EVERYTHING: usize = 1 << 16;

/// One caller of a mounted filesystem.
#[derive(Clone)]
pub struct FsCaller {
    pub filesystem: Filesystem,
    pub history: History<Tree>,
    pub caller: u32,
}

impl FsCaller {
    /// Makes one call and records it. An errno that the model knows is an outcome, not an error.
    ///
    /// Calls on contents and locks need the `handle` of their file.
    pub async fn call(&self, op: Op, handle: Option<Handle>) -> Result<Outcome, Error> {
        let id = self.begin(op.clone());
        let result = match self.perform(&op, handle).await {
            Err(
                refusal @ (Error::NotFound
                | Error::Exists
                | Error::NotADirectory
                | Error::IsADirectory
                | Error::NotEmpty
                | Error::Invalid
                | Error::NotPermitted
                | Error::Stale
                | Error::WouldBlock),
            ) => Ok(Outcome::Failed(refusal.errno())),
            other => other,
        };
        match &result {
            Ok(outcome) => self.end(id, outcome.clone()),
            Err(Error::Cluster(bizur::Error::Unknown)) => {}
            // A flush reports that first, whatever became of the writes.
            Err(Error::LockLost) if is_buffered_append(&op) => {}
            Err(_) => self.history.cancel(id),
        }
        result
    }

    pub(super) fn begin(&self, op: Op) -> CallId {
        self.history.begin(self.caller, time_of(self.filesystem.client()), op)
    }

    pub(super) fn end(&self, id: CallId, outcome: Outcome) {
        self.history.end(id, time_of(self.filesystem.client()), outcome);
    }

    /// Makes one call without recording it.
    pub async fn perform(&self, op: &Op, handle: Option<Handle>) -> Result<Outcome, Error> {
        let fs = &self.filesystem;
        let handle = || handle.expect("this call needs an open file");
        match op {
            Op::Lookup { parent, name } => {
                // The entry and the inode may be read at two instants.
                let Stat { ino, kind, .. } =
                    stat(&fs.lookup(Ino(*parent), name.as_bytes()).await?.attr);
                return Ok(Outcome::Found(Stat::identity(ino, kind)));
            }
            Op::Stat { ino } => {
                return Ok(Outcome::Found(stat(&fs.getattr(Ino(*ino)).await?.attr)));
            }
            Op::List { ino } => {
                let entries = fs.readdir(Ino(*ino), None, EVERYTHING).await?.entries;
                let names = entries.iter().map(|entry| entry.name.escape_ascii().to_string());
                return Ok(Outcome::Names(names.collect()));
            }
            Op::Read { .. } => {
                return Ok(Outcome::Data(fs.read(handle(), 0, EVERYTHING).await?.into()));
            }
            Op::Make { parent, name, kind } => {
                return Ok(Outcome::Made(
                    self.make(Ino(*parent), name.as_bytes(), *kind).await?.ino.0,
                ));
            }
            Op::Link { ino, parent, name } => {
                _ = fs.link(Ino(*ino), Ino(*parent), name.as_bytes()).await?
            }
            Op::Unlink { parent, name } => fs.unlink(Ino(*parent), name.as_bytes()).await?,
            Op::Rmdir { parent, name } => fs.rmdir(Ino(*parent), name.as_bytes()).await?,
            Op::Rename { parent, name, new_parent, new_name, mode } => {
                let mode = match mode {
                    RenameMode::Replace => fsmeta::RenameMode::Replace,
                    RenameMode::NoReplace => fsmeta::RenameMode::NoReplace,
                    RenameMode::Exchange => fsmeta::RenameMode::Exchange,
                };
                fs.rename(
                    Ino(*parent),
                    name.as_bytes(),
                    Ino(*new_parent),
                    new_name.as_bytes(),
                    mode,
                )
                .await?;
            }
            Op::Chmod { ino, mode } => {
                fs.setattr(Ino(*ino), SetAttr { mode: Some(*mode as u16), ..SetAttr::default() })
                    .await?;
            }
            Op::Truncate { ino, size } => {
                fs.setattr(Ino(*ino), SetAttr { size: Some(*size), ..SetAttr::default() }).await?;
            }
            Op::Write { offset, data, .. } => {
                fs.write(handle(), *offset, Bytes::from(data.clone()), WriteMode::default())
                    .await?;
                fs.flush(handle()).await?;
            }
            Op::Append { data, .. } if is_buffered_append(op) => {
                fs.append_buffered(handle(), Bytes::from(data.clone())).await?;
                fs.flush(handle()).await?;
            }
            Op::Append { data, .. } => {
                let mode = WriteMode { append: true, ..WriteMode::default() };
                fs.write(handle(), 0, Bytes::from(data.clone()), mode).await?;
            }
            Op::SetTimes { ino, accessed, modified } => {
                let [atime, mtime] = [accessed, modified].map(|time| time.map(set_time));
                fs.setattr(Ino(*ino), SetAttr { atime, mtime, ..SetAttr::default() }).await?;
            }
            Op::Lock { owner, exclusive, .. } => {
                fs.try_lock(handle(), lock(*owner, Claim::whole(*exclusive))).await?;
            }
            Op::LockRange { owner, claim, wait: false, .. } => {
                fs.try_lock(handle(), lock(*owner, *claim)).await?;
            }
            Op::LockRange { owner, claim, wait: true, .. } => {
                fs.wait_lock(handle(), lock(*owner, *claim), std::future::pending()).await?;
            }
            Op::Unlock { owner, span, .. } => {
                fs.unlock(handle(), *owner, span.first, end_of(*span)).await?;
            }
            Op::TestLock { owner, claim, .. } => {
                let held = fs.test_lock(handle(), lock(*owner, *claim)).await?;
                return Ok(Outcome::Obstacle(held.map(claim_of)));
            }
            Op::Open { .. } | Op::Close { .. } => unreachable!("an `OpenFile` records these"),
            Op::Snapshot(_) => unreachable!("a snapshot is recorded when it has been read"),
        }
        Ok(Outcome::Done)
    }

    async fn make(&self, parent: Ino, name: &[u8], kind: Kind) -> Result<Attr, Error> {
        let (fs, new) = (&self.filesystem, |mode| NewInode { mode, uid: 0, gid: 0 });
        match kind {
            Kind::Directory => fs.mkdir(parent, name, new(0o755)).await,
            Kind::Symlink => fs.symlink(parent, name, b"target", new(0o777)).await,
            Kind::File => {
                let (attr, handle) = fs.create(parent, name, new(0o644)).await?;
                fs.release(handle).await.expect("closing an untouched file asks nobody");
                Ok(attr)
            }
        }
    }

    /// Opens a file for the length of one call.
    pub async fn call_on_file(&self, ino: u64, op: Op) -> Result<Outcome, Error> {
        let (_, handle) = self.filesystem.open(Ino(ino)).await?;
        let result = self.call(op, Some(handle)).await;
        self.filesystem.release(handle).await.and(result)
    }

    /// Reads the whole tree of a filesystem at rest. Parents come before their children.
    pub async fn survey(&self) -> Result<Vec<Sighting>, Error> {
        let mut seen = vec![self.sight(ROOT, String::new(), ROOT).await?];
        let mut next = 0;
        while let Some(Sighting { stat, inside, .. }) = seen.get(next).cloned() {
            next += 1;
            let Some(Outcome::Names(names)) = inside else { continue };
            for name in names {
                let lookup = Op::Lookup { parent: stat.ino, name: name.clone() };
                let found = found(self.call(lookup, None).await?);
                seen.push(self.sight(stat.ino, name, found.ino).await?);
            }
        }
        Ok(seen)
    }

    async fn sight(&self, parent: u64, name: String, ino: u64) -> Result<Sighting, Error> {
        let stat = found(self.call(Op::Stat { ino }, None).await?);
        let inside = match stat.kind {
            Kind::Directory => Some(self.call(Op::List { ino }, None).await?),
            Kind::File => Some(self.call_on_file(ino, Op::Read { ino }).await?),
            Kind::Symlink => None,
        };
        Ok(Sighting { parent, name, stat, inside })
    }
}

/// One name in a [`FsCaller::survey`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub parent: u64,
    pub name: String,
    pub stat: Stat,
    /// A directory's names or a file's bytes.
    pub inside: Option<Outcome>,
}

fn found(outcome: Outcome) -> Stat {
    match outcome {
        Outcome::Found(stat) => stat,
        other => panic!("a listed name cannot be reached: {other}"),
    }
}

pub(super) fn stat(attr: &Attr) -> Stat {
    let kind = match attr.kind {
        fsmeta::Kind::Directory => Kind::Directory,
        fsmeta::Kind::Symlink => Kind::Symlink,
        _ => Kind::File,
    };
    let (links, size, mode) = (Some(attr.nlink), Some(attr.size), Some(attr.mode.into()));
    let [accessed, modified, changed] = [attr.atime, attr.mtime, attr.ctime]
        .map(|time| time.seconds * Times::NANOS_PER_SECOND + i64::from(time.nanos));
    let times = Some(Times { accessed, modified, changed });
    Stat { ino: attr.ino.0, kind, links, size, mode, times }
}

fn set_time(time: i64) -> SetTime {
    let seconds = time.div_euclid(Times::NANOS_PER_SECOND);
    SetTime::At(Timestamp { seconds, nanos: time.rem_euclid(Times::NANOS_PER_SECOND) as u32 })
}

fn end_of(span: Span) -> u64 {
    if span.last == Span::ENDLESS { u64::MAX } else { span.last }
}

fn lock(owner: u64, Claim { exclusive, span }: Claim) -> Lock {
    let kind = if exclusive { LockKind::Exclusive } else { LockKind::Shared };
    Lock { owner, kind, start: span.first, end: end_of(span), pid: 1 }
}

fn claim_of(lock: Lock) -> Claim {
    let last = if lock.end == u64::MAX { Span::ENDLESS } else { lock.end };
    Claim { exclusive: lock.kind == LockKind::Exclusive, span: Span { first: lock.start, last } }
}

/// Any rule will do that picks about half of them.
fn is_buffered_append(op: &Op) -> bool {
    matches!(op, Op::Append { data, .. } if data.len() % 2 == 0)
}
