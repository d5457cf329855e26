//! POSIX filesystem rules as conditional operations on [`bizur`].
//!
//! A [`Filesystem`] is one mount's view of the shared tree. Every operation reads the records that
//! it needs and then commits one transaction which requires them unchanged, so a mount may die at
//! any instant and leave nothing half done. Permissions are the caller's business.
//!
//! All time, randomness and tasks come from the client's [`bizur::Runtime`].

// The layers, from the top. Each owns its state, and uses only those that stand below it.
//
//   filesystem, fsck, admin      the public face of a mount, and what needs no mount
//   backup                       copies of snapshots outside the cluster, and restoring them
//   view                         files that are only read, as those of a snapshot are
//   reclaim                      works off the backlog, and sweeps after dead mounts
//   namespace, locks             names; advisory locks
//   attributes                   what `stat` shows, and extended attributes
//   contents                     reads, write buffers, and the commit of chunks
//   registry, guesses            this mount among the others; inodes as they were last seen
//   quotas                       what each quota has left, and the counters that say so
//   open_files                   what is held in memory for each open inode and handle
//   uploads, blobs, options      blobs on their way to a commit; blobs wherever they are; settings
//   backlog, stores              space that is yet to be given back; object stores
//   records, retry, tasks        typed reads and commits; trying again; background tasks
//   quota_account                what a mount believes that a quota has left
//   layout                       keys and values
//   model, error, timers         the words of all of them

#![warn(missing_docs)]

mod admin;
mod attributes;
mod backlog;
mod backup;
mod blobs;
mod contents;
mod error;
mod filesystem;
mod fsck;
mod guesses;
mod layout;
mod locks;
mod model;
mod namespace;
mod open_files;
mod options;
mod quota_account;
mod quotas;
mod reclaim;
mod records;
mod registry;
mod retry;
mod stores;
mod tasks;
#[cfg(test)]
mod tests;
mod timers;
mod uploads;
mod view;

pub use admin::{
    ContentsLocation, LockReport, MountInfo, MountReport, QuotaReport, contents_location,
    create_snapshot, delete_volume, evict, find_directory, forget_store, lock_reports,
    mount_reports, mounts, prepare_volume, quota_of, quotas, release_held_blobs, remove_quota,
    schedule_snapshots, set_contents_location, set_quota, snapshot_bytes,
};
pub use backup::{
    BackupEvent, BackupInfo, BackupOptions, BackupReport, BackupTarget, RestoreOptions, back_up,
    check_backup, list_backups, restore,
};
pub use error::{Error, Result};
pub use filesystem::Filesystem;
pub use fsck::{FsckOptions, Problem, ProblemKind, Progress, Report, fsck, fsck_live, mend_tree};
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use layout::fuzzing::fuzz_values;
pub use model::{
    Allocate, Attr, DirEntry, Handle, Ino, Kind, Listing, Lock, LockKind, NewInode, Quota,
    RenameMode, Seek, SetAttr, SetTime, Stamp, Stat, StatFs, Timestamp, Workload, WriteMode,
    XattrMode,
};
pub use options::{Options, Tuning};
pub use stores::{BlobStore, StoreProvider};
pub use view::{ReadOnlyFile, ReadOnlyView, ViewListing};

/// The key space of the default volume. A client with a [`bizur::Grant`] is in that of its own.
pub const KEYSPACE: u8 = 1;

/// What the filesystem refuses to exceed.
pub mod limits {
    /// The longest name in a directory.
    pub const NAME_BYTES: usize = 255;
    /// The longest target of a symbolic link.
    pub const SYMLINK_BYTES: usize = 4095;
    /// The longest name of an extended attribute.
    pub const XATTR_NAME_BYTES: usize = 255;
    /// The largest value of an extended attribute.
    pub const XATTR_VALUE_BYTES: usize = 64 << 10;
    /// All attribute names of one inode, each with its terminator.
    pub const XATTR_LIST_BYTES: usize = 64 << 10;
    /// Locked ranges of one file, over all mounts.
    pub const LOCKS_PER_FILE: usize = 4096;
    /// The largest single append.
    pub const WRITE_BYTES: usize = 4 << 20;
    /// Names of one file.
    pub const LINKS: u32 = 65_000;
    /// The size of one file.
    pub const FILE_BYTES: u64 = i64::MAX as u64;
}
