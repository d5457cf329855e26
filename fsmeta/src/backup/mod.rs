//! Copying a snapshot to a directory or an object store, and filling an empty filesystem from there.
//!
//! A backup is a manifest that lists *runs*. The first run has all records of one snapshot, and each
//! later one what had changed by a later snapshot. Backups share runs and blobs, and none refers to
//! another's manifest, so any may be deleted. `docs/backups.md` has the format.

// From the top:
//
//   take, restore                the two commands
//   copy, prune, destination     writing a run; deleting from a target; the filesystem being filled
//   check                        reading one backup
//   source, inventory, claims    reading a snapshot; what a target holds; who is at work
//   manifest, tables             the objects
//   target, names, jobs          where they are kept; what they are called; work side by side

mod check;
mod claims;
mod copy;
mod destination;
mod inventory;
mod jobs;
mod manifest;
mod names;
mod prune;
mod restore;
mod source;
mod tables;
mod take;
mod target;

pub use self::check::check_backup;
pub use self::claims::keep_clearing_up;
pub use self::manifest::{BackupInfo, list_backups};
pub use self::restore::{RestoreOptions, restore};
pub use self::take::{BackupOptions, BackupReport, back_up};
pub use self::target::{BackupEvent, BackupTarget};
