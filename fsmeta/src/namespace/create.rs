//! New names: for new inodes of every kind, and hard links.

use bizur::{Bucket, Committed, Transaction};
use bytes::Bytes;

use super::{Namespace, check_name};
use crate::attributes::inherit_acls;
use crate::layout::{EntryTarget, Inode, Usage, Value, changes_of_usage, keys};
use crate::records::{self, Seen, Steps};
use crate::registry::SERIALS_PER_RESERVATION;
use crate::retry::ConflictBackoff;
use crate::{Attr, Error, Handle, Ino, Kind, NewInode, Result, Timestamp, limits};

/// What a caller asks of a new inode.
#[derive(Clone, Copy)]
pub struct InodeRequest {
    pub inode: NewInode,
    /// It counts only where no default ACL does.
    pub umask: u16,
}

/// What sets one new inode apart from another, besides its owner and mode.
#[derive(Clone, Copy)]
struct Blueprint<'a> {
    kind: Kind,
    rdev: u32,
    symlink: &'a [u8],
}

impl Blueprint<'_> {
    fn of(kind: Kind) -> Self {
        Self { kind, rdev: 0, symlink: &[] }
    }
}

/// The condition of [`add_entry`] that fails when the name exists.
const NAME_IS_FREE: usize = 0;

impl Namespace {
    pub async fn create(
        &self,
        parent: Ino,
        name: &[u8],
        new: InodeRequest,
    ) -> Result<(Attr, Handle)> {
        let file = self.files.pin(self.new_ino(parent, Kind::File).await?);
        let attr = self.make(file.ino, parent, name, Blueprint::of(Kind::File), new).await?;
        Ok((attr, self.files.add_handle(file)))
    }

    pub async fn tmpfile(&self, parent: Ino, new: InodeRequest) -> Result<(Attr, Handle)> {
        if !parent.is_directory() {
            return Err(Error::NotADirectory);
        }
        let directory = self.live_directory(parent).await?;
        let file = self.files.pin(self.new_ino(parent, Kind::File).await?);
        let named = Inode::new(Kind::File, new.inode, parent, records::now(&self.client)).born();
        let mut inode = Inode { links: 0, linkable: true, ..named.inheriting_from(&directory) };
        let (from, to) = ((parent, &directory.value), (file.ino, &mut inode));
        let create = inherit_acls(&self.client, from, to, new.umask, Transaction::new()).await?;
        let create = create.insert(file.ino, &inode).put(keys::mark(file.ino), ().encode());
        self.backlog.commit_orphaning(create, Some(file.ino), false).await?;
        self.quotas.note_commit(file.ino, None, &inode);
        Ok((inode.attr(file.ino), self.files.add_handle(file)))
    }

    pub async fn mknod(
        &self,
        parent: Ino,
        name: &[u8],
        kind: Kind,
        rdev: u32,
        new: InodeRequest,
    ) -> Result<Attr> {
        let rdev = match kind {
            Kind::Directory | Kind::Symlink => return Err(Error::Invalid),
            Kind::CharDevice | Kind::BlockDevice => rdev,
            Kind::File | Kind::Fifo | Kind::Socket => 0,
        };
        let ino = self.new_ino(parent, kind).await?;
        self.make(ino, parent, name, Blueprint { rdev, ..Blueprint::of(kind) }, new).await
    }

    pub async fn mkdir(&self, parent: Ino, name: &[u8], new: InodeRequest) -> Result<Attr> {
        let ino = self.new_ino(parent, Kind::Directory).await?;
        self.make(ino, parent, name, Blueprint::of(Kind::Directory), new).await
    }

    pub async fn symlink(
        &self,
        parent: Ino,
        name: &[u8],
        target: &[u8],
        new: InodeRequest,
    ) -> Result<Attr> {
        match target.len() {
            0 => return Err(Error::NotFound),
            len if len > limits::SYMLINK_BYTES => return Err(Error::NameTooLong),
            _ => {}
        }
        let ino = self.new_ino(parent, Kind::Symlink).await?;
        let blueprint = Blueprint { symlink: target, ..Blueprint::of(Kind::Symlink) };
        let inode = NewInode { mode: 0o777, ..new.inode };
        self.make(ino, parent, name, blueprint, InodeRequest { inode, ..new }).await
    }

    pub async fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attr> {
        check_name(parent, name)?;
        if ino.is_directory() {
            return Err(Error::NotPermitted);
        }
        let client = &self.client;
        self.flush_before_naming(ino).await?;
        let mut backoff = ConflictBackoff::new(client);
        loop {
            let buffered = self.files.buffered(ino);
            let directory = self.live_directory(parent).await?;
            let old = records::read::<Inode>(client, &keys::inode(ino)).await?;
            let old = old.filter(|old| old.links > 0 || old.linkable).ok_or(Error::NotFound)?;
            if old.links >= limits::LINKS {
                return Err(Error::TooManyLinks);
            }
            if old.links > 0 && old.project() != directory.project() {
                self.require_no_quota(old.project(), directory.project()).await?;
            }
            let now = records::now(&self.client);
            let new = Inode { links: old.links + 1, linkable: false, ..old.changed_at(now) };
            let new = new.in_project(directory.project());
            let added = changes_of_usage(ino, Some(&old), &new).next().map(|(_, added)| added);
            let _claim = self.quotas.claim(new.project(), added.unwrap_or_default()).await?;
            let link =
                add_entry(parent, &directory, name, EntryTarget { ino, kind: old.kind }, now)
                    .update(ino, &old, &new);
            if self.commit_entry(link, &new).await?.is_some() {
                self.quotas.note_commit(ino, Some(&old), &new);
                let mut attr = new.attr(ino);
                buffered.apply_to(&mut attr);
                return Ok(attr);
            }
            backoff.wait().await;
        }
    }

    /// A file is born in its parent's bucket, so that creating it is one write. Directories scatter,
    /// and so spread the tree over all nodes.
    pub(super) async fn new_ino(&self, parent: Ino, kind: Kind) -> Result<Ino> {
        let bucket = match kind {
            Kind::Directory => Bucket::new(
                (self.client.runtime().random() % u64::from(keys::INODE_BUCKETS)) as u16,
            ),
            _ => parent.bucket(),
        };
        Ok(Ino::new(staggered(self.registration.next_inode_serial().await?), kind, bucket))
    }

    async fn make(
        &self,
        ino: Ino,
        parent: Ino,
        name: &[u8],
        Blueprint { kind, rdev, symlink }: Blueprint<'_>,
        new: InodeRequest,
    ) -> Result<Attr> {
        check_name(parent, name)?;
        let mut backoff = ConflictBackoff::new(&self.client);
        loop {
            let directory = match self.guesses.take(parent) {
                Some(guess) => guess,
                None => self.live_directory(parent).await?,
            };
            let now = records::now(&self.client);
            let _claim = match self.quotas.claim(directory.project(), Usage::ONE_FILE).await {
                // `mkdir -p` and `open(O_CREAT)` go on after this error.
                Err(Error::QuotaExceeded) if !self.still_names(parent, name, None).await? => {
                    return Err(Error::Exists);
                }
                claim => claim?,
            };
            let plain = Inode::new(kind, new.inode, parent, now).inheriting_from(&directory);
            let mut inode = Inode { rdev, size: symlink.len() as u64, ..plain }.born();
            let create = add_entry(parent, &directory, name, EntryTarget { ino, kind }, now);
            let (from, to) = ((parent, &directory.value), (ino, &mut inode));
            let create = inherit_acls(&self.client, from, to, new.umask, create).await?;
            let mut create = create.insert(ino, &inode);
            if kind == Kind::Symlink {
                create = create.put(keys::symlink(ino), Bytes::copy_from_slice(symlink).encode());
            }
            if let Some(committed) = self.commit_entry(create, &inode).await? {
                self.quotas.note_commit(ino, None, &inode);
                self.guesses.note(parent, directory);
                self.guesses.note_own_change(ino, inode, &committed);
                return Ok(inode.attr(ino));
            }
            backoff.wait().await;
        }
    }

    /// `None` if something that was read has changed since.
    async fn commit_entry(
        &self,
        transaction: Transaction,
        named: &Inode,
    ) -> Result<Option<Committed>> {
        match self.backlog.commit_leaving_work(transaction, named.project().is_some()).await {
            Ok(committed) => Ok(Some(committed)),
            Err(bizur::Error::Refused { condition: NAME_IS_FREE }) => Err(Error::Exists),
            Err(bizur::Error::Refused { .. }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

fn add_entry(
    parent: Ino,
    directory: &Seen<Inode>,
    name: &[u8],
    target: EntryTarget,
    now: Timestamp,
) -> Transaction {
    let entry = keys::entry(parent, name);
    Transaction::new()
        .require_absent(entry.clone())
        .require_version(keys::inode(parent), directory.version)
        .put(entry, target.encode())
        .entries_changed(parent, target.ino.is_directory().into(), now)
        .decide_in(parent.bucket())
}

/// Rotates the serials of a reservation, each reservation by another amount.
///
/// Some programs keep 32 bits of an inode number, which hold 15 of its serial. Unrotated, all mounts
/// would count through the same ones. Reversing the bits puts recent reservations farthest apart.
fn staggered(serial: u64) -> u64 {
    let reservation = serial / SERIALS_PER_RESERVATION;
    let rotation = u64::from((reservation as u16).reverse_bits() >> 1);
    reservation * SERIALS_PER_RESERVATION + (serial + rotation) % SERIALS_PER_RESERVATION
}
