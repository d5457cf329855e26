//! What the objects in a target are called. A name that is not made here is never deleted.

use crate::layout::Blob;

pub const MANIFESTS: &str = "bizurfs-backups/manifests";

/// One backup. They sort by filesystem, and then from the oldest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BackupId {
    pub filesystem: u64,
    /// Counts the filesystem's backups in this target, so that no clock decides which is older.
    pub number: u64,
    /// That of the process which made it.
    pub claim: u64,
}

impl BackupId {
    pub fn manifest(self) -> String {
        format!("{MANIFESTS}/{:016x}-{}-{:016x}", self.filesystem, self.number, self.claim)
    }

    pub fn of_manifest(name: &str) -> Option<Self> {
        let mut parts = name.strip_prefix(MANIFESTS)?.strip_prefix('/')?.split('-');
        let (filesystem, number) = (hex(parts.next()?)?, parts.next()?.parse().ok()?);
        let id = Self { filesystem, number, claim: hex(parts.next()?)? };
        (id.manifest() == name).then_some(id)
    }

    /// What people call it.
    pub fn name(self) -> String {
        format!("{:08x}-{}", self.filesystem >> 32, self.number)
    }
}

/// A run has two tables with the same keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    /// With the records' values, for a restore.
    Records,
    /// With only their sizes and blobs, for the next backup and for pruning.
    Index,
}

impl Table {
    pub const BOTH: [Self; 2] = [Self::Records, Self::Index];

    fn word(self) -> &'static str {
        match self {
            Self::Records => "records",
            Self::Index => "index",
        }
    }
}

/// Anything but a manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackupObject {
    Page {
        run: u64,
        table: Table,
        number: u64,
    },
    Blob(Blob),
    /// Says that the holder of this claim is at work here, or has left work undone.
    Marker(u64),
}

impl BackupObject {
    pub fn name(self, filesystem: u64) -> String {
        let home = home(filesystem);
        match self {
            Self::Page { run, table, number } => {
                format!("{home}/pages/{run:016x}-{}-{number}", table.word())
            }
            Self::Blob(blob) => {
                format!("{home}/blobs/{:02x}/{}", blob.checksum >> 56, blob.object_name())
            }
            Self::Marker(claim) => format!("{}/{claim:016x}", markers(filesystem)),
        }
    }

    pub fn of_name(filesystem: u64, name: &str) -> Option<Self> {
        let (_, last) = name.rsplit_once('/')?;
        let object = match last.split('-').collect::<Vec<_>>()[..] {
            [claim] => Self::Marker(hex(claim)?),
            [run, table, number] => Self::Page {
                run: hex(run)?,
                table: Table::BOTH.into_iter().find(|known| known.word() == table)?,
                number: number.parse().ok()?,
            },
            _ => Self::Blob(Blob::from_object_name(Blob::CLUSTER, last)?),
        };
        (object.name(filesystem) == name).then_some(object)
    }
}

/// The directory of one filesystem's objects.
pub fn home(filesystem: u64) -> String {
    format!("bizurfs-backups/{filesystem:016x}")
}

pub fn markers(filesystem: u64) -> String {
    format!("{}/markers", home(filesystem))
}

/// The name that an unfinished put was meant to have.
pub fn meant_for(name: &str) -> Option<&str> {
    Some(name.strip_suffix(".partial")?.rsplit_once('.')?.0)
}

pub fn hex(digits: &str) -> Option<u64> {
    u64::from_str_radix(digits, 16).ok()
}
