//! Keys: one byte for the kind of record, then big-endian numbers, then any name.

use bizur::{Bucket, Key, Link};
use bytes::Bytes;

use super::{Blob, MountId};
use crate::{Error, Ino, Result};

pub const INODE: u8 = b'i';
pub const ENTRY: u8 = b'e';
pub const ENTRIES_CHANGED: u8 = b't';
pub const SUBDIRECTORIES: u8 = b'n';
const SYMLINK: u8 = b's';
pub const CHUNK: u8 = b'c';
const XATTR: u8 = b'x';
pub const LOCKS: u8 = b'l';
pub const MARK: u8 = b'o';
pub const GARBAGE: u8 = b'g';
pub const HELD: u8 = b'h';
const FENCE: u8 = b'f';
const MOUNT: u8 = b'm';
const OPEN_SET: u8 = b'p';
const NOTE: u8 = b'v';
const CLAIM: u8 = b'b';
const RECEIPT: u8 = b'k';
const PENDING_USAGE: u8 = b'u';
const TOTAL_USAGE: u8 = b'U';

/// The kinds that make up the tree, and so go into a backup.
pub const OF_THE_TREE: [u8; 7] =
    [INODE, ENTRY, CHUNK, ENTRIES_CHANGED, SUBDIRECTORIES, SYMLINK, XATTR];

/// The kind and the inode number that start every key of an inode.
pub const HEAD_BYTES: usize = 9;

/// Inodes live in the buckets below this one. Each of the others has one job, so that heartbeats
/// and directory moves recall nobody's lease on anything else.
pub const INODE_BUCKETS: u16 = 0xfff0;
pub const TOTALS_BUCKET: Bucket = Bucket::new(0xfffb);
const BACKUPS_BUCKET: u16 = 0xfffc;
const SUPERBLOCK_BUCKET: u16 = 0xfffd;
const MOVES_BUCKET: u16 = 0xfffe;
const REGISTRY_BUCKET: u16 = 0xffff;

fn key(bucket: Bucket, kind: u8, number: u64, rest: &[u8]) -> Key {
    Key::new(bucket, [&[kind][..], &number.to_be_bytes(), rest].concat())
}

fn of_inode(kind: u8, ino: Ino, rest: &[u8]) -> Key {
    key(ino.bucket(), kind, ino.0, rest)
}

pub fn inode(ino: Ino) -> Key {
    of_inode(INODE, ino, &[])
}

pub fn entry(directory: Ino, name: &[u8]) -> Key {
    of_inode(ENTRY, directory, name)
}

pub fn entries(directory: Ino) -> Key {
    entry(directory, &[])
}

/// Follows an entry to its inode, if that lives in the directory's bucket.
pub fn entry_to_inode() -> Link {
    Link { len: size_of::<Ino>(), prefixes: vec![Bytes::from_static(&[INODE])] }
}

/// Kept apart from the inode, so that creates in one directory do not conflict.
pub fn entries_changed(directory: Ino) -> Key {
    of_inode(ENTRIES_CHANGED, directory, &[])
}

/// A counter, kept apart for the same reason.
pub fn subdirectories(directory: Ino) -> Key {
    of_inode(SUBDIRECTORIES, directory, &[])
}

pub fn symlink(ino: Ino) -> Key {
    of_inode(SYMLINK, ino, &[])
}

pub fn chunk(ino: Ino, index: u64) -> Key {
    of_inode(CHUNK, ino, &index.to_be_bytes())
}

pub fn chunks(ino: Ino) -> Key {
    of_inode(CHUNK, ino, &[])
}

pub fn xattr(ino: Ino, name: &[u8]) -> Key {
    of_inode(XATTR, ino, name)
}

pub fn xattrs(ino: Ino) -> Key {
    xattr(ino, &[])
}

pub fn locks(ino: Ino) -> Key {
    of_inode(LOCKS, ino, &[])
}

/// Under the key of the file's locks, so that one scan, or a sweep, finds both.
pub fn waiter(ino: Ino, mount: MountId, number: u64) -> Key {
    of_inode(LOCKS, ino, &[mount.to_be_bytes(), number.to_be_bytes()].concat())
}

/// Present while an inode has space to give back, so that a sweep finds it if its mount dies.
pub fn mark(ino: Ino) -> Key {
    of_inode(MARK, ino, &[])
}

/// Named after the first blob of the list, since a blob is dropped only once.
pub fn garbage(first: &Blob) -> Key {
    of_inode(GARBAGE, first.ino, &[first.writer.to_be_bytes(), first.serial.to_be_bytes()].concat())
}

pub fn garbage_of(ino: Ino) -> Key {
    of_inode(GARBAGE, ino, &[])
}

/// Where a garbage record goes if a snapshot has some of its blobs. A held one stays where it is.
pub fn held(garbage: &Key) -> Key {
    Key::new(garbage.bucket(), [&[HELD], garbage.bytes().get(1..).unwrap_or_default()].concat())
}

pub fn held_of(ino: Ino) -> Key {
    of_inode(HELD, ino, &[])
}

/// Present once no inode in the bucket may take blobs from that writer any more.
pub fn fence(bucket: Bucket, writer: MountId) -> Key {
    key(bucket, FENCE, writer, &[])
}

/// The counters of bytes and of files that a bucket has of a project. In [`TOTALS_BUCKET`] they are
/// its totals; elsewhere, what is yet to be moved there.
pub fn usage(bucket: Bucket, project: Ino) -> [Key; 2] {
    let kind = if bucket == TOTALS_BUCKET { TOTAL_USAGE } else { PENDING_USAGE };
    [b"b", b"f"].map(|unit| key(bucket, kind, project.0, unit))
}

/// What precedes one project's totals, or those of all.
pub fn total_usage(project: Option<Ino>) -> Key {
    Key::new(TOTALS_BUCKET, usage_prefix(TOTAL_USAGE, project))
}

/// The same for what is pending, in any bucket.
pub fn pending_usage(project: Option<Ino>) -> Vec<u8> {
    usage_prefix(PENDING_USAGE, project)
}

fn usage_prefix(kind: u8, project: Option<Ino>) -> Vec<u8> {
    [kind].into_iter().chain(project.into_iter().flat_map(|it| it.0.to_be_bytes())).collect()
}

pub fn superblock() -> Key {
    Key::new(Bucket::new(SUPERBLOCK_BUCKET), &b"S"[..])
}

/// Rewritten by every move of a directory to another parent.
pub fn moves() -> Key {
    Key::new(Bucket::new(MOVES_BUCKET), &b"M"[..])
}

/// The counter that mount ids and ranges of inode numbers come from.
pub fn reservations() -> Key {
    Key::new(Bucket::new(REGISTRY_BUCKET), &b"R"[..])
}

pub fn mount(id: MountId) -> Key {
    key(Bucket::new(REGISTRY_BUCKET), MOUNT, id, &[])
}

pub fn mounts() -> Key {
    Key::new(Bucket::new(REGISTRY_BUCKET), &[MOUNT][..])
}

pub fn open_set(id: MountId) -> Key {
    key(Bucket::new(REGISTRY_BUCKET), OPEN_SET, id, &[])
}

pub fn note(id: MountId) -> Key {
    key(Bucket::new(REGISTRY_BUCKET), NOTE, id, &[])
}

pub fn notes() -> Key {
    Key::new(Bucket::new(REGISTRY_BUCKET), &[NOTE][..])
}

/// Rewritten for as long as a backup or a restore runs.
pub fn claim(id: u64) -> Key {
    key(Bucket::new(BACKUPS_BUCKET), CLAIM, id, &[])
}

pub fn claims() -> Key {
    Key::new(Bucket::new(BACKUPS_BUCKET), &[CLAIM][..])
}

/// Present if the next backup may build on the one that was made under this claim.
pub fn receipt(claim: u64) -> Key {
    key(Bucket::new(BACKUPS_BUCKET), RECEIPT, claim, &[])
}

pub fn receipts() -> Key {
    Key::new(Bucket::new(BACKUPS_BUCKET), &[RECEIPT][..])
}

fn number_at(key: &Key, offset: usize) -> Result<u64> {
    let number = key.bytes().get(offset..).and_then(<[u8]>::first_chunk);
    number.map(|bytes| u64::from_be_bytes(*bytes)).ok_or(Error::Corrupt("a short key".into()))
}

pub fn ino_of(key: &Key) -> Result<Ino> {
    number_at(key, 1).map(Ino)
}

pub fn mount_of(key: &Key) -> Result<MountId> {
    number_at(key, 1)
}

pub fn claim_of(key: &Key) -> Result<u64> {
    number_at(key, 1)
}

pub fn chunk_index_of(key: &Key) -> Result<u64> {
    number_at(key, HEAD_BYTES)
}

/// The name in the key of an entry or an extended attribute.
pub fn name_of(key: &Key) -> Bytes {
    key.bytes().slice(HEAD_BYTES.min(key.bytes().len())..)
}
