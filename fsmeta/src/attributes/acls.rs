//! Reading, setting and inheriting ACLs.

use bizur::{Client, Transaction};
use bytes::Bytes;

use super::InodeAttributes;
use crate::layout::{Acl, AclKind, Inode, Value, keys};
use crate::records::{self, Seen, Steps};
use crate::retry::ConflictBackoff;
use crate::{Error, Ino, Kind, Result, SetAttr};

const PERMISSIONS: u16 = 0o777;

/// Most inodes have none and say so, which a cached inode answers for free.
pub async fn read_acl(client: &Client, ino: Ino, kind: AclKind) -> Result<Option<Acl>> {
    if !records::read_inode(client, ino).await?.extension.acls[kind as usize] {
        return Ok(None);
    }
    read_with_inode(client, ino, kind).await
}

/// Both at one instant, since the mode is a part of an access ACL.
async fn read_with_inode(client: &Client, ino: Ino, kind: AclKind) -> Result<Option<Acl>> {
    let found = records::read_together(client, [keys::inode(ino), keys::xattr(ino, kind.name())]);
    let found = found.await?.records;
    let record = |index: usize| found.get(index).and_then(Option::as_ref);
    let inode = Seen::<Inode>::decode(record(0).ok_or(Error::Stale)?)?;
    if !inode.extension.acls[kind as usize] {
        return Ok(None);
    }
    // To go by the mode alone would let in whom the ACL kept out.
    let damaged = || Error::Corrupt(format!("inode {ino} has lost its ACL; set it again"));
    let stored = Bytes::decode(&record(1).ok_or_else(damaged)?.value)?;
    let acl = Acl::parse(&stored).ok().flatten().ok_or_else(damaged)?;
    Ok(Some(if kind == AclKind::Access { acl.with_mode(inode.mode) } else { acl }))
}

/// Cuts a new inode's mode down by its directory's default ACL, or else by the umask. Returns the
/// steps that store its ACLs. They hold only if the directory is still as given.
pub async fn inherit_acls(
    client: &Client,
    (parent, directory): (Ino, &Inode),
    (ino, inode): (Ino, &mut Inode),
    umask: u16,
    mut transaction: Transaction,
) -> Result<Transaction> {
    if inode.kind == Kind::Symlink {
        return Ok(transaction);
    }
    let default = match directory.extension.acls[AclKind::Default as usize] {
        true => Box::pin(read_with_inode(client, parent, AclKind::Default)).await,
        false => Ok(None),
    };
    let Some(acl) =
        default.map_err(|it| if let Error::Stale = it { Error::NotFound } else { it })?
    else {
        inode.mode &= !(umask & PERMISSIONS);
        return Ok(transaction);
    };
    inode.mode &= acl.mode() | !PERMISSIONS;
    inode.extension.acls = [!acl.is_minimal(), inode.kind == Kind::Directory];
    for kind in [AclKind::Access, AclKind::Default] {
        if inode.extension.acls[kind as usize] {
            transaction = transaction.put(keys::xattr(ino, kind.name()), acl.to_bytes().encode());
        }
    }
    Ok(transaction)
}

impl InodeAttributes {
    /// An access ACL also sets the mode, and is not stored if that says it all.
    pub(super) async fn change_acl(&self, ino: Ino, kind: AclKind, acl: Option<Acl>) -> Result<()> {
        let permissions = acl.as_ref().filter(|_| kind == AclKind::Access).map(Acl::mode);
        let stored = acl.filter(|acl| kind == AclKind::Default || !acl.is_minimal());
        let (key, mut backoff) =
            (keys::xattr(ino, kind.name()), ConflictBackoff::new(&self.client));
        loop {
            let described = self.describe(ino).await?;
            let (old, had_one) = (described.inode, described.inode.extension.acls[kind as usize]);
            let mode = permissions.map(|permissions| old.mode & !PERMISSIONS | permissions);
            let change = SetAttr { mode, ..SetAttr::default() };
            match (old.kind, &stored) {
                (Kind::Symlink, _) => return Err(Error::Unsupported),
                (_, Some(_)) if kind == AclKind::Default && !ino.is_directory() => {
                    return Err(Error::NotPermitted);
                }
                (_, None)
                    if !had_one && (mode.is_none() || self.is_redundant(ino, &old, &change)) =>
                {
                    return Ok(());
                }
                _ => {}
            }
            let mut new = Inode { ctime: described.stat.attr.ctime, ..old.value };
            new.set(&change, records::now(&self.client));
            new.extension.acls[kind as usize] = stored.is_some();
            let changed = Transaction::new().update(ino, &old, &new);
            let changed = match &stored {
                Some(acl) => changed.put(key.clone(), acl.to_bytes().encode()),
                None if had_one => changed.delete(key.clone()).even_when_full(),
                None => changed.even_when_full(),
            };
            if let Some(committed) = records::try_commit(&self.client, changed).await? {
                self.guesses.note_own_change(ino, new, &committed);
                return Ok(());
            }
            backoff.wait().await;
        }
    }
}
