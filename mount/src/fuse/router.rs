//! Hands each request to the live tree's `adapter`, unless it is about a node in `/.snapshots`.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fsmeta::Handle;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, INodeNo, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, PollEvents, PollFlags, PollNotifier, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLock, ReplyLseek, ReplyOpen, ReplyPoll, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr,
    Request, StatxMask, TimeOrNow, WriteFlags,
};

use super::adapter::{owned, seek_target};
use super::caller::Caller;
use super::dispatch::Dispatcher;
use super::kernel_files::OpenMode;
use super::listing;
use super::listing_plus::{ListingReply, list_snapshot};
use super::reply::{BufferReply, KernelReply, LookupReply};
use super::snapshots::{is_entrance, is_in_snapshots};
use super::xattrs::xattr_list;

pub struct Router {
    pub live: Dispatcher,
}

/// Defines callbacks that go to the live tree. After `if`, they run the block instead when one of
/// the nodes named there is in `/.snapshots`.
macro_rules! route {
    ($(
        fn $callback:ident(&$this:ident, $($argument:ident: $type:ty),* $(,)?)
        $(if $($node:ident)|+ $in_snapshots:block)?
    )*) => {$(
        fn $callback(&$this, $($argument: $type),*) {
            $(if $(is_in_snapshots($node.0))||+ {
                return $in_snapshots;
            })?
            $this.live.$callback($($argument),*)
        }
    )*};
}

#[rustfmt::skip]
impl fuser::Filesystem for Router {
    fn init(&mut self, request: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.live.init(request, config)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if !is_in_snapshots(parent.0) && !is_entrance(parent.0, name.as_bytes()) {
            return self.live.lookup(request, parent, name, reply);
        }
        let (name, caller) = (self.live.name(parent, name), Caller::of(request));
        self.live.serve("lookup", request, name.subject(), LookupReply(reply), async move |mount| {
            if is_in_snapshots(parent.0) {
                return mount.snapshots.lookup(&name).await;
            }
            let live = mount.lookups.lookup(name.clone(), caller).await?;
            Ok(mount.snapshots.enter(&name, live, caller).await)
        });
    }

    // Reads

    route! {
        fn getattr(&self, request: &Request, ino: INodeNo, file: Option<FileHandle>, reply: ReplyAttr)
        if ino {
            self.live.serve("getattr", request, ino, reply, async move |mount| {
                mount.snapshots.getattr(ino.0)
            })
        }

        fn statx(
            &self, request: &Request, ino: INodeNo, file: Option<FileHandle>, flags: u32,
            mask: StatxMask, reply: ReplyStatx,
        ) if ino {
            self.live.serve("getattr", request, ino, reply, async move |mount| {
                Ok((mount.snapshots.getattr(ino.0)?, mount.snapshots.birth(ino.0).await))
            })
        }

        fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData)
        if ino {
            self.live.serve("readlink", request, ino, reply, async move |mount| {
                mount.snapshots.readlink(ino.0).await
            })
        }

        fn open(
            &self, request: &Request, ino: INodeNo, flags: OpenFlags, clear_set_id: bool,
            reply: ReplyOpen,
        ) if ino {
            match (OpenMode { flags: flags.0, clear_set_id }).writes() {
                true => reply.error(Errno::EROFS),
                false => self.live.serve("open", request, ino, reply, async move |mount| {
                    mount.snapshots.open(ino.0)
                }),
            }
        }

        fn read(
            &self, request: &Request, ino: INodeNo, file: FileHandle, offset: u64, size: u32,
            flags: OpenFlags, owner: Option<LockOwner>, reply: ReplyData,
        ) if ino {
            self.live.serve("read", request, ino, reply, async move |mount| {
                mount.snapshots.read(Handle(file.0), offset, size as usize).await
            })
        }

        fn lseek(
            &self, request: &Request, ino: INodeNo, file: FileHandle, offset: i64, whence: i32,
            reply: ReplyLseek,
        ) if ino {
            self.live.serve("lseek", request, ino, reply, async move |mount| {
                let (offset, wanted) = seek_target(offset, whence)?;
                mount.snapshots.seek(Handle(file.0), offset, wanted).await
            })
        }

        fn opendir(&self, request: &Request, ino: INodeNo, flags: OpenFlags, reply: ReplyOpen)
        if ino {
            self.live.serve("opendir", request, ino, reply, async move |mount| {
                mount.snapshots.open_directory(ino.0)
            })
        }

        fn readdir(
            &self, request: &Request, ino: INodeNo, directory: FileHandle, offset: u64,
            reply: ReplyDirectory,
        ) if ino {
            let count = reply.remaining_capacity() / listing::ENTRY_BYTES;
            self.live.serve("readdir", request, ino, reply, async move |mount| {
                let entries = mount.snapshots.list(Handle(directory.0), offset, count).await?;
                Ok(entries.into_iter().map(|((entry, _), next)| (entry, next)).collect())
            })
        }

        fn readdirplus(
            &self, request: &Request, ino: INodeNo, directory: FileHandle, offset: u64,
            reply: ReplyDirectoryPlus,
        ) if ino {
            let (room, kernel) = (reply.remaining_capacity(), self.live.mount.kernel.clone());
            let reply = ListingReply { reply, request: request.unique().0, kernel };
            self.live.serve("readdir", request, ino, reply, async move |mount| {
                list_snapshot(&mount.snapshots, (ino.0, Handle(directory.0)), offset, room).await
            })
        }

        fn getxattr(
            &self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr,
        ) if ino {
            let (name, reply) = (owned(name), BufferReply { reply, room });
            self.live.serve("getxattr", request, ino, reply, async move |mount| {
                mount.snapshots.get_xattr(ino.0, &name).await
            })
        }

        fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr)
        if ino {
            let (caller, reply) = (Caller::of(request), BufferReply { reply, room });
            self.live.serve("listxattr", request, ino, reply, async move |mount| {
                Ok(xattr_list(mount.snapshots.list_xattrs(ino.0).await?, caller))
            })
        }
    }

    // Closing, and locks. No exclusive lock is granted, so a shared one need not be recorded.

    route! {
        fn forget(&self, request: &Request, node: INodeNo, lookups: u64)
        if node { self.live.mount.snapshots.forget(node.0, lookups) }

        fn fsync(
            &self, request: &Request, ino: INodeNo, file: FileHandle, only_data: bool,
            reply: ReplyEmpty,
        ) if ino { reply.ok() }

        fn flush(
            &self, request: &Request, ino: INodeNo, file: FileHandle, process: LockOwner,
            reply: ReplyEmpty,
        ) if ino { reply.ok() }

        fn release(
            &self, request: &Request, ino: INodeNo, file: FileHandle, flags: OpenFlags,
            owner: Option<LockOwner>, flush: bool, reply: ReplyEmpty,
        ) if ino {
            self.live.mount.snapshots.release(Handle(file.0));
            reply.ok()
        }

        fn releasedir(
            &self, request: &Request, ino: INodeNo, directory: FileHandle, flags: OpenFlags,
            reply: ReplyEmpty,
        ) if ino {
            self.live.mount.snapshots.release(Handle(directory.0));
            reply.ok()
        }

        fn getlk(
            &self, request: &Request, ino: INodeNo, file: FileHandle, owner: LockOwner, start: u64,
            end: u64, kind: i32, pid: u32, reply: ReplyLock,
        ) if ino { reply.send(None) }

        fn setlk(
            &self, request: &Request, ino: INodeNo, file: FileHandle, owner: LockOwner, start: u64,
            end: u64, kind: i32, pid: u32, wait: bool, reply: ReplyEmpty,
        ) if ino {
            if kind == libc::F_WRLCK { reply.error(Errno::EROFS) } else { reply.ok() }
        }
    }

    // Changes

    route! {
        fn setattr(
            &self, request: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>,
            gid: Option<u32>, size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
            ctime: Option<SystemTime>, file: Option<FileHandle>, born: Option<SystemTime>,
            changed: Option<SystemTime>, backed_up: Option<SystemTime>, flags: Option<BsdFileFlags>,
            clear_set_id: bool, reply: ReplyAttr,
        ) if ino { reply.error(Errno::EROFS) }

        fn mknod(
            &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32,
            rdev: u32, owner: Owner, reply: ReplyEntry,
        ) if parent { reply.error(Errno::EROFS) }

        fn mkdir(
            &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32,
            owner: Owner, reply: ReplyEntry,
        ) if parent { reply.error(Errno::EROFS) }

        fn symlink(
            &self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
            reply: ReplyEntry,
        ) if parent { reply.error(Errno::EROFS) }

        fn link(
            &self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry,
        ) if ino | parent {
            reply.error(if is_in_snapshots(parent.0) { Errno::EROFS } else { Errno::EXDEV })
        }

        fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty)
        if parent { reply.error(Errno::EROFS) }

        fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty)
        if parent { reply.error(Errno::EROFS) }

        fn rename(
            &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo,
            new_name: &OsStr, flags: RenameFlags, owner: Option<Owner>, reply: ReplyEmpty,
        ) if parent | new_parent { reply.error(Errno::EROFS) }

        fn create(
            &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32,
            flags: i32, clear_set_id: bool, owner: Owner, reply: ReplyCreate,
        ) if parent { reply.error(Errno::EROFS) }

        fn tmpfile(
            &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32,
            clear_set_id: bool, owner: Owner, reply: ReplyCreate,
        ) if parent { reply.error(Errno::EROFS) }

        fn setxattr(
            &self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32,
            position: u32, reply: ReplyEmpty,
        ) if ino { reply.error(Errno::EROFS) }

        fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty)
        if ino { reply.error(Errno::EROFS) }
    }

    // These need a file that is open for writing, or are answered alike for any node.

    route! {
        fn write(
            &self, request: &Request, ino: INodeNo, file: FileHandle, offset: u64, data: &[u8],
            write_flags: WriteFlags, flags: OpenFlags, owner: Option<LockOwner>, reply: ReplyWrite,
        )
        fn fallocate(
            &self, request: &Request, ino: INodeNo, file: FileHandle, offset: u64, length: u64,
            mode: i32, reply: ReplyEmpty,
        )
        fn fsyncdir(
            &self, request: &Request, ino: INodeNo, directory: FileHandle, only_data: bool,
            reply: ReplyEmpty,
        )
        fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs)
        fn copy_file_range(
            &self, request: &Request, ino: INodeNo, file: FileHandle, offset: u64, to: INodeNo,
            to_file: FileHandle, to_offset: u64, length: u64, flags: CopyFileRangeFlags,
            reply: ReplyWrite,
        )
        fn poll(
            &self, request: &Request, ino: INodeNo, file: FileHandle, notifier: PollNotifier,
            events: PollEvents, flags: PollFlags, reply: ReplyPoll,
        )
        fn ioctl(
            &self, request: &Request, ino: INodeNo, file: FileHandle, flags: IoctlFlags,
            command: u32, input: &[u8], room: u32, reply: ReplyIoctl,
        )
    }
}
