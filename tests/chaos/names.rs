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

use bizurfs_sim::check::fs::{Kind, Op, Outcome, ROOT, RenameMode, Stat, Tree};
use bizurfs_sim::check::{History, Moment};
use bizurfs_tests::Mount;
use fastrand::Rng;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, RenameFlags, openat, renameat2};
use nix::sys::stat::{Mode, fstat, fstatat, mkdirat};
use nix::sys::uio::{pread, pwrite};
use nix::unistd::{UnlinkatFlags, close, fsync, unlinkat, write};

use crate::descriptors::{self, Descriptor, Owner, Source, kind_of};
use crate::recorder::Recorder;

/// The first is the episode's own directory, and holds the others. None of them moves.
const PARENTS: [&str; 3] = [".", "x", "y"];
const FILES: [&str; 2] = ["f", "g"];
const DIRECTORIES: [&str; 2] = ["d", "e"];
/// The files with contents, beside the parents: one is appended to, the other overwritten.
const LOG: &str = "log";
const PAGE: &str = "page";
/// The file whose bytes are locked.
const LATCH: &str = "latch";
const LONGEST_LOG: usize = 64 << 10;

/// Reads of the model, each with the path that answers it in a snapshot.
pub type SnapshotReads = Vec<(Op, PathBuf)>;

/// What one episode's callers share.
pub struct Names {
    home: String,
    /// By position in `PARENTS`, as the model numbers them.
    parents: [u64; 3],
    log: u64,
    page: u64,
    latch: u64,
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
        let [log, page, latch] = [LOG, PAGE, LATCH].map(|name| make(name, Kind::File));
        Self { home: home.into(), parents, log, page, latch, history, began }
    }

    pub fn history(&self) -> &History<Tree> {
        &self.history
    }

    pub fn now(&self) -> Moment {
        self.history.now(self.began.elapsed())
    }

    /// No lookups, for a snapshot shows other inode numbers.
    pub fn snapshot_reads(&self) -> SnapshotReads {
        let lists = self.parents.into_iter().map(|ino| Op::List { ino }).zip(PARENTS);
        let reads = [(Op::Read { ino: self.log }, LOG), (Op::Read { ino: self.page }, PAGE)];
        lists.chain(reads).map(|(op, name)| (op, PathBuf::from(&self.home).join(name))).collect()
    }

    pub fn session(
        &self,
        caller: u32,
        mount: &Mount,
        is_first_on_mount: bool,
        random: Rng,
    ) -> Session<'_> {
        let paths = PARENTS.map(|parent| mount.join(&self.home).join(parent));
        let parents = paths.each_ref().map(|path| File::open(path).unwrap().into());
        let recorder = Recorder { history: self.history.clone(), began: self.began, caller };
        Session {
            names: self,
            recorder,
            is_first_on_mount,
            paths,
            parents,
            random,
            kept: None,
            latch: None,
        }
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
    recorder: Recorder,
    is_first_on_mount: bool,
    paths: [PathBuf; 3],
    parents: [OwnedFd; 3],
    random: Rng,
    /// One of the `FILES`, which others move and remove meanwhile.
    kept: Option<Descriptor>,
    latch: Option<Descriptor>,
}

impl Drop for Session<'_> {
    /// Others may still be making calls, and must know that its locks are gone.
    fn drop(&mut self) {
        for descriptor in [self.kept.take(), self.latch.take()].into_iter().flatten() {
            let closed = descriptor.close(&self.recorder);
            assert!(closed.is_ok() || std::thread::panicking(), "{closed:?}");
        }
    }
}

impl Session<'_> {
    pub fn step(&mut self) -> Result<(), String> {
        let (kind, choices) =
            if self.random.bool() { (Kind::File, FILES) } else { (Kind::Directory, DIRECTORIES) };
        let [one, other] = [(); 2].map(|()| Place {
            parent: self.random.usize(..PARENTS.len()),
            name: choices[self.random.usize(..choices.len())].into(),
        });
        let own =
            Place { parent: other.parent, name: format!("{}{}", choices[0], self.recorder.caller) };
        let data = self.random.u32(..).to_be_bytes().to_vec();
        match self.random.u8(..19) {
            0..3 => self.lookup(&one),
            3..5 => self.make(&one, kind),
            5..7 => self.remove(&one, kind),
            7..9 => self.rename(&one, &other, RenameMode::NoReplace),
            9 => self.make(&own, kind).and_then(|()| self.rename(&own, &one, RenameMode::Replace)),
            10 => self.rename(&own, &one, RenameMode::Exchange),
            11 => self.list(one.parent),
            // A mount's readers see its buffered writes before other mounts can, as promised, but
            // the model has one instant for a write. So only one caller per mount uses the page.
            12 if self.is_first_on_mount => self.overwrite(data),
            13 if self.is_first_on_mount => self.read(PAGE, self.names.page),
            14 if self.is_first_on_mount => self.date_page(),
            12..16 => self.read(LOG, self.names.log),
            16 | 17 => {
                let (directory, ino) = (&self.parents[one.parent], self.names.parents[one.parent]);
                descriptors::stat(&self.recorder, directory, ino, Source::Mount)
            }
            // The checker must keep every order of the appends that no read has seen yet. Reading
            // back leaves at most one such append per caller, however long the others stall.
            _ => self.append(data).and_then(|()| self.read(LOG, self.names.log)),
        }
    }

    /// Only for a mount that is never evicted, since nobody sees when that ends its descriptors.
    pub fn step_with_descriptors(&mut self, owner: Owner) -> Result<(), String> {
        match (self.random.u8(..8), &self.kept, &self.latch) {
            (0, None, _) => self.keep_a_file(),
            (0, Some(kept), _) => {
                descriptors::stat(&self.recorder, &kept.file, kept.ino, Source::Mount)?;
                let closing = self.kept.take_if(|_| self.random.u8(..3) == 0);
                closing.map_or(Ok(()), |kept| kept.close(&self.recorder))
            }
            (1..4, _, None) => {
                let file =
                    self.open(LATCH, OFlag::O_RDWR).map_err(|errno| format!("{LATCH}: {errno}"))?;
                self.latch =
                    Some(Descriptor::adopt(&self.recorder, file, self.names.latch, owner)?);
                Ok(())
            }
            (1..4, _, Some(latch)) => {
                latch.use_locks(&self.recorder, &mut self.random)?;
                let closing = self.latch.take_if(|_| self.random.u8(..6) == 0);
                closing.map_or(Ok(()), |latch| latch.close(&self.recorder))
            }
            _ => self.step(),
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

    /// The place as the model knows it, and as system calls do.
    fn locate<'a>(&'a self, place: &'a Place) -> ((u64, String), (&'a OwnedFd, &'a str)) {
        let modelled = (self.names.parents[place.parent], place.name.clone());
        (modelled, (&self.parents[place.parent], &place.name))
    }

    fn lookup(&self, place: &Place) -> Result<(), String> {
        let ((parent, name), (directory, entry)) = self.locate(place);
        self.recorder.record(Op::Lookup { parent, name }, || {
            let found = fstatat(directory, entry, AtFlags::AT_SYMLINK_NOFOLLOW)?;
            Ok(Outcome::Found(Stat::identity(found.st_ino, kind_of(found.st_mode))))
        })
    }

    fn keep_a_file(&mut self) -> Result<(), String> {
        let name = FILES[self.random.usize(..FILES.len())].into();
        let place = Place { parent: self.random.usize(..PARENTS.len()), name };
        let ((parent, name), (directory, entry)) = self.locate(&place);
        let mut opened = None;
        self.recorder.record(Op::Lookup { parent, name }, || {
            let file = openat(directory, entry, OFlag::O_RDONLY, Mode::empty())?;
            let ino = fstat(&file)?.st_ino;
            opened = Some((file, ino));
            Ok(Outcome::Found(Stat::identity(ino, Kind::File)))
        })?;
        let adopt = |(file, ino)| Descriptor::adopt(&self.recorder, file, ino, Owner::Process);
        self.kept = opened.map(adopt).transpose()?;
        Ok(())
    }

    fn make(&self, place: &Place, kind: Kind) -> Result<(), String> {
        let ((parent, name), (directory, entry)) = self.locate(place);
        self.recorder.record(Op::Make { parent, name, kind }, || {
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
        self.recorder.record(op, || unlinkat(directory, entry, flag).map(|()| Outcome::Done))
    }

    fn rename(&self, from: &Place, to: &Place, mode: RenameMode) -> Result<(), String> {
        let ((parent, name), (directory, entry)) = self.locate(from);
        let ((new_parent, new_name), (new_directory, new_entry)) = self.locate(to);
        let flags = match mode {
            RenameMode::Replace => RenameFlags::empty(),
            RenameMode::NoReplace => RenameFlags::RENAME_NOREPLACE,
            RenameMode::Exchange => RenameFlags::RENAME_EXCHANGE,
        };
        self.recorder.record(Op::Rename { parent, name, new_parent, new_name, mode }, || {
            renameat2(directory, entry, new_directory, new_entry, flags).map(|()| Outcome::Done)
        })
    }

    /// So few names come in one page, which makes the listing atomic.
    fn list(&self, parent: usize) -> Result<(), String> {
        let errno = |error: io::Error| Errno::try_from(error).unwrap();
        self.recorder.record(Op::List { ino: self.names.parents[parent] }, || {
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
        self.recorder.record(
            Op::Write { ino: self.names.page, offset: 0, data: data.clone() },
            || {
                let page = self.open(PAGE, OFlag::O_WRONLY)?;
                assert_eq!(pwrite(&page, &data, 0)?, data.len());
                fsync(&page).map(|()| Outcome::Done)
            },
        )
    }

    fn date_page(&mut self) -> Result<(), String> {
        let page = self.open(PAGE, OFlag::O_RDONLY).map_err(|errno| format!("{PAGE}: {errno}"))?;
        if self.random.u8(..3) == 0 {
            descriptors::set_times(&self.recorder, &page, self.names.page, &mut self.random)?;
        }
        descriptors::stat(&self.recorder, &page, self.names.page, Source::Kernel)
    }

    fn append(&self, data: Vec<u8>) -> Result<(), String> {
        self.recorder.record(Op::Append { ino: self.names.log, data: data.clone() }, || {
            let log = self.open(LOG, OFlag::O_WRONLY | OFlag::O_APPEND)?;
            assert_eq!(write(&log, &data)?, data.len());
            close(log).map(|()| Outcome::Done)
        })
    }

    fn read(&self, name: &str, ino: u64) -> Result<(), String> {
        self.recorder.record(Op::Read { ino }, || {
            let mut data = vec![0; LONGEST_LOG];
            let length = pread(self.open(name, OFlag::O_RDONLY | OFlag::O_DIRECT)?, &mut data, 0)?;
            Ok(Outcome::Data(data[..length].to_vec()))
        })
    }
}
