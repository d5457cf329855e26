//! What each kind of request yields, and how that is put to the kernel.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use fsmeta::{Attr, DirEntry, Kind, Lock, LockKind, StatFs, Timestamp};
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyStatx, ReplyWrite, ReplyXattr, StatxAttr,
};
use tokio::sync::oneshot;

use super::dentries::{Dentry, TimedAttr};
use super::kernel_files::OpenedHandle;
use super::lookups::LookupOutcome;
use super::parts::MountParts;

/// Inode numbers are never reused, so they need no generation.
const GENERATION: Generation = Generation(0);

/// Programs size their buffers by this, and each buffer is one request.
pub const PREFERRED_IO_BYTES: u32 = 128 << 10;

const BLOCK_BYTES: u32 = 4096;

/// "Not found", in the form that can carry a timeout.
const NO_INODE: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

pub trait KernelReply: Send + 'static {
    type Value: Send;

    /// Whether the work runs on after its caller was killed, so that it never stops halfway.
    const OUTLIVES_CALLER: bool = true;

    fn send(self, value: Self::Value);

    fn fail(self, errno: Errno);

    /// The caller has a signal to handle. Like a local disk, most requests make it wait.
    fn interrupt(&mut self) {}

    /// Gives back what the request acquired, because its caller died and was never told.
    fn undo(_value: Self::Value, _mount: &MountParts) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// `fuser` gives all its replies an `error` method, but no trait to reach it by.
macro_rules! fail_with_error {
    () => {
        fn fail(self, errno: Errno) {
            self.error(errno);
        }
    };
}

impl KernelReply for ReplyEmpty {
    type Value = ();
    fail_with_error!();

    fn send(self, (): ()) {
        self.ok();
    }
}

impl KernelReply for ReplyAttr {
    type Value = TimedAttr;
    fail_with_error!();

    fn send(self, TimedAttr { attr, timeout }: TimedAttr) {
        self.attr(&timeout, &file_attr(&attr));
    }
}

impl KernelReply for ReplyStatx {
    /// With the birth time, if that is known.
    type Value = (TimedAttr, Option<Timestamp>);
    fail_with_error!();

    fn send(self, (TimedAttr { attr, timeout }, birth): Self::Value) {
        self.statx(
            &timeout,
            &StatxAttr { btime: birth.map(Into::into), ..file_attr(&attr).into() },
        );
    }
}

impl KernelReply for ReplyEntry {
    type Value = Dentry;
    fail_with_error!();

    fn send(self, Dentry { attributes, timeout }: Dentry) {
        let attr = file_attr(&attributes.attr);
        self.entry_with_ttls(&attributes.timeout, &timeout, &attr, GENERATION);
    }

    async fn undo(entry: Dentry, mount: &MountParts) {
        mount.discard_node(entry.attributes.attr.ino.0);
    }
}

pub struct LookupReply(pub ReplyEntry);

impl KernelReply for LookupReply {
    type Value = LookupOutcome;

    fn send(self, found: LookupOutcome) {
        match found {
            LookupOutcome::Found(entry) => self.0.send(entry),
            LookupOutcome::Missing { timeout: Duration::ZERO } => self.fail(Errno::ENOENT),
            LookupOutcome::Missing { timeout } => self.0.entry(&timeout, &NO_INODE, GENERATION),
        }
    }

    fn fail(self, errno: Errno) {
        self.0.error(errno);
    }

    async fn undo(found: LookupOutcome, mount: &MountParts) {
        if let LookupOutcome::Found(entry) = found {
            ReplyEntry::undo(entry, mount).await;
        }
    }
}

impl KernelReply for ReplyOpen {
    type Value = OpenedHandle;
    fail_with_error!();

    fn send(self, OpenedHandle { handle, flags }: OpenedHandle) {
        self.opened(FileHandle(handle.0), flags);
    }

    async fn undo(opened: OpenedHandle, mount: &MountParts) {
        mount.discard_handle(opened.handle).await;
    }
}

impl KernelReply for ReplyCreate {
    type Value = (Dentry, OpenedHandle);
    fail_with_error!();

    fn send(self, (Dentry { attributes, timeout }, opened): Self::Value) {
        let timeout = timeout.min(attributes.timeout);
        let handle = FileHandle(opened.handle.0);
        self.created(&timeout, &file_attr(&attributes.attr), GENERATION, handle, opened.flags);
    }

    async fn undo((entry, opened): Self::Value, mount: &MountParts) {
        mount.discard_node(entry.attributes.attr.ino.0);
        mount.discard_handle(opened.handle).await;
    }
}

impl KernelReply for ReplyData {
    type Value = Bytes;
    fail_with_error!();

    fn send(self, data: Bytes) {
        self.data(&data);
    }
}

impl KernelReply for ReplyWrite {
    type Value = u32;
    fail_with_error!();

    fn send(self, bytes: u32) {
        self.written(bytes);
    }
}

impl KernelReply for ReplyLseek {
    type Value = u64;
    fail_with_error!();

    fn send(self, offset: u64) {
        self.offset(offset.cast_signed());
    }
}

impl KernelReply for ReplyDirectory {
    /// Entries, each with the offset of its successor.
    type Value = Vec<(DirEntry, u64)>;
    fail_with_error!();

    fn send(mut self, entries: Self::Value) {
        for (DirEntry { name, ino, kind }, next) in entries {
            if self.add(INodeNo(ino.0), next, file_type(kind), OsStr::from_bytes(&name)) {
                break;
            }
        }
        self.ok();
    }
}

impl KernelReply for ReplyLock {
    /// The lock that is in the way.
    type Value = Option<Lock>;
    fail_with_error!();

    fn send(self, conflict: Option<Lock>) {
        let Some(Lock { start, end, kind, pid, .. }) = conflict else {
            return self.locked(0, 0, libc::F_UNLCK, 0);
        };
        let kind = match kind {
            LockKind::Shared => libc::F_RDLCK,
            LockKind::Exclusive => libc::F_WRLCK,
        };
        self.locked(start, end.min(i64::MAX.cast_unsigned()), kind, pid);
    }
}

/// The reply to a request to lock or unlock. Any signal ends a wait for a lock.
pub struct LockReply {
    reply: ReplyEmpty,
    keep_waiting: Option<oneshot::Sender<()>>,
}

impl LockReply {
    /// Also returns a future that is ready once the caller has been signalled.
    pub fn new(reply: ReplyEmpty) -> (LockReply, impl Future<Output = ()> + Send) {
        let (keep_waiting, dropped) = oneshot::channel();
        let reply = LockReply { reply, keep_waiting: Some(keep_waiting) };
        (reply, async { dropped.await.unwrap_or_default() })
    }
}

impl KernelReply for LockReply {
    type Value = ();

    // Run late, it could change the locks of the next owner with this address. What a dying caller
    // holds ends when it closes its files.
    const OUTLIVES_CALLER: bool = false;

    fn send(self, (): ()) {
        self.reply.ok();
    }

    fn fail(self, errno: Errno) {
        self.reply.error(errno);
    }

    fn interrupt(&mut self) {
        self.keep_waiting = None;
    }
}

impl KernelReply for ReplyStatfs {
    type Value = StatFs;
    fail_with_error!();

    fn send(self, StatFs { total_bytes, free_bytes, total_inodes, free_inodes }: StatFs) {
        let [total, free] = [total_bytes, free_bytes].map(|bytes| bytes / u64::from(BLOCK_BYTES));
        let name = fsmeta::limits::NAME_BYTES as u32;
        self.statfs(total, free, free, total_inodes, free_inodes, BLOCK_BYTES, name, BLOCK_BYTES);
    }
}

/// An extended attribute, or the list of them, for a buffer of `room` bytes.
pub struct BufferReply {
    pub reply: ReplyXattr,
    /// Zero asks how large a buffer is needed.
    pub room: u32,
}

impl KernelReply for BufferReply {
    type Value = Bytes;

    fn send(self, value: Bytes) {
        match u32::try_from(value.len()) {
            Ok(size) if self.room == 0 => self.reply.size(size),
            Ok(size) if size <= self.room => self.reply.data(&value),
            _ => self.fail(Errno::ERANGE),
        }
    }

    fn fail(self, errno: Errno) {
        self.reply.error(errno);
    }
}

fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.ino.0),
        size: attr.size,
        blocks: attr.blocks,
        atime: attr.atime.into(),
        mtime: attr.mtime.into(),
        ctime: attr.ctime.into(),
        crtime: UNIX_EPOCH,
        kind: file_type(attr.kind),
        perm: attr.mode,
        nlink: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}
