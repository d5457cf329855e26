//! Reading files without changing, registering or holding anything.

use std::sync::Arc;

use bizur::{Client, Entry};
use bytes::Bytes;
use parking_lot::Mutex;

use crate::contents::{Overlay, StoredContents};
use crate::layout::Inode;
use crate::open_files::ReadAhead;
use crate::{Attr, DirEntry, Error, Ino, Result, Seek, Timestamp, attributes, namespace, records};

/// The files of a snapshot, from [`Filesystem::snapshot`](crate::Filesystem::snapshot). Clones are
/// cheap. Inodes have the numbers that they have in the live tree.
///
/// Once the snapshot is deleted, calls fail with [`bizur::Error::NoSuchSnapshot`].
#[derive(Clone)]
pub struct ReadOnlyView {
    client: Client,
    contents: Arc<StoredContents>,
}

/// A page of a directory, ordered by name, without `.` and `..`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ViewListing {
    /// The entries, each with its attributes if those cost no further request.
    pub entries: Vec<(DirEntry, Option<Attr>)>,
    /// Whether more may follow the last one.
    pub more: bool,
}

/// One reader's place in a file of a [`ReadOnlyView`], by which a stream is fetched ahead.
pub struct ReadOnlyFile {
    view: ReadOnlyView,
    ino: Ino,
    ahead: Mutex<ReadAhead>,
}

impl ReadOnlyView {
    /// Nothing here counts on the client's records standing still.
    pub(crate) fn new(client: Client, contents: &StoredContents) -> Self {
        Self { contents: Arc::new(contents.through(client.clone())), client }
    }

    /// An inode's attributes.
    pub async fn getattr(&self, ino: Ino) -> Result<Attr> {
        let attr = attributes::describe(&self.client, ino).await.map(|it| it.stat.attr);
        before_first_mount(ino, attr, || Ok(Inode::unclaimed_root().attr(ino)))
    }

    /// As [`Filesystem::birth`](crate::Filesystem::birth).
    pub async fn birth(&self, ino: Ino) -> Result<Option<Timestamp>> {
        let birth = records::read_inode(&self.client, ino).await.map(|inode| inode.birth());
        before_first_mount(ino, birth, || Ok(None))
    }

    /// The attributes of what `name` names.
    pub async fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Attr> {
        namespace::check_name(parent, name)?;
        let mut dangling = None;
        loop {
            let found = namespace::find(&self.client, parent, name, dangling).await?;
            let found = found.ok_or(Error::NotFound)?;
            if let Some(attr) = found.inode.and_then(|inode| whole_attr(found.ino, &inode)) {
                return Ok(attr);
            }
            match self.getattr(found.ino).await {
                Ok(attr) if attr.nlink > 0 => return Ok(attr),
                Ok(_) | Err(Error::Stale) => dangling = Some(found.version),
                Err(error) => return Err(error),
            }
        }
    }

    /// Up to `limit` entries whose names sort after `after`.
    pub async fn readdir(
        &self,
        ino: Ino,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<ViewListing> {
        let page = namespace::scan_entries(&self.client, ino, after, limit).await?;
        let entries = page.entries.iter().map(listed).collect::<Result<_>>()?;
        Ok(ViewListing { entries, more: page.more })
    }

    /// The target of a symbolic link.
    pub async fn readlink(&self, ino: Ino) -> Result<Bytes> {
        namespace::readlink(&self.client, ino).await
    }

    /// The value of an extended attribute.
    pub async fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Bytes> {
        let value = attributes::get_xattr(&self.client, ino, name).await;
        before_first_mount(ino, value, || Err(Error::NoAttribute))
    }

    /// The names of an inode's extended attributes.
    pub async fn list_xattrs(&self, ino: Ino) -> Result<Vec<Bytes>> {
        let names = attributes::list_xattrs(&self.client, ino).await;
        before_first_mount(ino, names, || Ok(Vec::new()))
    }

    /// Costs no request, so it is the first read that fails if the inode is no file.
    pub fn open(&self, ino: Ino) -> ReadOnlyFile {
        ReadOnlyFile { view: self.clone(), ino, ahead: Mutex::default() }
    }

    /// The blobs of a deleted snapshot may go before every shard has heard of the deletion.
    async fn unless_deleted<T>(&self, outcome: Result<T>) -> Result<T> {
        if let (Err(Error::Corrupt(_)), Some(id)) = (&outcome, self.client.snapshot_id())
            && self.client.snapshots().await?.is_gone(id)
        {
            return Err(bizur::Error::NoSuchSnapshot.into());
        }
        outcome
    }
}

impl ReadOnlyFile {
    /// Up to `len` bytes; fewer only at the end of the file.
    pub async fn read(&self, offset: u64, len: usize) -> Result<Bytes> {
        let Self { view, ino, ahead } = self;
        let data = view.contents.read(*ino, ahead, (offset, len), |_| Ok(Overlay::default()));
        view.unless_deleted(data.await).await
    }

    /// The first offset at or after `offset` that holds data, or that lies in a hole.
    pub async fn seek(&self, offset: u64, wanted: Seek) -> Result<u64> {
        self.view.contents.seek(self.ino, offset, wanted).await
    }
}

/// A snapshot may be older than the root, and then shows it empty.
fn before_first_mount<T>(
    ino: Ino,
    outcome: Result<T>,
    of_empty_root: impl FnOnce() -> Result<T>,
) -> Result<T> {
    match outcome {
        Err(Error::Stale) if ino == Ino::ROOT => of_empty_root(),
        outcome => outcome,
    }
}

/// A damaged inode is left to its lookup, so that it hides none of its neighbours.
fn listed(entry: &Entry) -> Result<(DirEntry, Option<Attr>)> {
    let (name, inode) = (namespace::dir_entry(entry)?, namespace::linked_inode(entry));
    let attr = inode.ok().flatten().and_then(|inode| whole_attr(name.ino, &inode));
    Ok((name, attr))
}

/// A directory's attributes are more than its inode.
fn whole_attr(ino: Ino, inode: &Inode) -> Option<Attr> {
    (inode.links > 0 && !ino.is_directory()).then(|| inode.attr(ino))
}
