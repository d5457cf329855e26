//! Finding, making, moving and removing names.

use bytes::Bytes;

use super::Filesystem;
use crate::namespace::InodeRequest;
use crate::{Attr, Handle, Ino, Kind, Listing, NewInode, RenameMode, Result, Stat, namespace};

impl Filesystem {
    /// The attributes of what `name` names.
    pub async fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Stat> {
        self.layers.namespace.lookup(parent, name).await
    }

    /// What each of `names` names. Each is read at an instant of its own.
    pub async fn targets(&self, parent: Ino, names: &[&[u8]]) -> Result<Vec<Option<Ino>>> {
        self.layers.namespace.targets(parent, names).await
    }

    /// Up to `limit` entries whose names sort after `after`. An entry that exists throughout a
    /// listing appears in it exactly once.
    pub async fn readdir(&self, ino: Ino, after: Option<&[u8]>, limit: usize) -> Result<Listing> {
        self.layers.namespace.readdir(ino, after, limit).await
    }

    /// The target of a symbolic link.
    pub async fn readlink(&self, ino: Ino) -> Result<Bytes> {
        namespace::readlink(self.client(), ino).await
    }

    /// Creates a file and opens it. Fails if the name exists.
    pub async fn create(&self, parent: Ino, name: &[u8], new: NewInode) -> Result<(Attr, Handle)> {
        self.layers.namespace.create(parent, name, self.request(new)).await
    }

    /// Creates a file without a name and opens it. [`link`](Self::link) may name it.
    pub async fn tmpfile(&self, parent: Ino, new: NewInode) -> Result<(Attr, Handle)> {
        self.layers.namespace.tmpfile(parent, self.request(new)).await
    }

    /// Creates an empty file, a FIFO, a socket or a device node.
    pub async fn mknod(
        &self,
        parent: Ino,
        name: &[u8],
        kind: Kind,
        rdev: u32,
        new: NewInode,
    ) -> Result<Attr> {
        self.layers.namespace.mknod(parent, name, kind, rdev, self.request(new)).await
    }

    /// Creates a directory.
    pub async fn mkdir(&self, parent: Ino, name: &[u8], new: NewInode) -> Result<Attr> {
        self.layers.namespace.mkdir(parent, name, self.request(new)).await
    }

    /// Creates a symbolic link.
    pub async fn symlink(
        &self,
        parent: Ino,
        name: &[u8],
        target: &[u8],
        new: NewInode,
    ) -> Result<Attr> {
        self.layers.namespace.symlink(parent, name, target, self.request(new)).await
    }

    /// Gives an inode another name.
    pub async fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attr> {
        self.layers.namespace.link(ino, parent, name).await
    }

    /// Removes a name of anything but a directory.
    pub async fn unlink(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.layers.namespace.unlink(parent, name).await
    }

    /// Removes an empty directory.
    pub async fn rmdir(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.layers.namespace.rmdir(parent, name).await
    }

    /// Moves a name, atomically.
    pub async fn rename(
        &self,
        parent: Ino,
        name: &[u8],
        new_parent: Ino,
        new_name: &[u8],
        mode: RenameMode,
    ) -> Result<()> {
        self.layers.namespace.rename((parent, name), (new_parent, new_name), mode, None).await
    }

    /// Moves a name, and in the same step gives the old one to a new character device 0:0. That is
    /// how an overlay hides a name of a lower layer.
    pub async fn rename_leaving_whiteout(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
        owner: NewInode,
    ) -> Result<()> {
        self.layers.namespace.rename(from, to, mode, Some(owner)).await
    }

    /// The same mount, for a caller with this umask. That cuts the modes of new inodes down, except
    /// in a directory with a default ACL.
    pub fn with_umask(&self, umask: u16) -> Self {
        Self { umask, ..self.clone() }
    }

    fn request(&self, inode: NewInode) -> InodeRequest {
        InodeRequest { inode, umask: self.umask }
    }
}
