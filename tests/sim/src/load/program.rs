//! A random program on one mount: names, contents and locks, on a tree small enough to fight over.

use std::sync::Arc;

use fsmeta::Error;
use parking_lot::Mutex;

use super::FsCaller;
use super::crew::Pace;
use super::open_file::{Locking, OpenFile};
use crate::chance::pick;
use crate::check::fs::{Kind, Op, Outcome, ROOT, RenameMode, Stat};

const NAMES: [&str; 3] = ["a", "b", "c"];
const RECENT: usize = 4;

/// What all programs have lately seen, so that they meet. Much of it is out of date.
#[derive(Default)]
pub(super) struct Rumours {
    directories: Vec<u64>,
    files: Vec<u64>,
    entries: Vec<(u64, String)>,
}

impl Rumours {
    pub(super) fn inodes(&self) -> Vec<u64> {
        self.directories.iter().chain(&self.files).copied().chain([ROOT]).collect()
    }
}

fn remember<T: PartialEq>(recent: &mut Vec<T>, item: T) {
    recent.retain(|other| *other != item);
    recent.insert(0, item);
    recent.truncate(RECENT);
}

/// The read that shows what `op` did. Without it, the order of two changes might show only at the
/// very end, and the checker would have to try all that came between for both orders.
fn look_back(op: &Op) -> Option<Op> {
    match *op {
        Op::Chmod { ino, .. } | Op::SetTimes { ino, .. } => Some(Op::Stat { ino }),
        Op::Write { ino, .. } | Op::Append { ino, .. } | Op::Truncate { ino, .. } => {
            Some(Op::Read { ino })
        }
        Op::Rename { new_parent, ref new_name, .. } => {
            Some(Op::Lookup { parent: new_parent, name: new_name.clone() })
        }
        _ => None,
    }
}

/// How often a program does each sort of thing, relative to the others.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mix {
    pub(super) names: u32,
    pub(super) contents: u32,
    pub(super) locks: u32,
    pub(super) locking: Locking,
    /// How many of a hundred new names are directories.
    pub(super) directory_percent: u8,
    pub(super) has_quotas: bool,
}

pub(super) struct Program {
    pub(super) fs_caller: FsCaller,
    pub(super) pace: Pace,
    pub(super) rumours: Arc<Mutex<Rumours>>,
    pub(super) mix: Mix,
    /// Whether the faults can outlast the eviction time.
    pub(super) evictable: bool,
    /// A mount shows its own buffered writes early, so only its writer may compare sizes.
    pub(super) is_writer: bool,
    pub(super) open: Option<OpenFile>,
}

impl Program {
    pub(super) async fn run(mut self) {
        while self.pace.next().await {
            let result = self.step().await;
            self.judge(result);
        }
        let closed = self.close().await;
        self.judge(closed);
    }

    fn judge(&self, result: Result<(), Error>) {
        self.pace.judge(match result {
            Ok(()) => Ok(()),
            Err(Error::LockLost | Error::Stale) if self.evictable => Ok(()),
            Err(Error::QuotaExceeded | Error::CrossesQuota) if self.mix.has_quotas => Ok(()),
            Err(Error::NoSpace) => Err(bizur::Error::NoSpace),
            Err(Error::Cluster(error)) => Err(error),
            Err(error) => panic!("caller {} got an error: {error:?}", self.pace.number),
        });
    }

    async fn step(&mut self) -> Result<(), Error> {
        let Mix { names, contents, locks, .. } = self.mix;
        let draw = self.pace.rng.u32(..names + contents + locks);
        if !self.is_writer || draw < names {
            return self.use_names().await;
        }
        if self.open.is_none() || self.pace.rng.u8(..8) == 0 {
            self.open_another().await?;
        }
        let Some(file) = self.open.take() else { return self.use_names().await };
        let result = match self.mix.locking {
            _ if draw < names + contents => self.use_contents(&file).await,
            Locking::Ranges => file.use_ranges(&mut self.pace).await,
            locking => {
                let data = self.data();
                file.append_under_lock(&mut self.pace, locking == Locking::Wait, data).await
            }
        };
        match result {
            Ok(()) => self.open = Some(file),
            Err(_) => file.close().await?,
        }
        result
    }

    async fn use_contents(&mut self, file: &OpenFile) -> Result<(), Error> {
        let op = self.contents_op(file.ino);
        for op in [Some(op.clone()), look_back(&op)].into_iter().flatten() {
            file.call(op).await?;
        }
        Ok(())
    }

    async fn use_names(&mut self) -> Result<(), Error> {
        let op = self.name_op();
        let outcome = self.pace.perhaps_drop(self.fs_caller.call(op.clone(), None)).await??;
        if let Some(look) = look_back(&op).filter(|_| outcome == Outcome::Done) {
            self.fs_caller.call(look, None).await?;
        }
        let rumours = &mut *self.rumours.lock();
        let (entry, inode) = match (op, outcome) {
            (Op::Make { parent, name, kind }, Outcome::Made(ino))
            | (Op::Lookup { parent, name }, Outcome::Found(Stat { ino, kind, .. })) => {
                ((parent, name), Some((ino, kind)))
            }
            (Op::Rename { new_parent: parent, new_name: name, .. }, Outcome::Done)
            | (Op::Link { parent, name, .. }, Outcome::Done) => ((parent, name), None),
            _ => return Ok(()),
        };
        remember(&mut rumours.entries, entry);
        match inode {
            Some((ino, Kind::Directory)) => remember(&mut rumours.directories, ino),
            Some((ino, Kind::File)) => remember(&mut rumours.files, ino),
            _ => {}
        }
        Ok(())
    }

    fn directory(&mut self) -> u64 {
        let known = self.pace.rng.choice(&self.rumours.lock().directories).copied();
        known.filter(|_| self.pace.rng.u8(..4) > 0).unwrap_or(ROOT)
    }

    fn file(&mut self) -> Option<u64> {
        self.pace.rng.choice(&self.rumours.lock().files).copied()
    }

    fn any_entry(&mut self) -> (u64, String) {
        (self.directory(), pick(&mut self.pace.rng, &NAMES).to_owned())
    }

    fn likely_entry(&mut self) -> (u64, String) {
        let known = self.pace.rng.choice(&self.rumours.lock().entries).cloned();
        known.filter(|_| self.pace.rng.u8(..3) > 0).unwrap_or_else(|| self.any_entry())
    }

    fn name_op(&mut self) -> Op {
        let ((parent, name), (new_parent, new_name)) = (self.likely_entry(), self.any_entry());
        let (file, directory) = (self.file(), self.directory());
        let rng = &mut self.pace.rng;
        let ino = file.filter(|_| self.is_writer && rng.bool()).unwrap_or(directory);
        match (rng.u8(..22), file) {
            (0..4, _) => {
                let kind = match rng.u8(..100) < self.mix.directory_percent {
                    true => Kind::Directory,
                    false => pick(rng, &[Kind::File, Kind::File, Kind::File, Kind::Symlink]),
                };
                Op::Make { parent: new_parent, name: new_name, kind }
            }
            (4..9, _) => {
                use RenameMode::{Exchange, NoReplace, Replace};
                let mode = pick(rng, &[Replace, Replace, NoReplace, Exchange]);
                Op::Rename { parent, name, new_parent, new_name, mode }
            }
            (9, Some(ino)) => Op::Link { ino, parent: new_parent, name: new_name },
            (10 | 11, _) => Op::Unlink { parent, name },
            (12, _) => Op::Rmdir { parent, name },
            (13, _) => Op::Chmod { ino, mode: rng.u32(..0o1000) },
            (14, _) => {
                let [accessed, modified] =
                    [(); 2].map(|()| rng.bool().then(|| rng.i64(-1 << 60..0)));
                Op::SetTimes { ino, accessed, modified }
            }
            (15..18, _) => Op::Stat { ino },
            (18, _) => Op::List { ino: directory },
            _ => Op::Lookup { parent, name },
        }
    }

    fn data(&mut self) -> Vec<u8> {
        let longest = pick(&mut self.pace.rng, &[8, 40, 100]);
        vec![self.pace.rng.u8(1..); self.pace.rng.usize(1..=longest)]
    }

    fn contents_op(&mut self, ino: u64) -> Op {
        match self.pace.rng.u8(..8) {
            0 | 1 => Op::Write { ino, offset: self.pace.rng.u64(..200), data: self.data() },
            2 | 3 => Op::Append { ino, data: self.data() },
            4 => Op::Truncate { ino, size: self.pace.rng.u64(..200) },
            5 => Op::Stat { ino },
            _ => Op::Read { ino },
        }
    }

    async fn open_another(&mut self) -> Result<(), Error> {
        self.close().await?;
        let Some(ino) = self.file() else { return Ok(()) };
        let descriptor = (!self.evictable).then(|| self.pace.rng.u32(..).into());
        self.open = OpenFile::open(&self.fs_caller, ino, descriptor).await?;
        if self.open.is_none() {
            self.rumours.lock().files.retain(|&file| file != ino);
        }
        Ok(())
    }

    async fn close(&mut self) -> Result<(), Error> {
        match self.open.take() {
            Some(file) => file.close().await,
            None => Ok(()),
        }
    }
}
