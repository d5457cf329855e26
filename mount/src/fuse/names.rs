//! Requests about names and attributes, and the timeouts that their replies may carry.

use std::mem::replace;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fsmeta::{Attr, Error, Handle, Ino, Kind, RenameMode, Result, Stat};
use fuser::INodeNo;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Mount;
use super::caller::Caller;
use super::directories::Place;
use super::paths::Subject;
use super::reply::{Attributes, Entry};

const REMEMBERED_THREADS: usize = 4096;

/// A name in a request.
pub struct Name {
    /// The directory's inode.
    pub parent: Ino,
    pub bytes: Arc<[u8]>,
    pub place: Place,
}

impl Name {
    pub fn subject(&self) -> Subject {
        Subject { node: self.place.parent, name: Some(self.bytes.clone()) }
    }
}

/// What each thread's latest lookup found, if that has only one name.
///
/// For a rename the kernel looks up the source and then the target. If another mount makes the
/// same rename in between, it finds one inode twice, and reports success without asking us.
#[derive(Default)]
pub struct LatestLookups(Mutex<FxHashMap<u32, (Ino, Place)>>);

impl LatestLookups {
    /// Returns whether the thread has just seen this inode under another name.
    fn has_moved(&self, thread: u32, attr: &Attr, place: Place) -> bool {
        if thread == 0 || (attr.nlink > 1 && attr.kind != Kind::Directory) {
            return false;
        }
        let mut latest = self.0.lock();
        if latest.len() == REMEMBERED_THREADS {
            latest.clear();
        }
        let previous = latest.insert(thread, (attr.ino, place));
        previous.is_some_and(|(ino, earlier)| ino == attr.ino && earlier != place)
    }

    /// After a change of our own, which the kernel knows of.
    fn clear(&self) {
        self.0.lock().clear();
    }
}

/// Whether a thread that waits for us is in a rename. False if we may not know.
async fn is_renaming(caller: Caller) -> bool {
    const RENAMES: &[libc::c_long] = &[
        #[cfg(target_arch = "x86_64")]
        libc::SYS_rename,
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        libc::SYS_renameat,
        libc::SYS_renameat2,
    ];
    caller.system_call().await.is_some_and(|call| RENAMES.contains(&call.number))
}

impl Mount {
    pub fn ino(&self, node: INodeNo) -> Ino {
        self.directories.ino(node.0)
    }

    pub async fn lookup(&self, name: Name, caller: Caller) -> Result<Entry> {
        let asked = Instant::now();
        // Before the read: only what is missing after a listing began may be left out of it.
        let listings = self.listings.under_way(name.parent);
        let found = self.filesystem.lookup(name.parent, &name.bytes).await;
        if matches!(found, Err(Error::NotFound)) {
            listings.iter().for_each(|missing| missing.insert(&name.bytes));
        }
        let stat = found?;
        if self.latest_lookups.has_moved(caller.thread, &stat.attr, name.place)
            && is_renaming(caller).await
        {
            // The kernel starts a rename again, and then gets the same answer without this error.
            return Err(Error::Stale);
        }
        // An invalidation misses an inode that the kernel has yet to create from this reply.
        let is_held = self.inodes.hand_over(stat.attr.ino);
        let mut entry = self.entry(stat.attr, &name);
        if is_held && entry.attributes.attr.ino == stat.attr.ino {
            entry.attributes = self.leased(stat, asked);
        }
        Ok(entry)
    }

    /// With a handle, the kernel is checking its pages before a read.
    pub async fn getattr(
        &self,
        node: INodeNo,
        reader: Option<Handle>,
        caller: Caller,
    ) -> Result<Attributes> {
        let asked = Instant::now();
        let creation = self.files.take_creation(self.ino(node), caller);
        let stat = match (self.filesystem.getattr(self.ino(node)).await, creation) {
            // An evicted mount's new file may be gone already. On ESTALE the kernel would repeat
            // the `open`, and make the file a second time.
            (Err(Error::Stale), Some(attr)) => return Ok(self.unleased(attr)),
            (stat, _) => stat?,
        };
        let (ctime, reader) = (stat.attr.ctime, reader.and_then(|it| self.files.get(it).ok()));
        // A recall would void this reply, and the read would use pages from before both changes.
        if reader.is_some_and(|file| replace(&mut *file.ctime_at_read.lock(), ctime) != ctime) {
            return Ok(self.unleased(stat.attr));
        }
        Ok(self.leased(stat, asked))
    }

    pub async fn link(&self, ino: Ino, name: Name) -> Result<Entry> {
        let attr = self.filesystem.link(ino, name.parent, &name.bytes).await?;
        self.latest_lookups.clear();
        Ok(self.new_entry(attr, &name))
    }

    pub async fn rename(&self, from: Name, to: Name, mode: RenameMode) -> Result<()> {
        self.filesystem.rename(from.parent, &from.bytes, to.parent, &to.bytes, mode).await?;
        self.directories.rename(from.place, to.place, matches!(mode, RenameMode::Exchange));
        self.latest_lookups.clear();
        Ok(())
    }

    pub fn forget(&self, node: u64, lookups: u64) {
        self.inodes.forget(Ino(node));
        self.wal_indexes.forget(Ino(node), lookups);
        self.directories.forget(node, lookups);
    }

    /// The reply to a request that made a name.
    pub fn new_entry(&self, attr: Attr, name: &Name) -> Entry {
        self.inodes.hand_over(attr.ino);
        self.entry(attr, name)
    }

    /// For replies that the kernel installs even if an invalidation has overtaken them.
    pub fn unleased(&self, attr: Attr) -> Attributes {
        Attributes { attr, timeout: self.timeouts.attributes }
    }

    fn entry(&self, attr: Attr, name: &Name) -> Entry {
        self.wal_indexes.hand_over(attr.ino, &name.bytes);
        let mut attributes = self.unleased(attr);
        if attr.kind == Kind::Directory {
            let node = Ino(self.directories.hand_over(attr.ino, name.place));
            if node != attr.ino {
                // `fuser` sends one number as node id and inode number, so `stat` must ask again.
                attributes =
                    Attributes { attr: Attr { ino: node, ..attr }, timeout: Duration::ZERO };
                self.inodes.forget(attr.ino);
                self.kernel.invalidate_attributes(attr.ino);
            }
        }
        self.failure_log.paths.note(attributes.attr.ino.0, name.subject());
        Entry { attributes, timeout: self.timeouts.entry }
    }

    fn leased(&self, Stat { attr, fresh_for }: Stat, asked: Instant) -> Attributes {
        // What the kernel changes through one node of a directory, it does not expect in another.
        let has_alias = attr.kind == Kind::Directory && self.directories.has_alias(attr.ino);
        if has_alias || self.timeouts.attributes > Duration::ZERO {
            return self.unleased(attr);
        }
        let timeout = self.attributes.lend(attr.ino, asked, fresh_for, Instant::now());
        Attributes { attr, timeout }
    }
}
