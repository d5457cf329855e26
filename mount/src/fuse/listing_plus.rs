//! Listings that also lend their names, which saves a lookup of each.

use std::time::Duration;

use fsmeta::{Attr, DirEntry, Handle, Kind, Result};
use fuser::{Errno, ReplyDirectoryPlus};

use super::dentries::Dentry;
use super::directories::Directories;
use super::kernel::Notifications;
use super::listing::Listings;
use super::lookups::Lookups;
use super::notices;
use super::parts::MountParts;
use super::reply::{KernelReply, PREFERRED_IO_BYTES};
use super::requested_name::RequestedName;
use super::snapshots::SnapshotTree;

/// `fuse_entry_out`.
const ENTRY_BYTES: usize = 128;
/// That and `fuse_dirent`, which the name follows.
const FIXED_BYTES: usize = ENTRY_BYTES + 24;
/// A plain `ls` of a huge directory should not fill the kernel's cache.
const LENT_ENTRIES: u64 = 1024;

pub struct ListedName {
    name: DirEntry,
    /// The offset of its successor.
    next: u64,
    loan: Option<Dentry>,
}

/// As many entries as fit into `room` bytes.
pub async fn list_and_lend(
    listings: &Listings,
    lookups: &Lookups,
    directories: &Directories,
    (node, handle): (u64, Handle),
    offset: u64,
    mut room: usize,
) -> Result<Vec<ListedName>> {
    let entries = listings.list(handle, offset, room / FIXED_BYTES).await?;
    let (parent, mut is_lending) = (directories.ino(node), true);
    let mut listed = Vec::with_capacity(entries.len());
    for (entry, next) in entries {
        let Some(left) = room.checked_sub(encoded_bytes(&entry)) else { break };
        room = left;
        // The listing has brought along only the inodes in its own bucket.
        let is_at_hand = entry.kind != Kind::Directory && entry.ino.bucket() == parent.bucket();
        let mut loan = None;
        if is_lending && is_at_hand && next <= LENT_ENTRIES {
            let name = RequestedName::new(parent, node, &entry.name);
            loan = lookups.lend_if_cached(&name, entry.ino);
            is_lending = loan.is_some();
        }
        listed.push(ListedName { name: entry, next, loan });
    }
    Ok(listed)
}

/// The same in `/.snapshots`, where the kernel may keep the names for good.
pub async fn list_snapshot(
    snapshots: &SnapshotTree,
    (node, handle): (u64, Handle),
    offset: u64,
    mut room: usize,
) -> Result<Vec<ListedName>> {
    let entries = snapshots.list(handle, offset, room / FIXED_BYTES).await?;
    let listed = entries.into_iter().map_while(|((name, attr), next)| {
        room = room.checked_sub(encoded_bytes(&name))?;
        let attr = attr.filter(|_| next <= LENT_ENTRIES);
        let loan = attr.and_then(|attr| snapshots.lookup_listed(node, &name, attr));
        Some(ListedName { name, next, loan })
    });
    Ok(listed.collect())
}

fn encoded_bytes(entry: &DirEntry) -> usize {
    (FIXED_BYTES + entry.name.len()).next_multiple_of(8)
}

/// `fuser` can list no name without its inode, and has one timeout for both.
pub struct ListingReply {
    pub reply: ReplyDirectoryPlus,
    pub request: u64,
    pub kernel: Notifications,
}

impl KernelReply for ListingReply {
    type Value = Vec<ListedName>;

    fn send(self, listed: Vec<ListedName>) {
        let Some(device) = self.kernel.device() else { return self.fail(Errno::EIO) };
        let mut body = Vec::with_capacity(listed.iter().map(|it| encoded_bytes(&it.name)).sum());
        listed.iter().for_each(|listed| listed.encode(&mut body));
        if notices::reply(device, self.request, Ok(&body)).is_ok() {
            // Or it would reply too. Being empty, it owns no memory.
            std::mem::forget(self.reply);
        }
    }

    fn fail(self, errno: Errno) {
        self.reply.error(errno);
    }

    async fn undo(listed: Vec<ListedName>, mount: &MountParts) {
        let lent = listed.iter().filter_map(|listed| listed.loan.as_ref());
        lent.for_each(|entry| mount.discard_node(entry.attributes.attr.ino.0));
    }
}

impl ListedName {
    fn encode(&self, body: &mut Vec<u8>) {
        let end = body.len() + encoded_bytes(&self.name);
        match &self.loan {
            Some(entry) => encode_entry(entry, body),
            None => body.extend([0; ENTRY_BYTES]),
        }
        let DirEntry { name, ino, kind } = &self.name;
        put(body, &[ino.0, self.next], &[name.len() as u32, type_bits(*kind) >> 12]);
        body.extend_from_slice(name);
        body.resize(end, 0);
    }
}

fn encode_entry(Dentry { attributes, timeout }: &Dentry, body: &mut Vec<u8>) {
    let Attr { ino, kind, mode, uid, gid, nlink, rdev, size, blocks, .. } = attributes.attr;
    let (timeouts, generation, flags) = ([timeout, &attributes.timeout], 0, 0);
    let times = [attributes.attr.atime, attributes.attr.mtime, attributes.attr.ctime];
    put(body, &[ino.0, generation], &[]);
    put(body, &timeouts.map(Duration::as_secs), &timeouts.map(Duration::subsec_nanos));
    put(body, &[ino.0, size, blocks], &[]);
    put(body, &times.map(|time| time.seconds.cast_unsigned()), &times.map(|time| time.nanos));
    let mode = type_bits(kind) | u32::from(mode);
    put(body, &[], &[mode, nlink, uid, gid, rdev, PREFERRED_IO_BYTES, flags]);
}

fn put(body: &mut Vec<u8>, long: &[u64], short: &[u32]) {
    body.extend(long.iter().flat_map(|field| field.to_ne_bytes()));
    body.extend(short.iter().flat_map(|field| field.to_ne_bytes()));
}

fn type_bits(kind: Kind) -> u32 {
    match kind {
        Kind::File => libc::S_IFREG,
        Kind::Directory => libc::S_IFDIR,
        Kind::Symlink => libc::S_IFLNK,
        Kind::Fifo => libc::S_IFIFO,
        Kind::Socket => libc::S_IFSOCK,
        Kind::CharDevice => libc::S_IFCHR,
        Kind::BlockDevice => libc::S_IFBLK,
    }
}
