//! A listing of the entrance, or of a directory in a snapshot.

use bizur::{SnapshotId, SnapshotInfo};
use bytes::Bytes;
use fsmeta::{Attr, DirEntry, Error, Filesystem, Ino, Kind, Result};

use super::nodes::{NodeOrigin, number_of};

const PAGE_ENTRIES: usize = 1024;

/// An entry under the number that programs see, with its inode's stored attributes if they are at hand.
pub type CursorEntry = (DirEntry, Option<Attr>);

pub enum CursorSource {
    /// The snapshots, by a client of their cluster.
    /// With the mounted directory.
    Catalogue(Filesystem, Ino),
    Directory(NodeOrigin),
}

/// An offset counts the entries listed so far. A snapshot's directory never changes, so offsets mean
/// the same in each of its listings. The entrance is one page, read whenever a listing starts.
pub struct SnapshotCursor {
    source: CursorSource,
    /// `.` and `..`.
    dots: [Ino; 2],
    /// The offset of the page, unless none is loaded.
    start: Option<u64>,
    page: Vec<CursorEntry>,
    /// The name after which the next page begins, if there is one.
    resume_after: Option<Bytes>,
}

impl SnapshotCursor {
    pub fn new(source: CursorSource, directory: &Attr) -> Self {
        let dots = [directory.ino, directory.parent.unwrap_or(directory.ino)];
        Self { source, dots, start: None, page: Vec::new(), resume_after: None }
    }

    /// The entries from `offset` on, as far as one page goes.
    pub async fn seek(&mut self, offset: u64) -> Result<&[CursorEntry]> {
        let mut start = match self.start.filter(|&start| start <= offset && offset > 0) {
            Some(start) => start,
            None => self.load(0, None).await?,
        };
        while offset - start >= self.page.len() as u64 && self.resume_after.is_some() {
            start = self.load(start + self.page.len() as u64, self.resume_after.clone()).await?;
        }
        Ok(self.page.get((offset - start) as usize..).unwrap_or_default())
    }

    async fn load(&mut self, start: u64, after: Option<Bytes>) -> Result<u64> {
        let (mut page, more) = self.source.page(after.as_deref()).await?;
        self.resume_after = page.last().filter(|_| more).map(|(entry, _)| entry.name.clone());
        if start == 0 {
            let dots = [".", ".."].into_iter().zip(self.dots);
            page.splice(0..0, dots.map(|(name, ino)| directory(name.into(), ino)));
        }
        (self.start, self.page) = (Some(start), page);
        Ok(start)
    }
}

impl CursorSource {
    /// Also says whether more may follow.
    async fn page(&self, after: Option<&[u8]>) -> Result<(Vec<CursorEntry>, bool)> {
        match self {
            Self::Catalogue(filesystem, top) => {
                let catalogue = filesystem.client().snapshots().await?;
                let mut roots = Vec::new();
                for SnapshotInfo { id, name, .. } in catalogue.snapshots() {
                    // A subdirectory may be younger than the snapshot.
                    if *top == Ino::ROOT || has_inode(filesystem, *id, *top).await? {
                        roots.push(directory(name.clone().into(), Ino(number_of(*id, *top))));
                    }
                }
                Ok((roots, false))
            }
            Self::Directory(NodeOrigin { snapshot, view, ino }) => {
                let mut page = view.readdir(*ino, after, PAGE_ENTRIES).await?;
                for (entry, _) in &mut page.entries {
                    entry.ino = Ino(number_of(*snapshot, entry.ino));
                }
                Ok((page.entries, page.more))
            }
        }
    }
}

async fn has_inode(filesystem: &Filesystem, snapshot: SnapshotId, ino: Ino) -> Result<bool> {
    match filesystem.snapshot(snapshot).getattr(ino).await {
        Err(Error::Stale | Error::Cluster(bizur::Error::NoSuchSnapshot)) => Ok(false),
        found => found.map(|_| true),
    }
}

fn directory(name: Bytes, ino: Ino) -> CursorEntry {
    (DirEntry { name, ino, kind: Kind::Directory }, None)
}
