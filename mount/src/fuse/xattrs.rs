//! Extended attributes. Of these the kernel caches only ACLs, and checks permissions by them.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use fsmeta::{Filesystem, Ino, Result, SetAttr, XattrMode};

use super::attribute_cache::LeasedRead;
use super::caller::Caller;
use super::kernel::Notifications;
use super::lending::Lender;
use super::origin::{MountOrigin, ORIGIN_ATTRIBUTE};

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const ACLS: &[u8] = b"system.posix_acl_";
const SET_GID: u16 = libc::S_ISGID as u16;

pub struct Xattrs {
    pub filesystem: Filesystem,
    pub lender: Arc<Lender>,
    pub kernel: Notifications,
    pub origin: MountOrigin,
}

impl Xattrs {
    pub async fn get(&self, node: u64, ino: Ino, name: &[u8]) -> Result<Bytes> {
        if name == ORIGIN_ATTRIBUTE.as_bytes() {
            return Ok(self.origin.attribute_of(ino));
        } else if !name.starts_with(ACLS) {
            return self.filesystem.get_xattr(ino, name).await;
        }
        let (asked, fresh_for) = (Instant::now(), self.filesystem.client().fresh_for(ino.bucket()));
        let acl = self.filesystem.get_xattr(ino, name).await;
        // An ACL, or that there is none, has no timeout: it goes when the attributes are taken back.
        // If that happens before this reply, the kernel uses it once and does not keep it.
        if !self.lender.lend_acl(ino, LeasedRead { asked, fresh_for }) {
            self.kernel.invalidate_attributes(Ino(node));
        }
        acl
    }

    pub async fn set(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        by: Caller,
    ) -> Result<()> {
        if name == ACCESS_ACL {
            // As with `chmod`. The kernel has a flag for it, which `fuser` cannot pass on.
            let attr = self.filesystem.getattr(ino).await?.attr;
            if attr.mode & SET_GID != 0 && !by.is_root() && !by.is_in_group(attr.gid) {
                let cleared = SetAttr { mode: Some(attr.mode & !SET_GID), ..SetAttr::default() };
                self.filesystem.setattr(ino, cleared).await?;
            }
        }
        self.filesystem.set_xattr(ino, name, value, mode).await
    }
}

/// The kernel guards the values of trusted attributes, but leaves hiding their names to us. To hide
/// them from a caller who may be root would keep them out of its backups.
pub fn xattr_list(names: Vec<Bytes>, caller: Caller) -> Bytes {
    let is_visible = |name: &Bytes| !name.starts_with(b"trusted.") || caller.may_be_root();
    names.into_iter().filter(is_visible).flat_map(|name| name.into_iter().chain([0])).collect()
}
