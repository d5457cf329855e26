//! Random calls through descriptors that stay open: locks, times, and files that others remove.

use std::os::fd::OwnedFd;

use bizurfs_sim::check::fs::{Claim, Kind, Op, Outcome, Span, Stat, Times};
use fastrand::Rng;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::stat::futimens;
use nix::sys::time::TimeSpec;
use nix::unistd::close;
use rustix::fs::{AtFlags, StatxFlags, statx};

use crate::recorder::Recorder;

/// Where `stat` gets its answer.
#[derive(Clone, Copy)]
pub enum Source {
    /// Only for an inode that no other caller on this mount changes: the kernel updates its copy
    /// field by field, and only once the change has returned.
    Kernel,
    Mount,
}

pub fn stat(recorder: &Recorder, file: &OwnedFd, ino: u64, source: Source) -> Result<(), String> {
    let flags = match source {
        Source::Kernel => AtFlags::EMPTY_PATH,
        Source::Mount => AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC,
    };
    recorder.record(Op::Stat { ino }, || {
        let found = statx(file, "", flags, StatxFlags::BASIC_STATS)
            .map_err(|errno| Errno::from_raw(errno.raw_os_error()))?;
        let [accessed, modified, changed] = [found.stx_atime, found.stx_mtime, found.stx_ctime]
            .map(|time| time.tv_sec * Times::NANOS_PER_SECOND + i64::from(time.tv_nsec));
        Ok(Outcome::Found(Stat {
            links: Some(found.stx_nlink),
            size: Some(found.stx_size),
            times: Some(Times { accessed, modified, changed }),
            ..Stat::identity(ino, kind_of(found.stx_mode.into()))
        }))
    })
}

pub fn kind_of(mode: libc::mode_t) -> Kind {
    if mode & libc::S_IFMT == libc::S_IFDIR { Kind::Directory } else { Kind::File }
}

pub fn set_times(
    recorder: &Recorder,
    file: &OwnedFd,
    ino: u64,
    random: &mut Rng,
) -> Result<(), String> {
    let modified = random.i64(-1 << 60..1 << 60);
    let accessed = random.bool().then_some(modified / 2);
    let spec = |time: i64| {
        TimeSpec::new(
            time.div_euclid(Times::NANOS_PER_SECOND),
            time.rem_euclid(Times::NANOS_PER_SECOND),
        )
    };
    recorder.record(Op::SetTimes { ino, accessed, modified: Some(modified) }, || {
        futimens(file, &accessed.map_or(TimeSpec::UTIME_OMIT, spec), &spec(modified))?;
        Ok(Outcome::Done)
    })
}

/// Whose a lock is. Each caller has a table of descriptors of its own, and so counts as a process.
#[derive(Clone, Copy, PartialEq)]
pub enum Owner {
    Process,
    OpenFile,
}

/// An open file that the history knows of. A caller has one at most on each inode.
pub struct Descriptor {
    pub ino: u64,
    pub file: OwnedFd,
    number: u64,
    owner: Owner,
}

impl Descriptor {
    pub fn adopt(
        recorder: &Recorder,
        file: OwnedFd,
        ino: u64,
        owner: Owner,
    ) -> Result<Self, String> {
        let number = recorder.caller.into();
        recorder.record(Op::Open { ino, descriptor: number }, || Ok(Outcome::Done))?;
        Ok(Self { ino, file, number, owner })
    }

    pub fn close(self, recorder: &Recorder) -> Result<(), String> {
        // `close` does not wait for the end of an open file's locks.
        if self.owner == Owner::OpenFile {
            self.unlock(recorder, Span::WHOLE)?;
        }
        let Self { ino, file, number, .. } = self;
        recorder
            .record(Op::Close { ino, descriptor: number }, || close(file).map(|()| Outcome::Done))
    }

    pub fn use_locks(&self, recorder: &Recorder, random: &mut Rng) -> Result<(), String> {
        let (ino, owner, claim) = (self.ino, self.number, Claim::draw(random));
        let wanted =
            request(if claim.exclusive { libc::F_WRLCK } else { libc::F_RDLCK }, claim.span);
        match random.u8(..4) {
            0 => self.unlock(recorder, claim.span),
            1 => recorder.record(Op::TestLock { ino, owner, claim }, || self.test(wanted)),
            _ => recorder
                .record(Op::LockRange { ino, owner, claim, wait: false }, || self.set(wanted)),
        }
    }

    fn unlock(&self, recorder: &Recorder, span: Span) -> Result<(), String> {
        let unlock = Op::Unlock { ino: self.ino, owner: self.number, span };
        recorder.record(unlock, || self.set(request(libc::F_UNLCK, span)))
    }

    fn set(&self, lock: libc::flock) -> nix::Result<Outcome> {
        let command = match self.owner {
            Owner::Process => FcntlArg::F_SETLK(&lock),
            Owner::OpenFile => FcntlArg::F_OFD_SETLK(&lock),
        };
        fcntl(&self.file, command).map(|_| Outcome::Done)
    }

    fn test(&self, mut lock: libc::flock) -> nix::Result<Outcome> {
        let command = match self.owner {
            Owner::Process => FcntlArg::F_GETLK(&mut lock),
            Owner::OpenFile => FcntlArg::F_OFD_GETLK(&mut lock),
        };
        fcntl(&self.file, command)?;
        let (kind, first) = (i32::from(lock.l_type), lock.l_start as u64);
        let last = if lock.l_len == 0 { Span::ENDLESS } else { first + lock.l_len as u64 - 1 };
        let held = Claim { exclusive: kind == libc::F_WRLCK, span: Span { first, last } };
        Ok(Outcome::Obstacle((kind != libc::F_UNLCK).then_some(held)))
    }
}

fn request(kind: i32, Span { first, last }: Span) -> libc::flock {
    libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: first as i64,
        l_len: if last == Span::ENDLESS { 0 } else { (last - first + 1) as i64 },
        l_pid: 0,
    }
}
