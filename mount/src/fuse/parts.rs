//! Builds the parts that serve a mount's requests, and gives each those beneath it that it needs.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use fsmeta::{Filesystem, Handle, Ino};
use fuser::INodeNo;
use futures_util::future::join;

use super::attribute_cache::AttributeCache;
use super::creation::FileCreator;
use super::dentries::Dentries;
use super::directories::Directories;
use super::failures::FailureLog;
use super::file_changes::FileChanges;
use super::files::FileAccess;
use super::getattr::AttributeReads;
use super::inodes::HeldInodes;
use super::kernel::Notifications;
use super::kernel_files::KernelFiles;
use super::lending::Lender;
use super::listing::Listings;
use super::locks::KernelLocks;
use super::lookups::Lookups;
use super::metrics::Metrics;
use super::name_cache::{NameCache, NameGates};
use super::name_changes::NameChanges;
use super::options::MountOptions;
use super::origin::MountOrigin;
use super::pages::PageCache;
use super::rename_guard::RenameGuard;
use super::shared_memory::SharedMemory;
use super::snapshots::{SnapshotTree, is_in_snapshots};
use super::xattrs::Xattrs;

/// What a request can be sent to. No part sees this whole.
pub struct MountParts {
    /// For the requests to which the kernel's caches add nothing.
    pub filesystem: Filesystem,
    pub lookups: Lookups,
    pub attributes: AttributeReads,
    pub names: Arc<NameChanges>,
    pub dentries: Arc<Dentries>,
    pub directories: Arc<Directories>,
    pub listings: Arc<Listings>,
    pub creator: FileCreator,
    pub files: Arc<FileAccess>,
    pub changes: Arc<FileChanges>,
    pub xattrs: Xattrs,
    pub locks: KernelLocks,
    pub snapshots: SnapshotTree,
    pub lender: Arc<Lender>,
    pub kernel: Notifications,
    pub metrics: Metrics,
    pub failure_log: Arc<FailureLog>,
}

impl MountParts {
    // At one argument per line, it would be hard to see which part is given which.
    #[rustfmt::skip]
    pub fn new(
        filesystem: Filesystem, mount_point: &Path, origin: MountOrigin, options: &MountOptions,
        metrics: Metrics,
    ) -> Self {
        let (fs, timeouts) = (|| filesystem.clone(), options.timeouts());
        let kernel = Notifications::new(origin.ino);
        let inodes = Arc::<HeldInodes>::default();
        let directories = Arc::new(Directories::new(origin.ino));
        let open_files = Arc::<KernelFiles>::default();
        let rename_guard = Arc::<RenameGuard>::default();

        let lender = Arc::new(lender(&filesystem, options, &kernel, &directories, &inodes));
        let failure_log = failure_log(&filesystem, mount_point);
        let listings = Arc::new(Listings::new(fs()));
        let pages = Arc::new(PageCache::new(fs(), kernel.clone(), inodes.clone()));
        let shared_memory = Arc::new(SharedMemory::new(fs(), failure_log.clone()));
        let dentries = Arc::new(Dentries::new(
            timeouts, kernel.clone(), inodes.clone(), directories.clone(), shared_memory.clone(),
            failure_log.clone(),
        ));

        let lookups = Lookups::new(
            fs(), lender.clone(), dentries.clone(), directories.clone(), inodes.clone(),
            listings.clone(), rename_guard.clone(),
        );
        let attributes =
            AttributeReads::new(fs(), lender.clone(), directories.clone(), open_files.clone());
        let names = Arc::new(NameChanges::new(
            fs(), lender.clone(), dentries.clone(), directories.clone(), listings.clone(),
            rename_guard,
        ));
        let locks =
            KernelLocks::new(fs(), open_files.clone(), pages.clone(), shared_memory.clone());
        let changes = Arc::new(FileChanges::new(
            fs(), kernel.clone(), timeouts, options.buffers_appends(), open_files.clone(),
            pages.clone(), shared_memory,
        ));
        let files = Arc::new(FileAccess::new(
            fs(), kernel.clone(), open_files.clone(), inodes, pages, changes.clone(),
            listings.clone(),
        ));
        let creator =
            FileCreator::new(fs(), names.clone(), dentries.clone(), open_files, files.clone());
        let snapshots = SnapshotTree::new(fs(), origin.ino, failure_log.clone());
        let xattrs =
            Xattrs { filesystem: fs(), lender: lender.clone(), kernel: kernel.clone(), origin };
        Self {
            filesystem, lookups, attributes, names, dentries, directories, listings, creator, files,
            changes, xattrs, locks, snapshots, lender, kernel, metrics, failure_log,
        }
    }

    pub fn ino(&self, node: INodeNo) -> Ino {
        self.directories.ino(node.0)
    }

    /// Takes back a node from a reply that the kernel never received.
    pub fn discard_node(&self, node: u64) {
        match is_in_snapshots(node) {
            true => self.snapshots.forget(node, 1),
            false => self.dentries.forget(node, 1),
        }
    }

    /// Likewise, a handle.
    pub async fn discard_handle(&self, handle: Handle) {
        match is_in_snapshots(handle.0) {
            true => self.snapshots.release(handle),
            false => self.files.discard(handle).await,
        }
    }

    /// Never ends.
    pub async fn do_chores(&self) {
        join(self.lender.sweep_forever(), self.metrics.workload.keep_showing(&self.filesystem))
            .await;
    }
}

/// It hears of each recall of a lease.
fn lender(
    filesystem: &Filesystem,
    options: &MountOptions,
    kernel: &Notifications,
    directories: &Arc<Directories>,
    inodes: &Arc<HeldInodes>,
) -> Lender {
    let names = Arc::<NameCache>::default();
    let attributes = Arc::new(AttributeCache::new({
        let (kernel, names) = (kernel.clone(), names.clone());
        move |ino, found_in| {
            if !kernel.invalidate_attributes(ino)
                && let Some(parent) = found_in
                && names.note_missed(parent, ino, Instant::now())
            {
                kernel.invalidate_attributes(Ino(parent));
            }
        }
    }));
    filesystem.client().on_recall({
        let attributes = attributes.clone();
        move |buckets| attributes.recall(buckets, Instant::now())
    });
    let gates = Arc::new(NameGates::new(
        filesystem.clone(),
        kernel.clone(),
        names.clone(),
        directories.clone(),
        inodes.clone(),
    ));
    let (client, timeouts) = (filesystem.client().clone(), options.timeouts());
    Lender::new(
        client,
        timeouts,
        options.lends_names(),
        attributes,
        names,
        gates,
        directories.clone(),
    )
}

/// It hears of each loss of buffered writes.
fn failure_log(filesystem: &Filesystem, mount_point: &Path) -> Arc<FailureLog> {
    let failure_log = Arc::new(FailureLog::new(mount_point.into(), filesystem.client().clone()));
    filesystem.on_loss({
        let failure_log = failure_log.clone();
        move |ino, error| failure_log.note_loss(ino, error)
    });
    failure_log
}
