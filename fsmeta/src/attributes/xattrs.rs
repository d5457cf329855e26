//! Extended attributes.

use bizur::{Client, Transaction};
use bytes::Bytes;
use futures_util::TryStreamExt;

use super::InodeAttributes;
use super::acls::read_acl;
use crate::contents::CAPABILITIES;
use crate::layout::{Acl, AclKind, Inode, Value, keys};
use crate::records::{self, Steps};
use crate::retry::ConflictBackoff;
use crate::{Error, Ino, Result, XattrMode, limits};

/// Of `system.` there are only the POSIX ACLs: what is stored there but not enforced would mislead.
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

fn check_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || name.len() > limits::XATTR_NAME_BYTES {
        return Err(Error::AttributeName);
    }
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        None => Err(Error::Unsupported),
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(Error::Invalid),
        Some(_) => Ok(()),
    }
}

pub async fn get_xattr(client: &Client, ino: Ino, name: &[u8]) -> Result<Bytes> {
    if let Some(kind) = AclKind::named(name) {
        return Ok(read_acl(client, ino, kind).await?.ok_or(Error::NoAttribute)?.to_bytes());
    }
    check_name(name)?;
    read_xattr(client, ino, name).await?.1.ok_or(Error::NoAttribute)
}

pub async fn list_xattrs(client: &Client, ino: Ino) -> Result<Vec<Bytes>> {
    if !records::read_inode(client, ino).await?.has_xattrs() {
        return Ok(Vec::new());
    }
    let entries = records::scan_all(client, keys::xattrs(ino));
    entries.map_ok(|entry| keys::name_of(&entry.key)).try_collect().await
}

/// Most inodes have no attributes and say so, which a cached inode answers for free.
async fn read_xattr(
    client: &Client,
    ino: Ino,
    name: &[u8],
) -> Result<(records::Seen<Inode>, Option<Bytes>)> {
    let inode = records::read_inode(client, ino).await?;
    if inode.xattr_list_bytes == 0 {
        return Ok((inode, None));
    }
    let value = records::read::<Bytes>(client, &keys::xattr(ino, name)).await?;
    Ok((inode, value.map(|value| value.value)))
}

impl InodeAttributes {
    pub async fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        if value.len() > limits::XATTR_VALUE_BYTES {
            return Err(Error::AttributeTooLarge);
        }
        if name == CAPABILITIES
            && let Some(file) = self.files.get_dirty(ino)
        {
            // Or the commit of these earlier writes would take them away again.
            self.write_back.flush_file(&file).await?;
        }
        self.change_xattr(ino, name, Some(Bytes::copy_from_slice(value)), mode).await
    }

    pub async fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change_xattr(ino, name, None, XattrMode::Replace).await
    }

    async fn change_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<Bytes>,
        mode: XattrMode,
    ) -> Result<()> {
        if let Some(kind) = AclKind::named(name) {
            return self.change_acl(ino, kind, Acl::parse(&value.unwrap_or_default())?).await;
        }
        check_name(name)?;
        let listed = |value: &Option<Bytes>| value.as_ref().map_or(0, |_| name.len() + 1);
        let mut backoff = ConflictBackoff::new(&self.client);
        loop {
            let (old, old_value) = read_xattr(&self.client, ino, name).await?;
            match (mode, &old_value) {
                (XattrMode::Create, Some(_)) => return Err(Error::Exists),
                (XattrMode::Replace, None) => return Err(Error::NoAttribute),
                _ => {}
            }
            let list_bytes =
                (old.xattr_list_bytes as usize + listed(&value)).saturating_sub(listed(&old_value));
            if list_bytes > limits::XATTR_LIST_BYTES {
                return Err(Error::TooManyAttributes);
            }
            let now = records::now(&self.client);
            let new = Inode { xattr_list_bytes: list_bytes as u32, ..old.changed_at(now) };
            let stamped = Transaction::new().update(ino, &old, &new);
            let change = match &value {
                Some(value) => stamped.put(keys::xattr(ino, name), value.encode()),
                None => stamped.delete(keys::xattr(ino, name)).even_when_full(),
            };
            if records::try_commit(&self.client, change).await?.is_some() {
                return Ok(());
            }
            backoff.wait().await;
        }
    }
}
