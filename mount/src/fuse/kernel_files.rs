//! The files that the kernel has open, and what must be remembered of each.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use fsmeta::{Attr, Error, Handle, Ino, Result, Timestamp};
use fuser::FopenFlags;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::appends::SplitAppend;
use super::caller::Caller;
use super::closing::Closing;
use super::inodes::PageEpoch;

#[derive(Default)]
pub struct KernelFiles(Mutex<FilesByHandle>);

#[derive(Default)]
struct FilesByHandle {
    files: FxHashMap<Handle, Arc<KernelFile>>,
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

pub struct KernelFile {
    pub ino: Ino,
    /// Whether its reads and writes go through the page cache.
    pub is_cached: bool,
    pub is_writable: bool,
    pub opened_at: PageEpoch,
    pub ctime_at_open: Timestamp,
    /// The change time that its latest read was checked against.
    pub ctime_at_read: Mutex<Timestamp>,
    pub closing: Closing,
    pub split_append: SplitAppend,
    pub has_warned: AtomicBool,
}

impl KernelFile {
    pub fn new(attr: &Attr, mode: OpenMode, opened_at: PageEpoch) -> Self {
        Self {
            ino: attr.ino,
            // Through the page cache, the kernel would cut an append in two at a page boundary.
            is_cached: !(mode.has(libc::O_APPEND) && mode.writes()),
            is_writable: mode.writes(),
            opened_at,
            ctime_at_open: attr.ctime,
            ctime_at_read: Mutex::new(attr.ctime),
            closing: Closing::default(),
            split_append: SplitAppend::default(),
            has_warned: AtomicBool::new(false),
        }
    }
}

impl KernelFiles {
    pub fn get(&self, handle: Handle) -> Result<Arc<KernelFile>> {
        self.0.lock().files.get(&handle).cloned().ok_or(Error::BadHandle)
    }

    /// Only then can a mapping have dirtied its pages.
    pub fn has_writer(&self, ino: Ino) -> bool {
        self.0.lock().writers.contains_key(&ino)
    }

    pub fn note_creation(&self, attr: Attr, handle: Handle, by: Caller) {
        self.0.lock().creations.insert(attr.ino, Creation { handle, thread: by.thread, attr });
    }

    /// The attributes that the file was made with, for its maker's first look at them.
    pub fn take_creation(&self, ino: Ino, caller: Caller) -> Option<Attr> {
        let creations = &mut self.0.lock().creations;
        creations.get(&ino).filter(|creation| creation.thread == caller.thread)?;
        creations.remove(&ino).map(|creation| creation.attr)
    }

    pub fn insert(&self, handle: Handle, file: KernelFile) {
        let mut table = self.0.lock();
        if file.is_writable {
            *table.writers.entry(file.ino).or_default() += 1;
        }
        table.files.insert(handle, Arc::new(file));
    }

    pub fn remove(&self, handle: Handle) {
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
    pub fn has(self, flag: i32) -> bool {
        self.flags & flag != 0
    }

    pub fn reads(self) -> bool {
        self.flags & libc::O_ACCMODE != libc::O_WRONLY
    }

    pub fn writes(self) -> bool {
        self.flags & libc::O_ACCMODE != libc::O_RDONLY || self.has(libc::O_TRUNC)
    }
}

pub struct OpenedHandle {
    pub handle: Handle,
    pub flags: FopenFlags,
}
