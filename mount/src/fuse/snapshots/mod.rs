//! `/.snapshots`, the *entrance*, and everything beneath it.
//!
//! The kernel must ask for the entrance and for each snapshot's name every time, so those are never
//! stale. What lies below never changes, and it may keep that for good. So nothing here is lent, and
//! the tables of the live tree know none of these nodes.

mod cursor;
mod handles;
mod nodes;
mod real_entry;

use std::sync::{Arc, Once};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fsmeta::{Attr, DirEntry, Error, Filesystem, Handle, Ino, Kind, Result, Seek, Timestamp};
use fuser::FopenFlags;

use self::cursor::{CursorEntry, CursorSource, SnapshotCursor};
use self::handles::SnapshotHandles;
pub use self::nodes::is_in_snapshots;
use self::nodes::{ENTRANCE, NodeOrigin, SnapshotNodes};
use super::caller::Caller;
use super::dentries::{Dentry, TimedAttr};
use super::directories::DentryPlace;
use super::failures::FailureLog;
use super::kernel_files::OpenedHandle;
use super::lookups::LookupOutcome;
use super::requested_name::RequestedName;

const ENTRANCE_NAME: &[u8] = b".snapshots";

const FOR_GOOD: Duration = Duration::from_secs(365 * 24 * 3600);

/// Whether this is the name that leads to the snapshots, unless a real entry has it.
pub fn is_entrance(parent: u64, name: &[u8]) -> bool {
    parent == Ino::ROOT.0 && name == ENTRANCE_NAME
}

pub struct SnapshotTree {
    filesystem: Filesystem,
    /// The mounted directory. Each snapshot is shown from there down.
    top: Ino,
    failure_log: Arc<FailureLog>,
    entrance: Attr,
    nodes: SnapshotNodes,
    handles: SnapshotHandles,
}

impl SnapshotTree {
    pub fn new(filesystem: Filesystem, top: Ino, failure_log: Arc<FailureLog>) -> Self {
        let (nodes, handles) = Default::default();
        Self { filesystem, top, failure_log, entrance: entrance_attr(), nodes, handles }
    }

    /// Completes a lookup of the entrance's name, given what the live tree has under it.
    pub async fn enter(
        &self,
        name: &RequestedName,
        live: LookupOutcome,
        caller: Caller,
    ) -> LookupOutcome {
        match live {
            LookupOutcome::Found(real) => {
                warn_of_real_entry();
                LookupOutcome::Found(real)
            }
            _ if real_entry::is_making_it(caller).await => missing_for_now(),
            _ => LookupOutcome::Found(self.hand_over(None, self.entrance, name, Duration::ZERO)),
        }
    }

    pub async fn lookup(&self, name: &RequestedName) -> Result<LookupOutcome> {
        if name.place.parent == ENTRANCE {
            return self.lookup_snapshot(name).await;
        }
        let parent = self.nodes.origin(name.place.parent)?;
        match parent.view.lookup(parent.ino, &name.bytes).await {
            Ok(attr) => Ok(LookupOutcome::Found(self.child(parent, attr, name))),
            Err(Error::NotFound) => Ok(LookupOutcome::Missing { timeout: FOR_GOOD }),
            Err(error) => Err(error),
        }
    }

    async fn lookup_snapshot(&self, name: &RequestedName) -> Result<LookupOutcome> {
        let catalogue = self.filesystem.client().snapshots().await?;
        let named = str::from_utf8(&name.bytes).ok().and_then(|name| catalogue.named(name));
        let Some(snapshot) = named.map(|it| it.id) else { return Ok(missing_for_now()) };
        let root = NodeOrigin { snapshot, view: self.filesystem.snapshot(snapshot), ino: self.top };
        let attr = match self.nodes.held_attr(&root) {
            Some(attr) => attr,
            None => match root.view.getattr(self.top).await {
                Err(Error::Cluster(bizur::Error::NoSuchSnapshot) | Error::Stale) => {
                    return Ok(missing_for_now());
                }
                attr => attr?,
            },
        };
        Ok(LookupOutcome::Found(self.hand_over(Some(root), attr, name, Duration::ZERO)))
    }

    /// Whether the kernel has the entrance, or a snapshot's root, under this name.
    pub fn has(&self, place: DentryPlace) -> bool {
        self.nodes.has_top(place)
    }

    pub fn forget(&self, node: u64, lookups: u64) {
        self.nodes.forget(node, lookups);
    }

    pub fn getattr(&self, node: u64) -> Result<TimedAttr> {
        Ok(TimedAttr { attr: self.nodes.attr(node)?, timeout: FOR_GOOD })
    }

    /// The other attributes cost no request, and are not to fail for the sake of this one.
    pub async fn birth(&self, node: u64) -> Option<Timestamp> {
        let NodeOrigin { view, ino, .. } = self.nodes.origin(node).ok()?;
        view.birth(ino).await.ok()?
    }

    pub async fn readlink(&self, node: u64) -> Result<Bytes> {
        let NodeOrigin { view, ino, .. } = self.nodes.origin(node)?;
        view.readlink(ino).await
    }

    pub async fn get_xattr(&self, node: u64, name: &[u8]) -> Result<Bytes> {
        if node == ENTRANCE {
            return Err(Error::NoAttribute);
        }
        let NodeOrigin { view, ino, .. } = self.nodes.origin(node)?;
        view.get_xattr(ino, name).await
    }

    pub async fn list_xattrs(&self, node: u64) -> Result<Vec<Bytes>> {
        if node == ENTRANCE {
            return Ok(Vec::new());
        }
        let NodeOrigin { view, ino, .. } = self.nodes.origin(node)?;
        view.list_xattrs(ino).await
    }

    pub fn open(&self, node: u64) -> Result<OpenedHandle> {
        let NodeOrigin { view, ino, .. } = self.nodes.origin(node)?;
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        Ok(OpenedHandle { handle: self.handles.add_file(view.open(ino)), flags })
    }

    pub async fn read(&self, handle: Handle, offset: u64, length: usize) -> Result<Bytes> {
        self.handles.file(handle)?.read(offset, length).await
    }

    pub async fn seek(&self, handle: Handle, offset: u64, wanted: Seek) -> Result<u64> {
        self.handles.file(handle)?.seek(offset, wanted).await
    }

    pub fn open_directory(&self, node: u64) -> Result<OpenedHandle> {
        let (source, flags) = match node {
            ENTRANCE => {
                (CursorSource::Catalogue(self.filesystem.clone(), self.top), FopenFlags::empty())
            }
            _ => {
                let flags = FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE;
                (CursorSource::Directory(self.nodes.origin(node)?), flags)
            }
        };
        let cursor = SnapshotCursor::new(source, &self.nodes.attr(node)?);
        Ok(OpenedHandle { handle: self.handles.add_cursor(cursor), flags })
    }

    /// At most `count` entries, each with the offset of its successor.
    pub async fn list(
        &self,
        handle: Handle,
        offset: u64,
        count: usize,
    ) -> Result<Vec<(CursorEntry, u64)>> {
        let cursor = self.handles.cursor(handle)?;
        let mut cursor = cursor.lock().await;
        let entries = cursor.seek(offset).await?.iter().take(count);
        Ok(entries.cloned().zip(offset.saturating_add(1)..).collect())
    }

    /// The lookup of an entry whose attributes came with its listing.
    pub fn lookup_listed(&self, directory: u64, entry: &DirEntry, attr: Attr) -> Option<Dentry> {
        let parent = self.nodes.origin(directory).ok()?;
        let name = RequestedName::new(parent.ino, directory, &entry.name);
        Some(self.child(parent, attr, &name))
    }

    pub fn release(&self, handle: Handle) {
        self.handles.remove(handle);
    }

    fn child(&self, parent: NodeOrigin, attr: Attr, name: &RequestedName) -> Dentry {
        self.hand_over(Some(NodeOrigin { ino: attr.ino, ..parent }), attr, name, FOR_GOOD)
    }

    fn hand_over(
        &self,
        origin: Option<NodeOrigin>,
        attr: Attr,
        name: &RequestedName,
        timeout: Duration,
    ) -> Dentry {
        let attr = self.nodes.hand_over(origin, attr, name.place);
        self.failure_log.paths.note(attr.ino.0, name.subject());
        Dentry { attributes: TimedAttr { attr, timeout: FOR_GOOD }, timeout }
    }
}

/// It may have been made by mistake, and nothing else would say where the snapshots went.
fn warn_of_real_entry() {
    static WARNED: Once = Once::new();
    WARNED.call_once(|| {
        tracing::warn!(
            "the root has a real .snapshots, which hides any snapshots until it is renamed"
        );
    });
}

fn missing_for_now() -> LookupOutcome {
    LookupOutcome::Missing { timeout: Duration::ZERO }
}

/// They never change, so that passing through costs no request.
fn entrance_attr() -> Attr {
    let mounted = SystemTime::now().into();
    Attr {
        ino: Ino(ENTRANCE),
        kind: Kind::Directory,
        mode: 0o555,
        uid: 0,
        gid: 0,
        // Tells `find` that the subdirectories are not counted.
        nlink: 1,
        rdev: 0,
        size: 0,
        blocks: 0,
        atime: mounted,
        mtime: mounted,
        ctime: mounted,
        parent: Some(Ino::ROOT),
    }
}
