//! Typed reads and conditional writes of the records in [`crate::layout`].

use std::collections::BTreeMap;
use std::ops::Deref;

use bizur::{Bucket, Client, Committed, Entry, Key, Record, Scan, Snapshot, Transaction, Version};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};

use crate::layout::{
    Inode, MountId, MountRecord, RestoreBar, Superblock, Usage, Value, changes_of_usage, keys,
};
use crate::{Error, Ino, Result, Timestamp};

/// A value as it was read, with the version that a transaction can require.
#[derive(Clone, Copy, Debug)]
pub struct Seen<T> {
    pub version: Version,
    pub value: T,
}

impl<T: Value> Seen<T> {
    pub fn decode(record: &Record) -> Result<Self> {
        Ok(Self { version: record.version, value: T::decode(&record.value)? })
    }

    pub fn decode_optional(record: Option<&Record>) -> Result<Option<Self>> {
        record.map(Self::decode).transpose()
    }
}

impl Seen<Superblock> {
    pub fn replace_with(&self, new: &Superblock) -> Transaction {
        Transaction::new()
            .require_version(keys::superblock(), self.version)
            .put(keys::superblock(), new.encode())
            .even_when_full()
    }
}

impl<T> Deref for Seen<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

pub fn now(client: &Client) -> Timestamp {
    client.runtime().wall_clock().into()
}

pub async fn read<T: Value>(client: &Client, key: &Key) -> Result<Option<Seen<T>>> {
    Seen::decode_optional(client.get(key).await?.as_ref())
}

pub async fn version_of(client: &Client, key: &Key) -> Result<Option<Version>> {
    Ok(client.get(key).await?.map(|record| record.version))
}

/// Reads keys of one bucket, all at one instant.
pub async fn read_together(
    client: &Client,
    keys: impl IntoIterator<Item = Key>,
) -> Result<Snapshot> {
    let mut bucket = Ino::ROOT.bucket();
    let keys = keys.into_iter().inspect(|key| bucket = key.bucket());
    let keys: Vec<Bytes> = keys.map(|key| key.bytes().clone()).collect();
    Ok(client.get_many(bucket, &keys).await?)
}

pub async fn read_inode(client: &Client, ino: Ino) -> Result<Seen<Inode>> {
    read(client, &keys::inode(ino)).await?.ok_or(Error::Stale)
}

/// Each inode, or why it cannot be decoded. Neighbours that share a bucket share a request.
pub async fn read_inodes(
    client: &Client,
    inos: &[Ino],
) -> Result<Vec<Result<Option<Seen<Inode>>>>> {
    let mut inodes = Vec::with_capacity(inos.len());
    for in_bucket in inos.chunk_by(|one, other| one.bucket() == other.bucket()) {
        let wanted: Vec<_> = in_bucket.iter().map(|&ino| keys::inode(ino)).collect();
        let records = read_together(client, wanted).await?.records;
        inodes.extend(records.iter().map(|record| Seen::decode_optional(record.as_ref())));
    }
    Ok(inodes)
}

/// Every record under a prefix, a page at a time.
pub fn scan_all(client: &Client, prefix: Key) -> impl Stream<Item = Result<Entry>> + Send + Unpin {
    let pages = stream::try_unfold(Some(Scan::prefix(prefix.clone())), move |scan| {
        let prefix = prefix.clone();
        async move {
            let Some(scan) = scan else { return Ok(None) };
            let page = client.scan(&scan).await?;
            let last = page.entries.last().filter(|_| page.more);
            let next = last.map(|last| Scan::prefix(prefix).after(last.key.bytes().clone()));
            Ok::<_, Error>(Some((stream::iter(page.entries.into_iter().map(Ok)), next)))
        }
    });
    Box::pin(pages.try_flatten())
}

pub async fn read_registry(client: &Client) -> Result<BTreeMap<MountId, Seen<MountRecord>>> {
    let mut registry = BTreeMap::new();
    let mut entries = scan_all(client, keys::mounts());
    while let Some(entry) = entries.try_next().await? {
        registry.insert(keys::mount_of(&entry.key)?, Seen::decode(&entry.record)?);
    }
    Ok(registry)
}

/// False is final: a registration never comes back to life.
pub async fn is_live(client: &Client, id: MountId) -> Result<bool> {
    Ok(read::<MountRecord>(client, &keys::mount(id)).await?.is_some_and(|record| record.live))
}

pub async fn read_superblock(client: &Client) -> Result<Option<Seen<Superblock>>> {
    match client.get(&keys::superblock()).await? {
        Some(bar) if RestoreBar::from_stored(&bar.value).is_some() => Err(Error::BeingRestored),
        record => Seen::decode_optional(record.as_ref()),
    }
}

pub async fn ensure_superblock(client: &Client, chunk_bytes: u32) -> Result<Seen<Superblock>> {
    loop {
        if let Some(superblock) = read_superblock(client).await? {
            return Ok(superblock);
        }
        let id = client.runtime().random();
        let new = Superblock { id, chunk_bytes, stores: Vec::new(), current_store: 0 };
        if !new.is_valid() {
            return Err(Error::Invalid);
        }
        let key = keys::superblock();
        let create = Transaction::new().require_absent(key.clone()).put(key, new.encode());
        try_commit(client, create).await?;
    }
}

/// `None` if a condition was false, and so nothing changed.
pub async fn try_commit(client: &Client, transaction: Transaction) -> Result<Option<Committed>> {
    match client.commit(transaction).await {
        Ok(committed) => Ok(Some(committed)),
        Err(bizur::Error::Refused { .. }) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Makes sure that no transaction which was built on the inode's present version can still apply.
pub async fn touch(client: &Client, ino: Ino) -> Result<()> {
    if let Some(inode) = read::<Inode>(client, &keys::inode(ino)).await? {
        // A refusal serves as well: someone else changed the version.
        try_commit(client, Transaction::new().update(ino, &inode, &inode).even_when_full()).await?;
    }
    Ok(())
}

/// Steps that many transactions share.
pub trait Steps {
    /// Requires that a key is as it was read: at that version, or absent.
    fn require_unchanged(self, key: Key, version: Option<Version>) -> Self;

    /// Rewrites an inode if it is unchanged, and keeps its mark and its project's usage in step.
    fn update(self, ino: Ino, old: &Seen<Inode>, new: &Inode) -> Self;
    /// Stores a new inode, and counts it.
    fn insert(self, ino: Ino, new: &Inode) -> Self;
    /// Adds to a project's counters in a bucket.
    fn add_usage(self, bucket: Bucket, project: Ino, change: Usage) -> Self;

    /// Records that a directory's entries changed, and by how many subdirectories.
    fn entries_changed(self, directory: Ino, subdirectories: i64, now: Timestamp) -> Self;
}

impl Steps for Transaction {
    fn require_unchanged(self, key: Key, version: Option<Version>) -> Self {
        match version {
            Some(version) => self.require_version(key, version),
            None => self.require_absent(key),
        }
    }

    fn update(self, ino: Ino, old: &Seen<Inode>, new: &Inode) -> Self {
        let key = keys::inode(ino);
        let updated = self.require_version(key.clone(), old.version).put(key, new.encode());
        let updated = changes_of_usage(ino, Some(old), new)
            .fold(updated, |all, (project, change)| all.add_usage(ino.bucket(), project, change));
        match (old.needs_mark(), new.needs_mark()) {
            (false, true) => updated.put(keys::mark(ino), ().encode()),
            (true, false) => updated.delete(keys::mark(ino)),
            _ => updated,
        }
    }

    fn insert(self, ino: Ino, new: &Inode) -> Self {
        let stored = self.put(keys::inode(ino), new.encode());
        changes_of_usage(ino, None, new)
            .fold(stored, |all, (project, change)| all.add_usage(ino.bucket(), project, change))
    }

    fn add_usage(self, bucket: Bucket, project: Ino, change: Usage) -> Self {
        let adds = keys::usage(bucket, project).into_iter().zip([change.bytes, change.files]);
        adds.filter(|(_, amount)| *amount != 0)
            .fold(self, |all, (key, amount)| all.add(key, amount))
    }

    fn entries_changed(self, directory: Ino, subdirectories: i64, now: Timestamp) -> Self {
        let stamped = self.put(keys::entries_changed(directory), now.encode());
        match subdirectories {
            0 => stamped,
            _ => stamped.add(keys::subdirectories(directory), subdirectories),
        }
    }
}

pub async fn has_files(client: &Client) -> Result<bool> {
    if !client.scan(&Scan::prefix(keys::entries(Ino::ROOT)).limit(1)).await?.entries.is_empty() {
        return Ok(true);
    }
    // fsck could still give them a name.
    let mut inodes = client.entries(&[keys::INODE]);
    while let Some(entry) = inodes.try_next().await? {
        let is_orphan = Inode::decode(&entry.record.value).is_ok_and(|it| it.links == 0);
        if !is_orphan && keys::ino_of(&entry.key)? != Ino::ROOT {
            return Ok(true);
        }
    }
    Ok(false)
}
