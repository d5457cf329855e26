//! Opening, reading and closing files, and when the kernel may keep their pages.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use bytes::Bytes;
use fsmeta::{Attr, Error, Handle, Ino, Kind, NewInode, Result, SetAttr, Timestamp};
use fuser::FopenFlags;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Mount;
use super::appends::SplitAppend;
use super::caller::Caller;
use super::closing::Closing;
use super::inodes::Moment;
use super::reply::{Entry, Opened};
use super::requested_name::Name;

const STICKY_BIT: u16 = 0o1000;

/// How often `open(O_CREAT)` may find a name taken and then gone before it gives up.
const CREATE_ATTEMPTS: usize = 64;

#[derive(Default)]
pub struct OpenFiles(Mutex<Table>);

#[derive(Default)]
struct Table {
    files: FxHashMap<Handle, Arc<OpenFile>>,
    /// How many of each inode's files are writable.
    writers: FxHashMap<Ino, usize>,
    creations: FxHashMap<Ino, Creation>,
}

/// A new file whose `open` has yet to pass the kernel's check of its attributes.
struct Creation {
    handle: Handle,
    thread: u32,
    attr: Attr,
}

pub struct OpenFile {
    pub ino: Ino,
    /// Whether its reads and writes go through the page cache.
    pub is_cached: bool,
    is_writable: bool,
    opened_at: Moment,
    ctime_at_open: Timestamp,
    /// The change time that its latest read was checked against.
    pub ctime_at_read: Mutex<Timestamp>,
    pub closing: Closing,
    pub split_append: SplitAppend,
    pub has_warned: AtomicBool,
}

impl OpenFiles {
    pub fn get(&self, handle: Handle) -> Result<Arc<OpenFile>> {
        self.0.lock().files.get(&handle).cloned().ok_or(Error::BadHandle)
    }

    /// Only then can a mapping have dirtied its pages.
    pub fn has_writer(&self, ino: Ino) -> bool {
        self.0.lock().writers.contains_key(&ino)
    }

    /// The attributes that the file was made with, for its maker's first look at them.
    pub fn take_creation(&self, ino: Ino, caller: Caller) -> Option<Attr> {
        let creations = &mut self.0.lock().creations;
        creations.get(&ino).filter(|creation| creation.thread == caller.thread)?;
        creations.remove(&ino).map(|creation| creation.attr)
    }

    fn insert(&self, handle: Handle, file: OpenFile) {
        let mut table = self.0.lock();
        if file.is_writable {
            *table.writers.entry(file.ino).or_default() += 1;
        }
        table.files.insert(handle, Arc::new(file));
    }

    fn remove(&self, handle: Handle) {
        let mut table = self.0.lock();
        let Some(file) = table.files.remove(&handle) else { return };
        if table.creations.get(&file.ino).is_some_and(|creation| creation.handle == handle) {
            table.creations.remove(&file.ino);
        }
        if file.is_writable
            && let Some(writers @ 2..) = table.writers.remove(&file.ino)
        {
            table.writers.insert(file.ino, writers - 1);
        }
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
    pub async fn open(&self, ino: Ino, mode: OpenMode, caller: Caller) -> Result<(Attr, Opened)> {
        let opened_at = self.inodes.now();
        let (mut attr, handle) = self.filesystem.open(ino).await?;
        if mode.has(libc::O_TRUNC) {
            let truncate =
                SetAttr { size: Some(0), clear_set_id: mode.clear_set_id, ..SetAttr::default() };
            match self.change_attributes(ino, truncate, caller).await {
                Ok(truncated) => attr = truncated,
                Err(error) => {
                    self.discard(handle).await;
                    return Err(error);
                }
            }
            // The kernel expects a new size, but not that set-id bits may be gone.
            self.kernel.invalidate_attributes(ino);
        }
        Ok((attr, self.opened(&attr, handle, mode, opened_at)))
    }

    /// The kernel asks for this after its lookup found nothing, but another mount may have made
    /// the name since. Without `O_EXCL` that file is to be opened instead.
    pub async fn create(
        &self,
        name: Name,
        new: NewInode,
        mode: OpenMode,
        caller: Caller,
    ) -> Result<(Entry, Opened)> {
        self.change_name(&name, caller, self.create_or_open(&name, new, mode, caller)).await
    }

    async fn create_or_open(
        &self,
        name: &Name,
        new: NewInode,
        mode: OpenMode,
        caller: Caller,
    ) -> Result<(Entry, Opened)> {
        for _ in 0..CREATE_ATTEMPTS {
            match self.filesystem.create(name.parent, &name.bytes, new).await {
                Err(Error::Exists) if !mode.has(libc::O_EXCL) => {}
                created => return Ok(self.created(created?, name, mode, caller)),
            }
            let rival = match self.filesystem.lookup(name.parent, &name.bytes).await {
                Err(Error::NotFound) => continue,
                found => found?.attr,
            };
            let directory = self.filesystem.getattr(name.parent).await?.attr;
            if !may_surely_open(&rival, &directory, new, mode) {
                break;
            }
            let (attr, opened) = self.open(rival.ino, mode, caller).await?;
            return Ok((self.new_entry(attr, name), opened));
        }
        // On ESTALE the kernel looks the name up again and makes its own checks, but only once.
        Err(Error::Stale)
    }

    pub fn created(
        &self,
        (attr, handle): (Attr, Handle),
        name: &Name,
        mode: OpenMode,
        caller: Caller,
    ) -> (Entry, Opened) {
        let creation = Creation { handle, thread: caller.thread, attr };
        self.files.0.lock().creations.insert(attr.ino, creation);
        (self.new_entry(attr, name), self.opened(&attr, handle, mode, self.inodes.now()))
    }

    fn opened(&self, attr: &Attr, handle: Handle, mode: OpenMode, opened_at: Moment) -> Opened {
        // Through the page cache, the kernel would cut an append in two at a page boundary.
        let is_cached = !(mode.has(libc::O_APPEND) && mode.writes());
        let file = OpenFile {
            ino: attr.ino,
            is_cached,
            is_writable: mode.writes(),
            opened_at,
            ctime_at_open: attr.ctime,
            ctime_at_read: Mutex::new(attr.ctime),
            closing: Closing::default(),
            split_append: SplitAppend::default(),
            has_warned: AtomicBool::new(false),
        };
        self.files.insert(handle, file);

        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, self.inodes.pages_are_current(attr));
        flags.set(FopenFlags::FOPEN_DIRECT_IO, !is_cached);
        Opened { handle, flags }
    }

    pub async fn read(&self, handle: Handle, offset: u64, length: usize) -> Result<Bytes> {
        let file = self.files.get(handle)?;
        file.closing.begin_read(Instant::now());
        let data = self.filesystem.read(handle, offset, length).await;
        file.closing.end_read(Instant::now());
        data
    }

    /// A process closes one of its descriptors, which ends all its `fcntl` locks on the file.
    pub async fn close(&self, handle: Handle, process: u64) -> Result<()> {
        let file = self.files.get(handle)?;
        // First, so that it has its turn before a killed process is let go: the next process to
        // start may be given the same owner.
        let mut outcome = self.filesystem.unlock(handle, process, 0, u64::MAX).await;
        if file.is_writable {
            let flushed = self.filesystem.flush_on_close(handle).await;
            let flushed = flushed.and(file.split_append.require_no_loss());
            outcome = self.drop_pages_if_lost(file.ino, flushed).await.and(outcome);
        }
        file.closing.note_close(Instant::now());
        outcome
    }

    /// The last descriptor or mapping of an open file or directory is gone.
    pub async fn release(&self, handle: Handle) -> Result<()> {
        let Ok(file) = self.files.get(handle) else {
            self.listings.close(handle);
            return self.filesystem.release(handle).await;
        };
        file.closing.note_release();
        // Only now is it certain that the kernel has dropped the pages from before the open.
        self.inodes.date_pages(file.ino, file.ctime_at_open, file.opened_at);
        let appended = self.finish_append(&file, handle).await;
        let unlocked = self.filesystem.unlock_handle(handle).await;
        self.files.remove(handle);
        self.filesystem.release(handle).await.and(unlocked).and(appended)
    }

    /// Releases a handle that the kernel never received.
    pub async fn discard(&self, handle: Handle) {
        self.files.remove(handle);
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
