//! The arguments and results of filesystem operations.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bizur::{Bucket, Tally};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// An inode number, never reused: a serial number, one bit for "directory", and 16 bits of bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    /// The root directory.
    pub const ROOT: Self = Self(1);

    const DIRECTORY_BIT: u64 = 1 << 16;

    pub(crate) fn new(serial: u64, kind: Kind, bucket: Bucket) -> Self {
        let directory = if kind == Kind::Directory { Self::DIRECTORY_BIT } else { 0 };
        Self(serial << 17 | directory | u64::from(bucket.index()))
    }

    /// The bucket that holds all of this inode's records.
    pub fn bucket(self) -> Bucket {
        Bucket::new(self.0 as u16)
    }

    /// Known from the number alone, so that one request can ask for the right records.
    pub(crate) fn is_directory(self) -> bool {
        self == Self::ROOT || self.0 & Self::DIRECTORY_BIT != 0
    }
}

impl fmt::Display for Ino {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The type of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs, reason = "POSIX defines them")]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

impl Kind {
    /// The type in the `S_IFMT` bits of a mode.
    pub fn from_mode(mode: u32) -> Option<Self> {
        Some(match mode & libc::S_IFMT {
            libc::S_IFREG => Self::File,
            libc::S_IFDIR => Self::Directory,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFIFO => Self::Fifo,
            libc::S_IFSOCK => Self::Socket,
            libc::S_IFCHR => Self::CharDevice,
            libc::S_IFBLK => Self::BlockDevice,
            _ => return None,
        })
    }
}

/// A time, which may lie before 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp {
    /// Whole seconds since 1970, rounded down.
    pub seconds: i64,
    /// Nanoseconds after that second.
    pub nanos: u32,
}

impl Timestamp {
    const NANOS_PER_SECOND: u32 = 1_000_000_000;
    pub(crate) const EPOCH: Self = Self { seconds: 0, nanos: 0 };

    /// The change time that follows this one. It grows whatever the clocks say, since programs and
    /// page caches take an equal one to mean that nothing changed.
    pub(crate) fn advanced_to(self, now: Self) -> Self {
        let next = match self.nanos + 1 {
            Self::NANOS_PER_SECOND => Self { seconds: self.seconds.saturating_add(1), nanos: 0 },
            nanos => Self { nanos, ..self },
        };
        next.max(now)
    }

    pub(crate) fn is_valid(self) -> bool {
        self.nanos < Self::NANOS_PER_SECOND
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(Self::NANOS_PER_SECOND);
        Self { seconds: nanos.div_euclid(second) as i64, nanos: nanos.rem_euclid(second) as u32 }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
        whole.checked_add(Duration::from_nanos(time.nanos.into())).unwrap_or(whole)
    }
}

/// What `stat` shows, this mount's buffered writes included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the undocumented fields are those of `struct stat`")]
pub struct Attr {
    pub ino: Ino,
    pub kind: Kind,
    /// Permission, set-id and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    pub size: u64,
    /// Space in use, in units of 512 bytes.
    pub blocks: u64,
    /// Changed only by `setattr`, so that no read costs a write.
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    /// A directory's `..`.
    pub parent: Option<Ino>,
}

impl Attr {
    pub(crate) const BLOCK_BYTES: u64 = 512;

    /// Accounts for buffered writes of `bytes` in all that end at `end`.
    pub(crate) fn include_writes(&mut self, end: u64, bytes: u64) {
        self.size = self.size.max(end);
        // They may overwrite what is stored, but a file with data must never look wholly sparse.
        let blocks = self.blocks + bytes.div_ceil(Self::BLOCK_BYTES);
        self.blocks = blocks.min(self.size.div_ceil(Self::BLOCK_BYTES));
    }
}

/// Attributes, and how long they may be cached.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    /// The attributes.
    pub attr: Attr,
    /// For this long, another mount can change them only after a recall of the inode's bucket.
    pub fresh_for: Duration,
}

/// Differs whenever a directory's entries do. Unlike a time, it never comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(pub(crate) [Option<bizur::Version>; 2]);

/// The owner and mode of an inode to create.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NewInode {
    /// Permission bits, with the umask already applied, unless that is left to
    /// [`Filesystem::with_umask`](crate::Filesystem::with_umask).
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group, unless the parent has the set-group-id bit.
    pub gid: u32,
}

/// A time to set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    /// This mount's current time.
    Now,
    /// The given time.
    At(Timestamp),
}

/// Attributes to change in one step. The change time always moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "the undocumented fields are those of `struct stat`")]
pub struct SetAttr {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// Also moves the modification time.
    pub size: Option<u64>,
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
    /// Clears set-user-id, and set-group-id if the group may execute. Directories keep both.
    pub clear_set_id: bool,
}

/// What a rename does about the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    /// Replaces whatever has it.
    Replace,
    /// Fails if it exists.
    NoReplace,
    /// Swaps the two inodes.
    Exchange,
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    /// The name, as bytes.
    pub name: Bytes,
    /// The inode that it names.
    pub ino: Ino,
    /// That inode's type.
    pub kind: Kind,
}

/// A page of a directory, ordered by name, without `.` and `..`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    /// The entries.
    pub entries: Vec<DirEntry>,
    /// Whether more follow the last one.
    pub more: bool,
}

/// An open file or directory. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub u64);

/// How to write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WriteMode {
    /// Atomically at the end of the file, whatever the offset; committed before the call returns.
    pub append: bool,
    /// Committed before the call returns.
    pub sync: bool,
    /// As in [`SetAttr::clear_set_id`].
    pub clear_set_id: bool,
}

/// What `fallocate` does to a range. Space is never reserved, but all except a hole fail if the
/// range could not be filled now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocate {
    /// Grows the file to cover it.
    Extend,
    /// Only checks the arguments and the room.
    KeepSize,
    /// Makes it a hole.
    PunchHole,
    /// Makes it read as zeros.
    ZeroRange {
        /// Does not grow the file to cover it.
        keep_size: bool,
    },
}

/// What `seek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// The next stored byte.
    Data,
    /// The next hole, or the end of the file.
    Hole,
}

/// What setting an extended attribute requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Nothing.
    Any,
    /// That it does not exist.
    Create,
    /// That it exists.
    Replace,
}

/// Whom a lock keeps out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockKind {
    /// Exclusive lockers.
    Shared,
    /// Everyone else.
    Exclusive,
}

/// An advisory lock on a range of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// Who holds it, among the users of one mount. An owner never conflicts with itself.
    pub owner: u64,
    /// Whom it keeps out.
    pub kind: LockKind,
    /// The first byte.
    pub start: u64,
    /// The last byte, inclusive.
    pub end: u64,
    /// The holder's process, or 0 when reported from another mount.
    pub pid: u32,
}

/// Capacity, counting one copy of everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatFs {
    /// What the nodes' disks can hold.
    pub total_bytes: u64,
    /// What they can still take.
    pub free_bytes: u64,
    /// How many empty files would fit in `total_bytes`; there is no other limit.
    pub total_inodes: u64,
    /// How many would fit in `free_bytes`.
    pub free_inodes: u64,
}

/// The most that may be beneath a directory. The default sets no limit, and only counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Quota {
    /// Of contents, without holes.
    pub bytes: Option<u64>,
    /// Inodes of any kind.
    pub files: Option<u64>,
}

/// What programs have asked of a mount within one second.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Workload {
    /// The calls of each operation.
    pub operations: Vec<(String, Tally)>,
    /// The processes that made the most calls, and how many.
    pub processes: Vec<(String, u64)>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_time_grows_even_if_the_clock_is_behind() {
        let time = |seconds, nanos| Timestamp { seconds, nanos };
        assert_eq!(time(5, 0).advanced_to(time(7, 0)), time(7, 0));
        assert_eq!(time(5, 0).advanced_to(time(5, 0)), time(5, 1));
        assert_eq!(time(5, 999_999_999).advanced_to(time(1, 0)), time(6, 0));
    }

    #[test]
    fn times_survive_the_trip_through_system_time() {
        for seconds in [i64::MIN, -1, 0, 1 << 33, i64::MAX] {
            for nanos in [0, 1, 999_999_999] {
                let time = Timestamp { seconds, nanos };
                assert_eq!(Timestamp::from(SystemTime::from(time)), time);
            }
        }
    }
}
