//! Attributes and extended attributes.

use bytes::Bytes;

use super::Filesystem;
use crate::{Attr, Ino, Result, SetAttr, Stamp, Stat, Timestamp, XattrMode, attributes, records};

impl Filesystem {
    /// An inode's attributes.
    pub async fn getattr(&self, ino: Ino) -> Result<Stat> {
        self.layers.attributes.getattr(ino).await
    }

    /// An inode's attributes and its stamp, as of one instant.
    pub async fn getattr_with_stamp(&self, ino: Ino) -> Result<(Stat, Stamp)> {
        self.layers.attributes.getattr_with_stamp(ino).await
    }

    /// When an inode was made, to the second. Devices, and what version 0.1.0 made, do not say.
    pub async fn birth(&self, ino: Ino) -> Result<Option<Timestamp>> {
        Ok(records::read_inode(self.client(), ino).await?.birth())
    }

    /// Changes attributes atomically, after any buffered writes.
    pub async fn setattr(&self, ino: Ino, change: SetAttr) -> Result<Attr> {
        self.layers.attributes.setattr(ino, change).await
    }

    /// Clears set-id bits as a change by an unprivileged caller does, and says whether it cleared
    /// any. Beyond [`SetAttr::clear_set_id`](crate::SetAttr::clear_set_id), set-group-id also goes
    /// if the caller is not a member of the file's group.
    pub async fn clear_set_id(
        &self,
        ino: Ino,
        is_member: impl Fn(u32) -> bool + Send,
    ) -> Result<bool> {
        self.layers.writer.clear_set_id(ino, is_member).await
    }

    /// The value of an extended attribute.
    pub async fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Bytes> {
        attributes::get_xattr(self.client(), ino, name).await
    }

    /// The names of an inode's extended attributes.
    pub async fn list_xattrs(&self, ino: Ino) -> Result<Vec<Bytes>> {
        attributes::list_xattrs(self.client(), ino).await
    }

    /// Sets an extended attribute in the `user`, `trusted` or `security` namespace.
    pub async fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        self.layers.attributes.set_xattr(ino, name, value, mode).await
    }

    /// Removes an extended attribute.
    pub async fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.layers.attributes.remove_xattr(ino, name).await
    }
}
