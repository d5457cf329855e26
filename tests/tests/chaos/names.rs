//! Random calls on a few names through real mounts, recorded for the filesystem checker.
//!
//! The kernel answers some calls by itself from two lookups made at different instants: a rename
//! between a file and a directory, or between two names of one inode. No filesystem can make those
//! atomic. So files and directories have separate names here, and a rename that may replace its
//! target starts from a name that only its caller uses.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Instant;

use bizurfs_sim::check::History;
use bizurfs_sim::check::fs::{Kind, Op, Outcome, ROOT, RenameMode, Stat, Tree};
use bizurfs_tests::Mount;
use fastrand::Rng;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, RenameFlags, openat, renameat2};
use nix::sys::stat::{Mode, fstatat, mkdirat};
use nix::sys::uio::{pread, pwrite};
use nix::unistd::{UnlinkatFlags, close, fsync, unlinkat, write};

use crate::rig::MOUNTS;

/// The first is the episode's own directory, and holds the others. None of them moves.
const PARENTS: [&str; 3] = [".", "x", "y"];
const FILES: [&str; 2] = ["f", "g"];
const DIRECTORIES: [&str; 2] = ["d", "e"];
/// The files with contents, beside the parents: one is appended to, the other overwritten.
const LOG: &str = "log";
const PAGE: &str = "page";
const LONGEST_LOG: usize = 64 << 10;

/// What one episode's callers share.
pub struct Names {
    home: String,
    /// By position in `PARENTS`, as the model numbers them.
    parents: [u64; 3],
    log: u64,
    page: u64,
    history: History<Tree>,
    began: Instant,
}

impl Names {
    pub fn create(mount: &Mount, home: &str) -> Self {
        let (history, began) = (History::<Tree>::default(), Instant::now());
        fs::create_dir(mount.join(home)).unwrap();
        let make = |name: &str, kind| {
            let path = mount.join(home).join(name);
            let call = history.begin(
                0,
                began.elapsed(),
                Op::Make { parent: ROOT, name: name.into(), kind },
            );
            let made =
                if kind == Kind::File { fs::write(&path, "") } else { fs::create_dir(&path) };
            let ino = made.and_then(|()| fs::metadata(&path)).unwrap().ino();
            history.end(call, began.elapsed(), Outcome::Made(ino));
            ino
        };
        let parents = [ROOT, make(PARENTS[1], Kind::Directory), make(PARENTS[2], Kind::Directory)];
        let (log, page) = (make(LOG, Kind::File), make(PAGE, Kind::File));
        Self { home: home.into(), parents, log, page, history, began }
    }

    pub fn history(&self) -> &History<Tree> {
        &self.history
    }

    pub fn session(&self, caller: u32, mount: &Mount, random: Rng) -> Session<'_> {
        let paths = PARENTS.map(|parent| mount.join(&self.home).join(parent));
        let parents = paths.each_ref().map(|path| File::open(path).unwrap().into());
        Session { names: self, caller, paths, parents, random }
    }
}

/// A name in one of the `PARENTS`.
#[derive(Clone)]
struct Place {
    parent: usize,
    name: String,
}

/// One caller on one mount.
pub struct Session<'a> {
    names: &'a Names,
    caller: u32,
    paths: [PathBuf; 3],
    parents: [OwnedFd; 3],
    random: Rng,
}

impl Session<'_> {
    pub fn step(&mut self) -> Result<(), String> {
        let (kind, choices) =
            if self.random.bool() { (Kind::File, FILES) } else { (Kind::Directory, DIRECTORIES) };
        let [one, other] = [(); 2].map(|()| Place {
            parent: self.random.usize(..PARENTS.len()),
            name: choices[self.random.usize(..choices.len())].into(),
        });
        let own = Place { parent: other.parent, name: format!("{}{}", choices[0], self.caller) };
        let data = self.random.u32(..).to_be_bytes().to_vec();
        let is_first_on_mount = (self.caller as usize) < MOUNTS.len();
        match self.random.u8(..16) {
            0..3 => self.lookup(&one),
            3..5 => self.make(&one, kind),
            5..7 => self.remove(&one, kind),
            7..9 => self.rename(&one, &other, RenameMode::NoReplace),
            9 => self.make(&own, kind).and_then(|()| self.rename(&own, &one, RenameMode::Replace)),
            10 => self.rename(&own, &one, RenameMode::Exchange),
            11 => self.list(one.parent),
            // A mount's readers see its buffered writes before other mounts can, as promised, but
            // the model has one instant for a write. So only one caller per mount uses the page.
            12 if is_first_on_mount => self.overwrite(data),
            13 if is_first_on_mount => self.read(PAGE, self.names.page),
            12..15 => self.read(LOG, self.names.log),
            // The checker must keep every order of the appends that no read has seen yet. Reading
            // back leaves at most one such append per caller, however long the others stall.
            _ => self.append(data).and_then(|()| self.read(LOG, self.names.log)),
        }
    }

    /// Looks at everything, so that a lost change shows.
    pub fn read_all(&self) -> Result<(), String> {
        for parent in 0..PARENTS.len() {
            self.list(parent)?;
            for name in FILES.iter().chain(&DIRECTORIES) {
                self.lookup(&Place { parent, name: (*name).into() })?;
            }
        }
        self.read(PAGE, self.names.page)?;
        self.read(LOG, self.names.log)
    }

    /// Any error but those that these calls can earn leaves the outcome open, and ends the caller.
    fn record(&self, op: Op, call: impl FnOnce() -> nix::Result<Outcome>) -> Result<(), String> {
        let Names { history, began, .. } = self.names;
        let id = history.begin(self.caller, began.elapsed(), op.clone());
        let outcome = match call() {
            Ok(outcome) => outcome,
            Err(errno @ (Errno::ENOENT | Errno::EEXIST)) => Outcome::Failed(errno as i32),
            Err(errno) => return Err(format!("{op:?} under {:?}: {errno}", self.paths[0])),
        };
        history.end(id, began.elapsed(), outcome);
        Ok(())
    }

    /// The place as the model knows it, and as system calls do.
    fn locate<'a>(&'a self, place: &'a Place) -> ((u64, String), (&'a OwnedFd, &'a str)) {
        let modelled = (self.names.parents[place.parent], place.name.clone());
        (modelled, (&self.parents[place.parent], &place.name))
    }

    fn lookup(&self, place: &Place) -> Result<(), String> {
        let ((parent, name), (directory, entry)) = self.locate(place);
        self.record(Op::Lookup { parent, name }, || {
            let found = fstatat(directory, entry, AtFlags::AT_SYMLINK_NOFOLLOW)?;
            let is_directory = found.st_mode & libc::S_IFMT == libc::S_IFDIR;
            let kind = if is_directory { Kind::Directory } else { Kind::File };
            Ok(Outcome::Found(Stat::identity(found.st_ino, kind)))
        })
    }

    fn make(&self, place: &Place, kind: Kind) -> Result<(), String> {
        let ((parent, name), (directory, entry)) = self.locate(place);
        self.record(Op::Make { parent, name, kind }, || {
            if kind == Kind::Directory {
                mkdirat(directory, entry, Mode::from_bits_truncate(0o755))?;
            } else {
                let flags = OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_WRONLY;
                close(openat(directory, entry, flags, Mode::from_bits_truncate(0o644))?)?;
            }
            Ok(Outcome::Done)
        })
    }

    fn remove(&self, place: &Place, kind: Kind) -> Result<(), String> {
        let ((parent, name), (directory, entry)) = self.locate(place);
        let (op, flag) = match kind {
            Kind::Directory => (Op::Rmdir { parent, name }, UnlinkatFlags::RemoveDir),
            _ => (Op::Unlink { parent, name }, UnlinkatFlags::NoRemoveDir),
        };
        self.record(op, || unlinkat(directory, entry, flag).map(|()| Outcome::Done))
    }

    fn rename(&self, from: &Place, to: &Place, mode: RenameMode) -> Result<(), String> {
        let ((parent, name), (directory, entry)) = self.locate(from);
        let ((new_parent, new_name), (new_directory, new_entry)) = self.locate(to);
        let flags = match mode {
            RenameMode::Replace => RenameFlags::empty(),
            RenameMode::NoReplace => RenameFlags::RENAME_NOREPLACE,
            RenameMode::Exchange => RenameFlags::RENAME_EXCHANGE,
        };
        self.record(Op::Rename { parent, name, new_parent, new_name, mode }, || {
            renameat2(directory, entry, new_directory, new_entry, flags).map(|()| Outcome::Done)
        })
    }

    /// So few names come in one page, which makes the listing atomic.
    fn list(&self, parent: usize) -> Result<(), String> {
        let errno = |error: io::Error| Errno::try_from(error).unwrap();
        self.record(Op::List { ino: self.names.parents[parent] }, || {
            let mut names = Vec::new();
            for entry in fs::read_dir(&self.paths[parent]).map_err(errno)? {
                names.push(entry.map_err(errno)?.file_name().to_string_lossy().into_owned());
            }
            names.sort();
            Ok(Outcome::Names(names))
        })
    }

    fn open(&self, name: &str, flags: OFlag) -> nix::Result<OwnedFd> {
        openat(&self.parents[0], name, flags, Mode::empty())
    }

    fn overwrite(&self, data: Vec<u8>) -> Result<(), String> {
        self.record(Op::Write { ino: self.names.page, offset: 0, data: data.clone() }, || {
            let page = self.open(PAGE, OFlag::O_WRONLY)?;
            assert_eq!(pwrite(&page, &data, 0)?, data.len());
            fsync(&page).map(|()| Outcome::Done)
        })
    }

    fn append(&self, data: Vec<u8>) -> Result<(), String> {
        self.record(Op::Append { ino: self.names.log, data: data.clone() }, || {
            let log = self.open(LOG, OFlag::O_WRONLY | OFlag::O_APPEND)?;
            assert_eq!(write(&log, &data)?, data.len());
            close(log).map(|()| Outcome::Done)
        })
    }

    fn read(&self, name: &str, ino: u64) -> Result<(), String> {
        self.record(Op::Read { ino }, || {
            let mut data = vec![0; LONGEST_LOG];
            let length = pread(self.open(name, OFlag::O_RDONLY | OFlag::O_DIRECT)?, &mut data, 0)?;
            Ok(Outcome::Data(data[..length].to_vec()))
        })
    }
}
