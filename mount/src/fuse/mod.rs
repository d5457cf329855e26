//! The FUSE adapter: turns the kernel's requests into calls on [`fsmeta::Filesystem`].
//!
//! `fsmeta` holds the POSIX rules. What lives here is whatever exists only because a kernel sits
//! between it and the programs: the kernel's caches, its lock owners, directory offsets and
//! signals. A request enters in `adapter`, is run by `dispatch` and leaves through `reply`.

mod adapter;
mod appends;
mod attribute_cache;
mod caller;
mod capabilities;
mod changes;
mod closing;
mod directories;
mod dispatch;
mod failures;
mod files;
mod inodes;
mod kernel;
mod listing;
mod listing_plus;
mod locks;
mod lookups;
mod metrics;
mod name_cache;
mod names;
mod notices;
mod notifier;
mod options;
mod pages;
mod paths;
mod polling;
mod procfs;
mod rename_guard;
mod reply;
mod requested_name;
mod session;
mod shared_memory;
mod signals;
mod workload;

pub use metrics::Metrics;
pub use notifier::run_notifier;
pub use options::{MountOptions, Remount};
pub use session::{mount, require_device};

use std::sync::Arc;

/// What the requests of one mount share.
struct Mount {
    filesystem: fsmeta::Filesystem,
    timeouts: options::Timeouts,
    lends_names: bool,
    buffers_appends: bool,
    metrics: Metrics,
    failure_log: Arc<failures::FailureLog>,
    kernel: kernel::Notifications,
    attributes: Arc<attribute_cache::AttributeCache>,
    names: Arc<name_cache::NameCache>,
    inodes: inodes::HeldInodes,
    directories: directories::Directories,
    rename_guard: rename_guard::RenameGuard,
    files: files::OpenFiles,
    listings: listing::Listings,
    wal_indexes: shared_memory::WalIndexes,
}
