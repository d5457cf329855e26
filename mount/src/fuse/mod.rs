//! The FUSE adapter: turns the kernel's requests into calls on [`fsmeta::Filesystem`].
//!
//! `fsmeta` holds the POSIX rules. What lives here is whatever exists only because a kernel sits
//! between it and the programs: the kernel's caches, its lock owners, directory offsets and
//! signals. A request enters in `router`, goes on to `adapter` unless it is about a snapshot, is run by
//! `dispatch` and leaves through `reply`.
//!
//! Between those it meets the parts that `parts` builds. None knows of a layer above its own:
//!
//! 1. The requests: `lookups`, `getattr`, `name_changes`, `creation`, `files`, `file_changes`,
//!    `xattrs` and `locks`; and `snapshots`, which keeps its own records.
//! 2. The rules that they share: `lending`, `dentries`, `listing`, `pages` and `shared_memory`.
//! 3. The records of what the kernel has: `attribute_cache`, `name_cache`, `directories`, `inodes`
//!    and `kernel_files`.
//! 4. The line to the kernel: `kernel`, `notifier` and `notices`.

mod adapter;
mod appends;
mod attribute_cache;
mod caller;
mod capabilities;
mod closing;
mod creation;
mod dentries;
mod directories;
mod dispatch;
mod failures;
mod file_changes;
mod files;
mod getattr;
mod inodes;
mod kernel;
mod kernel_files;
mod lending;
mod listing;
mod listing_plus;
mod locks;
mod lookups;
mod metrics;
mod name_cache;
mod name_changes;
mod notices;
mod notifier;
mod options;
mod origin;
mod pages;
mod parts;
mod paths;
mod polling;
mod procfs;
mod rename_guard;
mod reply;
mod requested_name;
mod router;
mod session;
mod shared_memory;
mod signals;
mod snapshots;
mod workload;
mod xattrs;

pub use metrics::Metrics;
pub use notifier::run_notifier;
pub use options::{MountOptions, Remount};
pub use origin::MountOrigin;
pub use session::{mount, require_device};
