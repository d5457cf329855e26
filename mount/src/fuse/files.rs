//! Opening, writing and closing files, and when the kernel may keep their pages.

use bytes::Bytes;
use fsmeta::{
    Allocate, Attr, Error, Handle, Ino, Kind, NewInode, Result, SetAttr, Timestamp, WriteMode,
};
use fuser::{FopenFlags, WriteFlags};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Mount;
use super::names::Name;
use super::reply::{Entry, Opened};

const CAPABILITIES: &[u8] = b"security.capability";
const SET_ID_BITS: u16 = 0o6000;
const STICKY_BIT: u16 = 0o1000;

/// How often `open(O_CREAT)` may find a name taken and then gone before it gives up.
const CREATE_ATTEMPTS: usize = 64;

#[derive(Default)]
pub struct OpenFiles(Mutex<FxHashMap<u64, OpenFile>>);

#[derive(Clone, Copy)]
struct OpenFile {
    ino: Ino,
    /// The change time when it was opened.
    ctime: Timestamp,
    is_writable: bool,
    is_executable: bool,
}

impl OpenFiles {
    pub fn is_writable(&self, handle: Handle) -> bool {
        self.get(handle).is_some_and(|file| file.is_writable)
    }

    fn get(&self, handle: Handle) -> Option<OpenFile> {
        self.0.lock().get(&handle.0).copied()
    }
}

/// How a program opens a file.
#[derive(Clone, Copy)]
pub struct OpenMode {
    pub flags: i32,
    /// The caller is not privileged to keep set-id bits through a truncation.
    pub clear_set_id: bool,
}

impl OpenMode {
    fn has(self, flag: i32) -> bool {
        self.flags & flag != 0
    }

    fn reads(self) -> bool {
        self.flags & libc::O_ACCMODE != libc::O_WRONLY
    }

    fn writes(self) -> bool {
        self.flags & libc::O_ACCMODE != libc::O_RDONLY || self.has(libc::O_TRUNC)
    }
}

impl Mount {
    pub async fn open(&self, ino: Ino, mode: OpenMode) -> Result<(Attr, Opened)> {
        let (mut attr, handle) = self.filesystem.open(ino).await?;
        if mode.has(libc::O_TRUNC) {
            let truncate =
                SetAttr { size: Some(0), clear_set_id: mode.clear_set_id, ..SetAttr::default() };
            match self.filesystem.setattr(ino, truncate).await {
                Ok(truncated) => attr = truncated,
                Err(error) => {
                    self.discard(handle).await;
                    return Err(error);
                }
            }
            // The kernel expects a new size, but not that set-id bits may be gone.
            self.kernel.invalidate_attributes(ino);
        }
        Ok((attr, self.opened(&attr, handle, mode)))
    }

    /// The kernel asks for this after its lookup found nothing, but another mount may have made
    /// the name since. Without `O_EXCL` that file is to be opened instead.
    pub async fn create(
        &self,
        name: Name,
        new: NewInode,
        mode: OpenMode,
    ) -> Result<(Entry, Opened)> {
        for _ in 0..CREATE_ATTEMPTS {
            match self.filesystem.create(name.parent, &name.bytes, new).await {
                Err(Error::Exists) if !mode.has(libc::O_EXCL) => {}
                created => return Ok(self.created(created?, &name, mode)),
            }
            let rival = match self.filesystem.lookup(name.parent, &name.bytes).await {
                Err(Error::NotFound) => continue,
                found => found?.attr,
            };
            let directory = self.filesystem.getattr(name.parent).await?.attr;
            if !may_surely_open(&rival, &directory, new, mode) {
                break;
            }
            let (attr, opened) = self.open(rival.ino, mode).await?;
            return Ok((self.new_entry(attr, &name), opened));
        }
        // On ESTALE the kernel looks the name up again and makes its own checks, but only once.
        Err(Error::Stale)
    }

    pub fn created(
        &self,
        (attr, handle): (Attr, Handle),
        name: &Name,
        mode: OpenMode,
    ) -> (Entry, Opened) {
        (self.new_entry(attr, name), self.opened(&attr, handle, mode))
    }

    fn opened(&self, attr: &Attr, handle: Handle, mode: OpenMode) -> Opened {
        let file = OpenFile {
            ino: attr.ino,
            ctime: attr.ctime,
            is_writable: mode.writes(),
            is_executable: attr.mode & 0o111 != 0,
        };
        self.files.0.lock().insert(handle.0, file);

        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, self.inodes.pages_are_current(attr));
        // Through the page cache, the kernel would cut an append in two at a page boundary.
        flags.set(FopenFlags::FOPEN_DIRECT_IO, mode.has(libc::O_APPEND) && mode.writes());
        Opened { handle, flags }
    }

    pub async fn write(
        &self,
        (ino, handle): (Ino, Handle),
        offset: u64,
        data: Bytes,
        write_flags: WriteFlags,
        open_flags: i32,
    ) -> Result<u32> {
        // Mapped pages are written back through any handle, whatever it was opened for.
        let is_write_back = write_flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let mode = WriteMode {
            append: !is_write_back && open_flags & libc::O_APPEND != 0,
            sync: !is_write_back && open_flags & (libc::O_DSYNC | libc::O_DIRECT) != 0,
            clear_set_id: write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        if mode.append {
            self.drop_capabilities(handle).await?;
        }
        let length = u32::try_from(data.len()).map_err(|_| Error::Invalid)?;
        self.filesystem.write(handle, offset, data, mode).await?;
        if mode.append && mode.clear_set_id {
            self.kernel.invalidate_attributes(ino);
        }
        Ok(length)
    }

    /// The kernel does this itself, except before writes that bypass its page cache.
    async fn drop_capabilities(&self, handle: Handle) -> Result<()> {
        let Some(file) = self.files.get(handle).filter(|file| file.is_executable) else {
            return Ok(());
        };
        let removal = async {
            self.filesystem.get_xattr(file.ino, CAPABILITIES).await?;
            self.filesystem.remove_xattr(file.ino, CAPABILITIES).await
        };
        match removal.await {
            Err(Error::NoAttribute) => Ok(()),
            outcome => outcome,
        }
    }

    pub async fn fallocate(
        &self,
        (ino, handle): (Ino, Handle),
        (offset, length): (u64, u64),
        mode: i32,
        is_privileged: bool,
    ) -> Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 if keep_size => Allocate::KeepSize,
            0 => Allocate::Extend,
            libc::FALLOC_FL_PUNCH_HOLE if keep_size => Allocate::PunchHole,
            libc::FALLOC_FL_ZERO_RANGE => Allocate::ZeroRange { keep_size },
            _ => return Err(Error::Unsupported),
        };
        // The kernel leaves set-id bits to us, but this request has no flag to say so.
        if !is_privileged && self.filesystem.getattr(ino).await?.attr.mode & SET_ID_BITS != 0 {
            let clear = SetAttr { clear_set_id: true, ..SetAttr::default() };
            self.filesystem.setattr(ino, clear).await?;
        }
        self.filesystem.fallocate(handle, offset, length, how).await
    }

    /// A process closes one of its descriptors, which ends all its `fcntl` locks on the file.
    pub async fn close(&self, ino: Ino, handle: Handle, owner: u64) -> Result<()> {
        let flushed = self.filesystem.flush(handle).await;
        flushed.and(self.drop_process_locks(ino, handle, owner).await)
    }

    /// The last descriptor or mapping of an open file or directory is gone.
    pub async fn release(&self, handle: Handle) -> Result<()> {
        self.listings.close(handle);
        let Some(file) = self.files.0.lock().remove(&handle.0) else {
            return self.filesystem.release(handle).await;
        };
        // Only now is it certain that the kernel has dropped the pages from before the open. A
        // writer may have left pages behind that never reached the cluster.
        self.inodes.set_pages_date(file.ino, (!file.is_writable).then_some(file.ctime));
        let unlocked = self.drop_file_locks(file.ino, handle).await;
        self.filesystem.release(handle).await.and(unlocked)
    }

    /// Releases a handle that the kernel never received.
    pub async fn discard(&self, handle: Handle) {
        self.files.0.lock().remove(&handle.0);
        // Nothing was written through it, and it is released even if this fails.
        let _ = self.release(handle).await;
    }
}

/// The kernel checks no permissions on a file that it believes it has just created. We do not
/// know the caller's other groups or its capabilities, so we admit only what needs neither.
fn may_surely_open(file: &Attr, directory: &Attr, caller: NewInode, mode: OpenMode) -> bool {
    let [owner, group, others] = [6, 3, 0].map(|shift| file.mode >> shift);
    let granted = if file.uid == caller.uid {
        owner
    } else if directory.mode & STICKY_BIT != 0 {
        0 // The `fs.protected_regular` setting decides.
    } else if file.gid == caller.gid {
        group
    } else {
        group & others
    };
    let needed = if mode.reads() { 0o4 } else { 0 } | if mode.writes() { 0o2 } else { 0 };
    file.kind == Kind::File && granted & needed == needed
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attr(kind: Kind, mode: u16) -> Attr {
        let time = Timestamp { seconds: 0, nanos: 0 };
        Attr {
            ino: Ino(2),
            kind,
            mode,
            uid: 1,
            gid: 1,
            nlink: 1,
            rdev: 0,
            size: 0,
            blocks: 0,
            atime: time,
            mtime: time,
            ctime: time,
            parent: None,
        }
    }

    #[test]
    fn a_rivals_file_is_opened_only_if_no_check_of_the_kernel_could_refuse() {
        use libc::{O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY};
        for (kind, file_mode, directory_mode, (uid, gid), flags, expected) in [
            (Kind::File, 0o600, 0o1777, (1, 9), O_RDWR, true),
            (Kind::File, 0o466, 0o777, (1, 1), O_WRONLY, false),
            (Kind::File, 0o660, 0o777, (9, 1), O_RDWR, true),
            (Kind::File, 0o644, 0o777, (9, 9), O_RDONLY, true),
            (Kind::File, 0o644, 0o777, (9, 9), O_RDONLY | O_TRUNC, false),
            (Kind::File, 0o606, 0o777, (9, 9), O_RDONLY, false),
            (Kind::File, 0o666, 0o1777, (9, 9), O_RDONLY, false),
            (Kind::Symlink, 0o777, 0o777, (1, 1), O_RDONLY, false),
        ] {
            let (file, directory) = (attr(kind, file_mode), attr(Kind::Directory, directory_mode));
            let mode = OpenMode { flags, clear_set_id: false };
            let admitted = may_surely_open(&file, &directory, NewInode { mode: 0, uid, gid }, mode);
            assert_eq!(admitted, expected, "{kind:?} {file_mode:o} for {uid}:{gid}, {flags:o}");
        }
    }
}
