//! The kernel's requests about the live tree. Each callback decodes its arguments, makes one call and
//! sends one reply. It is reached only if `router` has it too.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use fsmeta::{Error, Handle, Ino, Kind, NewInode, RenameMode, Seek, SetAttr, SetTime, XattrMode};
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, INodeNo, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, PollEvents, PollFlags, PollNotifier, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLock, ReplyLseek, ReplyOpen, ReplyPoll, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr,
    Request, StatxMask, TimeOrNow, WriteFlags,
};
use futures_util::future::join;

use super::caller::Caller;
use super::dispatch::Dispatcher;
use super::file_changes::WriteRequest;
use super::kernel_files::OpenMode;
use super::listing_plus::{ListingReply, list_and_lend};
use super::locks::LockRequest;
use super::parts::MountParts;
use super::paths::Subject;
use super::reply::{BufferReply, LockReply, LookupReply};
use super::snapshots::is_in_snapshots;
use super::xattrs::xattr_list;
use super::{capabilities, listing};

// The signatures are `fuser`'s, and would fill most of the file at one argument per line.
#[rustfmt::skip]
impl fuser::Filesystem for Dispatcher {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let is_registered = !self.mount.filesystem.client().is_read_only();
        capabilities::negotiate(config, self.mount.lender.lends_names(), is_registered)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (name, caller) = (self.name(parent, name), Caller::of(request));
        self.serve("lookup", request, name.subject(), LookupReply(reply), async move |mount| {
            mount.lookups.lookup(name, caller).await
        });
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.mount.dentries.forget(node.0, lookups);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, file: Option<FileHandle>, reply: ReplyAttr) {
        let (reader, caller) = (file.map(|file| Handle(file.0)), Caller::of(request));
        self.serve("getattr", request, ino, reply, async move |mount| {
            mount.attributes.getattr(ino.0, reader, caller).await
        });
    }

    fn statx(
        &self, request: &Request, ino: INodeNo, file: Option<FileHandle>, _: u32, _: StatxMask,
        reply: ReplyStatx,
    ) {
        let (reader, caller) = (file.map(|file| Handle(file.0)), Caller::of(request));
        self.serve("getattr", request, ino, reply, async move |mount| {
            let birth = mount.filesystem.birth(mount.ino(ino));
            let (attr, birth) = join(mount.attributes.getattr(ino.0, reader, caller), birth).await;
            Ok((attr?, birth?))
        });
    }

    fn setattr(
        &self, request: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>,
        gid: Option<u32>, size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>, _: Option<FileHandle>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>, clear_set_id: bool,
        reply: ReplyAttr,
    ) {
        let (mode, atime, mtime) = (mode.map(permissions), atime.map(time), mtime.map(time));
        let change = SetAttr { mode, uid, gid, size, atime, mtime, clear_set_id };
        let caller = Caller::of(request);
        self.serve("setattr", request, ino, reply, async move |mount| {
            mount.changes.setattr(mount.ino(ino), change, caller).await
        });
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.serve("readlink", request, ino, reply, async move |mount| {
            mount.filesystem.readlink(Ino(ino.0)).await
        });
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, rdev: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        let (name, new) = (self.name(parent, name), new_inode(mode, owner));
        let caller = Caller::of(request);
        self.serve("mknod", request, name.subject(), reply, async move |mount| {
            let kind = Kind::from_mode(mode).ok_or(Error::Invalid)?;
            let filesystem = mount.filesystem.with_umask(permissions(umask));
            let make = filesystem.mknod(name.parent, &name.bytes, kind, rdev, new);
            mount.names.make_name(&name, caller, make).await
        });
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        let (name, new) = (self.name(parent, name), new_inode(mode, owner));
        let caller = Caller::of(request);
        self.serve("mkdir", request, name.subject(), reply, async move |mount| {
            let filesystem = mount.filesystem.with_umask(permissions(umask));
            let make = filesystem.mkdir(name.parent, &name.bytes, new);
            mount.names.make_name(&name, caller, make).await
        });
    }

    fn symlink(
        &self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, new) = (self.name(parent, name), new_inode(0o777, owner));
        let target = owned(target.as_os_str());
        let caller = Caller::of(request);
        self.serve("symlink", request, name.subject(), reply, async move |mount| {
            let make = mount.filesystem.symlink(name.parent, &name.bytes, &target, new);
            mount.names.make_name(&name, caller, make).await
        });
    }

    fn link(
        &self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry,
    ) {
        let (name, caller) = (self.name(parent, name), Caller::of(request));
        self.serve("link", request, name.subject(), reply, async move |mount| {
            mount.names.link(Ino(ino.0), name, caller).await
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, caller) = (self.name(parent, name), Caller::of(request));
        self.serve("unlink", request, name.subject(), reply, async move |mount| {
            let remove = mount.filesystem.unlink(name.parent, &name.bytes);
            mount.names.change_name(&name, caller, remove).await
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, caller) = (self.name(parent, name), Caller::of(request));
        self.serve("rmdir", request, name.subject(), reply, async move |mount| {
            let remove = mount.filesystem.rmdir(name.parent, &name.bytes);
            mount.names.change_name(&name, caller, remove).await
        });
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo,
        new_name: &OsStr, flags: RenameFlags, owner: Option<Owner>, reply: ReplyEmpty,
    ) {
        let whiteout = match (flags.bits() & libc::RENAME_WHITEOUT, owner) {
            (0, _) => None,
            (_, Some(owner)) => Some(new_inode(0, owner)),
            (_, None) => return reply.error(Errno::EINVAL),
        };
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = (self.name(parent, name), self.name(new_parent, new_name));
        let caller = Caller::of(request);
        self.serve("rename", request, from.subject(), reply, async move |mount| {
            mount.names.rename(from, to, mode, whiteout, caller).await
        });
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        clear_set_id: bool, owner: Owner, reply: ReplyCreate,
    ) {
        let (name, new) = (self.name(parent, name), new_inode(mode, owner));
        let caller = Caller::of(request);
        self.serve("create", request, name.subject(), reply, async move |mount| {
            let mode = OpenMode { flags, clear_set_id };
            mount.creator.create(name, (new, permissions(umask)), mode, caller).await
        });
    }

    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32,
        clear_set_id: bool, owner: Owner, reply: ReplyCreate,
    ) {
        let (no_name, new) = (self.name(parent, "".as_ref()), new_inode(mode, owner));
        let caller = Caller::of(request);
        self.serve("tmpfile", request, parent, reply, async move |mount| {
            let filesystem = mount.filesystem.with_umask(permissions(umask));
            let file = filesystem.tmpfile(no_name.parent, new).await?;
            Ok(mount.creator.created(file, &no_name, OpenMode { flags, clear_set_id }, caller))
        });
    }

    fn open(
        &self, request: &Request, ino: INodeNo, flags: OpenFlags, clear_set_id: bool,
        reply: ReplyOpen,
    ) {
        let (mode, caller) = (OpenMode { flags: flags.0, clear_set_id }, Caller::of(request));
        let operation = if flags.0 & libc::O_TRUNC == 0 { "open" } else { "open and truncate" };
        self.serve(operation, request, ino, reply, async move |mount| {
            Ok(mount.files.open(Ino(ino.0), mode, caller).await?.1)
        });
    }

    fn read(
        &self, request: &Request, ino: INodeNo, file: FileHandle, offset: u64, size: u32,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyData,
    ) {
        self.serve("read", request, ino, reply, async move |mount| {
            mount.files.read(Handle(file.0), offset, size as usize).await
        });
    }

    fn write(
        &self, request: &Request, ino: INodeNo, file: FileHandle, offset: u64, data: &[u8],
        write_flags: WriteFlags, open_flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let (handle, data) = (Handle(file.0), Bytes::copy_from_slice(data));
        let write = WriteRequest { handle, offset, data, write_flags, open_flags: open_flags.0 };
        let caller = Caller::of(request);
        self.serve("write", request, ino, reply, async move |mount| {
            mount.changes.write(write, caller).await
        });
    }

    fn fallocate(
        &self, request: &Request, ino: INodeNo, file: FileHandle, offset: u64, length: u64,
        mode: i32, reply: ReplyEmpty,
    ) {
        let caller = Caller::of(request);
        self.serve("fallocate", request, ino, reply, async move |mount| {
            let file = (Ino(ino.0), Handle(file.0));
            mount.changes.fallocate(file, (offset, length), mode, caller).await
        });
    }

    fn lseek(
        &self, request: &Request, ino: INodeNo, file: FileHandle, offset: i64, whence: i32,
        reply: ReplyLseek,
    ) {
        self.serve("lseek", request, ino, reply, async move |mount| {
            let (offset, wanted) = seek_target(offset, whence)?;
            mount.filesystem.seek(Handle(file.0), offset, wanted).await
        });
    }

    fn fsync(&self, request: &Request, ino: INodeNo, file: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve("fsync", request, ino, reply, async move |mount| {
            mount.changes.fsync(Handle(file.0)).await
        });
    }

    fn flush(
        &self, request: &Request, ino: INodeNo, file: FileHandle, process: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.serve("flush", request, ino, reply, async move |mount| {
            mount.files.close(Handle(file.0), process.0).await
        });
    }

    fn release(
        &self, request: &Request, ino: INodeNo, file: FileHandle, _: OpenFlags,
        _: Option<LockOwner>, _: bool, reply: ReplyEmpty,
    ) {
        self.serve("release", request, ino, reply, async move |mount| {
            mount.files.release(Handle(file.0)).await
        });
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.serve("opendir", request, ino, reply, async move |mount| {
            mount.listings.open(mount.ino(ino)).await
        });
    }

    fn readdir(
        &self, request: &Request, ino: INodeNo, directory: FileHandle, offset: u64,
        reply: ReplyDirectory,
    ) {
        let room = reply.remaining_capacity();
        self.serve("readdir", request, ino, reply, async move |mount| {
            mount.listings.list(Handle(directory.0), offset, room / listing::ENTRY_BYTES).await
        });
    }

    fn readdirplus(
        &self, request: &Request, ino: INodeNo, directory: FileHandle, offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let (room, kernel) = (reply.remaining_capacity(), self.mount.kernel.clone());
        let reply = ListingReply { reply, request: request.unique().0, kernel };
        self.serve("readdir", request, ino, reply, async move |mount| {
            let MountParts { listings, lookups, directories, .. } = &*mount;
            let directory = (ino.0, Handle(directory.0));
            list_and_lend(listings, lookups, directories, directory, offset, room).await
        });
    }

    /// A change to a directory is durable before its call returns.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn releasedir(
        &self, request: &Request, ino: INodeNo, directory: FileHandle, _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.serve("releasedir", request, ino, reply, async move |mount| {
            mount.files.release(Handle(directory.0)).await
        });
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.serve("statfs", request, ino, reply, async move |mount| {
            match is_in_snapshots(ino.0) {
                true => mount.filesystem.statfs().await,
                false => mount.filesystem.statfs_at(mount.ino(ino)).await,
            }
        });
    }

    fn getxattr(
        &self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr,
    ) {
        let name = owned(name);
        self.serve("getxattr", request, ino, BufferReply { reply, room }, async move |mount| {
            mount.xattrs.get(ino.0, mount.ino(ino), &name).await
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let caller = Caller::of(request);
        self.serve("listxattr", request, ino, BufferReply { reply, room }, async move |mount| {
            Ok(xattr_list(mount.filesystem.list_xattrs(mount.ino(ino)).await?, caller))
        });
    }

    fn setxattr(
        &self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (name, value, caller) = (owned(name), value.to_vec(), Caller::of(request));
        self.serve("setxattr", request, ino, reply, async move |mount| {
            mount.xattrs.set(mount.ino(ino), &name, &value, mode, caller).await
        });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.serve("removexattr", request, ino, reply, async move |mount| {
            mount.filesystem.remove_xattr(mount.ino(ino), &name).await
        });
    }

    fn getlk(
        &self, request: &Request, ino: INodeNo, file: FileHandle, LockOwner(owner): LockOwner,
        start: u64, end: u64, kind: i32, pid: u32, reply: ReplyLock,
    ) {
        let (ino, handle, caller) = (Ino(ino.0), Handle(file.0), Caller::of(request));
        let lock = LockRequest { ino, handle, owner, start, end, kind, pid, caller };
        self.serve("getlk", request, Subject::node(ino.0), reply, async move |mount| {
            mount.locks.test_lock(lock).await
        });
    }

    fn setlk(
        &self, request: &Request, ino: INodeNo, file: FileHandle, LockOwner(owner): LockOwner,
        start: u64, end: u64, kind: i32, pid: u32, wait: bool, reply: ReplyEmpty,
    ) {
        let (ino, handle, caller) = (Ino(ino.0), Handle(file.0), Caller::of(request));
        let lock = LockRequest { ino, handle, owner, start, end, kind, pid, caller };
        let (reply, interrupted) = LockReply::new(reply);
        if kind == libc::F_UNLCK {
            return self.serve("unlock", request, Subject::node(ino.0), reply, async move |mount| {
                mount.locks.unlock(lock).await
            });
        }
        self.serve("lock", request, Subject::node(ino.0), reply, async move |mount| {
            mount.locks.lock(lock, wait.then_some(interrupted)).await
        });
    }

    // `fuser` would refuse the rest too, but with a warning in the log. After ENOSYS the kernel
    // stops asking and falls back: to reads and writes, and to "always ready".

    fn copy_file_range(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: u64, _: INodeNo, _: FileHandle, _: u64,
        _: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn poll(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: PollNotifier, _: PollEvents,
        _: PollFlags, reply: ReplyPoll,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn ioctl(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: IoctlFlags, _: u32, _: &[u8], _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }
}

impl From<INodeNo> for Subject {
    fn from(node: INodeNo) -> Self {
        Self::node(node.0)
    }
}

/// The request's buffer is reused as soon as its callback returns.
pub fn owned(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

pub fn seek_target(offset: i64, whence: i32) -> fsmeta::Result<(u64, Seek)> {
    let wanted = match whence {
        libc::SEEK_DATA => Seek::Data,
        libc::SEEK_HOLE => Seek::Hole,
        _ => return Err(Error::Invalid),
    };
    Ok((u64::try_from(offset).map_err(|_| Error::PastEnd)?, wanted))
}

fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

fn new_inode(mode: u32, Owner { uid, gid }: Owner) -> NewInode {
    NewInode { mode: permissions(mode), uid, gid }
}

fn time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => SetTime::At(time.into()),
    }
}
