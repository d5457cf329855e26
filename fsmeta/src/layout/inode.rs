//! The inode record, and the directory entry that points at one.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{FORMAT, Value, decode_as, encode_as};
use crate::{Attr, Error, Ino, Kind, NewInode, Quota, Result, SetAttr, SetTime, Timestamp, limits};

const PERMISSION_BITS: u16 = 0o7777;
const SET_UID: u16 = libc::S_ISUID as u16;
const SET_GID: u16 = libc::S_ISGID as u16;
const GROUP_EXECUTE: u16 = libc::S_IXGRP as u16;
const DIRECTORY_SIZE: u64 = 4096;
/// Has an [`InodeExtension`] after the fields.
const EXTENDED_FORMAT: u8 = 2;

/// Every change to an inode's names, contents or extended attributes rewrites this record, so its
/// version stands for all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// Entries that name it: at most one for a directory. Zero makes it an orphan.
    pub links: u32,
    /// A device's number. For any other inode, its birth in seconds since 1970, or 0 if that is not
    /// known: version 0.1.0 keeps this field as it is, and would refuse one more.
    pub rdev: u32,
    pub size: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub parent: Option<Ino>,
    /// Bytes that its extents cover.
    pub data_bytes: u64,
    /// Blobs that its extents refer to.
    pub blobs: u64,
    /// The length of the list of its extended attributes' names, without those of ACLs.
    pub xattr_list_bytes: u32,
    /// A temporary file that has never had a name, and so may be given one.
    pub linkable: bool,
    /// Chunks beyond `size` remain from a truncation. They go before the contents change again.
    pub trimming: bool,
    #[serde(skip)]
    pub extension: InodeExtension,
}

/// In the inode of a directory that has a quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuotaMark {
    pub limits: Quota,
    /// False while what is beneath it is still being put into its project, or taken out.
    pub is_complete: bool,
}

/// What version 0.1.0 would neither enforce nor count. It cannot read an inode that has any of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InodeExtension {
    /// Whether it has one, by [`AclKind`](super::AclKind). Those are stored as extended attributes.
    pub acls: [bool; 2],
    /// The directory whose quota it counts against. That directory names itself, and does not count.
    pub project: Option<Ino>,
    pub quota: Option<QuotaMark>,
}

impl Value for Inode {
    const NAME: &'static str = "inode";

    fn is_valid(&self) -> bool {
        self.size <= limits::FILE_BYTES
            && self.mode <= PERMISSION_BITS
            && self.parent.is_some() == (self.kind == Kind::Directory)
            && [self.atime, self.mtime, self.ctime].into_iter().all(Timestamp::is_valid)
    }

    fn encode(&self) -> Bytes {
        match self.extension == InodeExtension::default() {
            true => encode_as(FORMAT, self),
            false => encode_as(EXTENDED_FORMAT, &(self, self.extension)),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        if bytes.first() == Some(&FORMAT) {
            return decode_as(Self::NAME, FORMAT, bytes, Self::is_valid);
        }
        let is_valid = |(inode, extension): &(Self, InodeExtension)| {
            inode.is_valid() && *extension != InodeExtension::default()
        };
        let (inode, extension) = decode_as(Self::NAME, EXTENDED_FORMAT, bytes, is_valid)?;
        Ok(Self { extension, ..inode })
    }
}

impl Inode {
    pub fn new(kind: Kind, new: NewInode, parent: Ino, now: Timestamp) -> Self {
        Self {
            kind,
            mode: new.mode & PERMISSION_BITS,
            uid: new.uid,
            gid: new.gid,
            links: 1,
            rdev: 0,
            size: 0,
            atime: now,
            mtime: now,
            ctime: now,
            parent: (kind == Kind::Directory).then_some(parent),
            data_bytes: 0,
            blobs: 0,
            xattr_list_bytes: 0,
            linkable: false,
            trimming: false,
            extension: InodeExtension::default(),
        }
    }

    /// The root of a filesystem that nobody has mounted yet. Its first mount gives it an owner.
    pub fn unclaimed_root() -> Self {
        let nobodys = NewInode { mode: 0o755, uid: 0, gid: 0 };
        Self::new(Kind::Directory, nobodys, Ino::ROOT, Timestamp::EPOCH)
    }

    /// Notes that it was made at its change time, unless it is a device.
    pub fn born(self) -> Self {
        let seconds = u32::try_from(self.ctime.seconds).unwrap_or(0);
        Self { rdev: if self.is_device() { self.rdev } else { seconds }, ..self }
    }

    pub fn birth(&self) -> Option<Timestamp> {
        (self.rdev > 0 && !self.is_device())
            .then(|| Timestamp { seconds: self.rdev.into(), nanos: 0 })
    }

    fn is_device(&self) -> bool {
        matches!(self.kind, Kind::CharDevice | Kind::BlockDevice)
    }

    pub fn project(&self) -> Option<Ino> {
        self.extension.project
    }

    pub fn in_project(mut self, project: Option<Ino>) -> Self {
        self.extension.project = project;
        self
    }

    pub fn has_xattrs(&self) -> bool {
        self.xattr_list_bytes > 0 || self.extension.acls.contains(&true)
    }

    /// A directory passes on its project. A set-group-id one also passes on its group, and to
    /// subdirectories the bit too.
    pub fn inheriting_from(mut self, parent: &Inode) -> Self {
        self.extension.project = parent.project();
        if parent.mode & SET_GID != 0 {
            self.gid = parent.gid;
            if self.kind == Kind::Directory {
                self.mode |= SET_GID;
            }
        }
        self
    }

    pub fn changed_at(&self, now: Timestamp) -> Self {
        Self { ctime: self.ctime.advanced_to(now), ..*self }
    }

    pub fn needs_mark(&self) -> bool {
        self.links == 0 || self.trimming
    }

    /// The mode after a write or a change of owner has cleared the set-id bits.
    pub fn mode_without_set_id(&self) -> u16 {
        self.mode_after_change_by(|_| true)
    }

    /// Without group execute, set-group-id survives the changes of the group's members.
    pub fn mode_after_change_by(&self, is_member: impl Fn(u32) -> bool) -> u16 {
        match (self.kind, self.mode & (SET_GID | GROUP_EXECUTE)) {
            (Kind::Directory, _) => self.mode,
            (_, SET_GID) if is_member(self.gid) => self.mode & !SET_UID,
            _ => self.mode & !(SET_UID | SET_GID),
        }
    }

    /// Applies everything but the size, which takes a change of contents.
    pub fn set(&mut self, change: &SetAttr, now: Timestamp) {
        let resolve = |time| match time {
            SetTime::Now => now,
            SetTime::At(time) => time,
        };
        self.mode = change.mode.map_or(self.mode, |mode| mode & PERMISSION_BITS);
        if change.clear_set_id {
            self.mode = self.mode_without_set_id();
        }
        self.uid = change.uid.unwrap_or(self.uid);
        self.gid = change.gid.unwrap_or(self.gid);
        self.atime = change.atime.map_or(self.atime, resolve);
        self.mtime = change.mtime.map_or(self.mtime, resolve);
        *self = self.changed_at(now);
    }

    pub fn require_file(&self) -> Result<()> {
        match self.kind {
            Kind::File => Ok(()),
            Kind::Directory => Err(Error::IsADirectory),
            _ => Err(Error::Invalid),
        }
    }

    /// The attributes, for a directory as if it had never had an entry.
    pub fn attr(&self, ino: Ino) -> Attr {
        let directory = self.kind == Kind::Directory;
        Attr {
            ino,
            kind: self.kind,
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            nlink: if directory && self.links > 0 { 2 } else { self.links },
            rdev: if self.is_device() { self.rdev } else { 0 },
            size: if directory { DIRECTORY_SIZE } else { self.size },
            blocks: self.data_bytes.div_ceil(Attr::BLOCK_BYTES),
            atime: self.atime,
            mtime: self.mtime,
            ctime: self.ctime,
            parent: self.parent,
        }
    }
}

/// The value of a directory entry. The inode number comes first, in fixed width, so that the node
/// which answers a lookup can follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryTarget {
    pub ino: Ino,
    pub kind: Kind,
}

impl EntryTarget {
    pub fn encode(self) -> Bytes {
        [&self.ino.0.to_be_bytes()[..], &self.kind.encode()].concat().into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (ino, kind) = bytes.split_first_chunk().unwrap_or((&[0; 8], &[]));
        Ok(Self { ino: Ino(u64::from_be_bytes(*ino)), kind: Kind::decode(kind)? })
    }
}
