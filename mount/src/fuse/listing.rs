//! Directory listings. The kernel resumes one by offset, the filesystem by name.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use bytes::Bytes;
use fsmeta::{DirEntry, Error, Filesystem, Handle, Ino, Kind, Result, Stat};
use fuser::FopenFlags;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::kernel_files::OpenedHandle;
use super::requested_name::RequestedName;

const PAGE_ENTRIES: usize = 1024;

/// The least that an entry takes up in a reply.
pub const ENTRY_BYTES: usize = 32;

/// How many names one listing remembers as missing.
const MISSING_NAMES: usize = 1 << 21;

pub struct Listings {
    filesystem: Filesystem,
    cursors: Mutex<FxHashMap<Handle, (Ino, SharedCursor)>>,
    /// The listings of each directory that have more than one page, or may have.
    under_way: Mutex<FxHashMap<Ino, FxHashMap<Handle, Arc<MissingNames>>>>,
}

type SharedCursor = Arc<tokio::sync::Mutex<ListingCursor>>;

impl Listings {
    pub fn new(filesystem: Filesystem) -> Self {
        Self { filesystem, cursors: Mutex::default(), under_way: Mutex::default() }
    }

    pub async fn open(&self, directory: Ino) -> Result<OpenedHandle> {
        let (attr, handle) = self.filesystem.open(directory).await?;
        let cursor = ListingCursor {
            handle,
            directory,
            parent: attr.parent.unwrap_or(directory),
            starts: Vec::new(),
            page: Vec::new(),
            resume_after: None,
            missing: Arc::default(),
        };
        self.cursors.lock().insert(handle, (directory, Arc::new(cursor.into())));
        Ok(OpenedHandle { handle, flags: FopenFlags::empty() })
    }

    /// At most `count` entries, each with the offset of its successor.
    pub async fn list(
        &self,
        handle: Handle,
        offset: u64,
        count: usize,
    ) -> Result<Vec<(DirEntry, u64)>> {
        let (_, cursor) = self.cursors.lock().get(&handle).cloned().ok_or(Error::BadHandle)?;
        let mut cursor = cursor.lock().await;
        let entries = cursor.seek(self, offset).await?.iter().take(count);
        Ok(entries.cloned().zip(offset.saturating_add(1)..).collect())
    }

    /// Looks a name up, and tells the listings under way if it is missing.
    pub async fn find(&self, name: &RequestedName) -> Result<Stat> {
        // Before the read: only what is missing after a listing began may be left out of it.
        let listings = self.under_way(name.parent);
        let found = self.filesystem.lookup(name.parent, &name.bytes).await;
        if matches!(found, Err(Error::NotFound)) {
            listings.iter().for_each(|missing| missing.insert(&name.bytes));
        }
        found
    }

    pub fn is_under_way(&self, directory: Ino) -> bool {
        self.under_way.lock().contains_key(&directory)
    }

    fn under_way(&self, directory: Ino) -> Vec<Arc<MissingNames>> {
        let under_way = self.under_way.lock();
        under_way.get(&directory).into_iter().flat_map(FxHashMap::values).cloned().collect()
    }

    pub fn close(&self, handle: Handle) {
        let closed = self.cursors.lock().remove(&handle);
        if let Some((directory, _)) = closed {
            self.end(directory, handle);
        }
    }

    /// A listing whose caller was killed may get here after its handle was closed.
    fn begin(&self, handle: Handle) -> Arc<MissingNames> {
        let missing = Arc::<MissingNames>::default();
        if let Some((directory, _)) = self.cursors.lock().get(&handle) {
            self.under_way.lock().entry(*directory).or_default().insert(handle, missing.clone());
        }
        missing
    }

    fn end(&self, directory: Ino, handle: Handle) {
        let mut under_way = self.under_way.lock();
        let Some(listings) = under_way.get_mut(&directory) else { return };
        listings.remove(&handle);
        if listings.is_empty() {
            under_way.remove(&directory);
        }
    }
}

/// Names that a lookup found missing while a listing was under way, and that it therefore leaves out.
///
/// The kernel looks up every name before making it. So a program that renames or copies what it
/// lists never meets its own work, and a name that is only replaced is still listed.
#[derive(Default)]
struct MissingNames {
    hasher: RandomState,
    hashes: Mutex<FxHashSet<u64>>,
}

impl MissingNames {
    fn insert(&self, name: &[u8]) {
        let mut hashes = self.hashes.lock();
        if hashes.len() < MISSING_NAMES {
            hashes.insert(self.hasher.hash_one(name));
        }
    }

    fn remove_from(&self, entries: &mut Vec<DirEntry>) {
        let hashes = self.hashes.lock();
        if !hashes.is_empty() {
            entries.retain(|entry| !hashes.contains(&self.hasher.hash_one(&entry.name[..])));
        }
    }
}

/// An offset counts the entries listed so far. The current page is kept, so offsets into it keep
/// their meaning however the directory changes, and a reply never goes past its end.
struct ListingCursor {
    handle: Handle,
    directory: Ino,
    parent: Ino,
    /// Where each page up to the current one began: its offset, and the name that came before.
    starts: Vec<(u64, Option<Bytes>)>,
    page: Vec<DirEntry>,
    /// The name after which the next page begins, if there is one.
    resume_after: Option<Bytes>,
    missing: Arc<MissingNames>,
}

impl ListingCursor {
    /// The entries from `offset` on, as far as one page goes.
    async fn seek(&mut self, listings: &Listings, offset: u64) -> Result<&[DirEntry]> {
        if offset == 0 || self.starts.is_empty() {
            self.missing = listings.begin(self.handle);
            self.load(listings, 0, None).await?;
            if self.resume_after.is_none() {
                listings.end(self.directory, self.handle);
            }
        } else if offset < self.start() {
            let earlier = self.starts.partition_point(|(start, _)| *start <= offset) - 1;
            let (start, after) = self.starts[earlier].clone();
            self.load(listings, start, after).await?;
        }
        while offset >= self.end() && self.resume_after.is_some() {
            self.load(listings, self.end(), self.resume_after.clone()).await?;
        }
        let skipped = offset.min(self.end()) - self.start();
        Ok(&self.page[skipped as usize..])
    }

    async fn load(&mut self, listings: &Listings, start: u64, after: Option<Bytes>) -> Result<()> {
        let page =
            listings.filesystem.readdir(self.directory, after.as_deref(), PAGE_ENTRIES).await?;
        let last = page.entries.last().filter(|_| page.more);
        // A copy, because a name shares its buffer with the whole page.
        self.resume_after = last.map(|entry| Bytes::copy_from_slice(&entry.name));
        self.page = page.entries;
        self.missing.remove_from(&mut self.page);
        if start == 0 {
            let dots = [(".", self.directory), ("..", self.parent)].map(|(name, ino)| DirEntry {
                name: name.into(),
                ino,
                kind: Kind::Directory,
            });
            self.page.splice(0..0, dots);
        }
        self.starts.truncate(self.starts.partition_point(|(earlier, _)| *earlier < start));
        self.starts.push((start, after));
        Ok(())
    }

    fn start(&self) -> u64 {
        self.starts.last().map_or(0, |(start, _)| *start)
    }

    fn end(&self) -> u64 {
        self.start() + self.page.len() as u64
    }
}
