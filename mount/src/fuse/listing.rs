//! Directory listings. The kernel resumes one by offset, the filesystem by name.

use std::sync::Arc;

use bytes::Bytes;
use fsmeta::{DirEntry, Error, Handle, Ino, Kind, Listing, Result};
use fuser::FopenFlags;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Mount;
use super::reply::Opened;

const PAGE_ENTRIES: usize = 1024;

/// The least that an entry takes up in a reply.
const ENTRY_BYTES: usize = 32;

#[derive(Default)]
pub struct Listings(Mutex<FxHashMap<u64, Arc<tokio::sync::Mutex<Cursor>>>>);

impl Listings {
    pub fn close(&self, handle: Handle) {
        self.0.lock().remove(&handle.0);
    }
}

/// An offset counts the entries listed so far. The current page is kept, so offsets into it keep
/// their meaning however the directory changes, and a reply never goes past its end.
struct Cursor {
    directory: Ino,
    parent: Ino,
    /// Where each page up to the current one began: its offset, and the name that came before.
    starts: Vec<(u64, Option<Bytes>)>,
    page: Listing,
}

impl Cursor {
    /// The entries from `offset` on, as far as one page goes.
    async fn seek(&mut self, mount: &Mount, offset: u64) -> Result<&[DirEntry]> {
        if offset == 0 || self.starts.is_empty() {
            self.load(mount, 0, None).await?;
        } else if offset < self.start() {
            let earlier = self.starts.partition_point(|(start, _)| *start <= offset) - 1;
            let (start, after) = self.starts[earlier].clone();
            self.load(mount, start, after).await?;
        }
        while offset >= self.end() && self.page.more {
            // A copy, because a name shares its buffer with the whole page.
            let last = self.page.entries.last().map(|entry| Bytes::copy_from_slice(&entry.name));
            self.load(mount, self.end(), last).await?;
        }
        let skipped = offset.min(self.end()) - self.start();
        Ok(&self.page.entries[skipped as usize..])
    }

    async fn load(&mut self, mount: &Mount, start: u64, after: Option<Bytes>) -> Result<()> {
        self.page =
            mount.filesystem.readdir(self.directory, after.as_deref(), PAGE_ENTRIES).await?;
        if start == 0 {
            let dots = [(".", self.directory), ("..", self.parent)].map(|(name, ino)| DirEntry {
                name: name.into(),
                ino,
                kind: Kind::Directory,
            });
            self.page.entries.splice(0..0, dots);
        }
        self.starts.truncate(self.starts.partition_point(|(earlier, _)| *earlier < start));
        self.starts.push((start, after));
        Ok(())
    }

    fn start(&self) -> u64 {
        self.starts.last().map_or(0, |(start, _)| *start)
    }

    fn end(&self) -> u64 {
        self.start() + self.page.entries.len() as u64
    }
}

impl Mount {
    pub async fn open_directory(&self, directory: Ino) -> Result<Opened> {
        let (attr, handle) = self.filesystem.open(directory).await?;
        let cursor = Cursor {
            directory,
            parent: attr.parent.unwrap_or(directory),
            starts: Vec::new(),
            page: Listing { entries: Vec::new(), more: false },
        };
        self.listings.0.lock().insert(handle.0, Arc::new(cursor.into()));
        Ok(Opened { handle, flags: FopenFlags::empty() })
    }

    /// Enough entries for `room` bytes, each with the offset of its successor.
    pub async fn list(
        &self,
        handle: Handle,
        offset: u64,
        room: usize,
    ) -> Result<Vec<(DirEntry, u64)>> {
        let cursor = self.listings.0.lock().get(&handle.0).cloned().ok_or(Error::BadHandle)?;
        let mut cursor = cursor.lock().await;
        let entries = cursor.seek(self, offset).await?.iter().take(room / ENTRY_BYTES);
        Ok(entries.cloned().zip(offset.saturating_add(1)..).collect())
    }
}
