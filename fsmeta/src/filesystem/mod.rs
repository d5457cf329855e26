//! The public face of a mount. Each call is handed to the layer whose business it is.

mod attributes;
mod contents;
mod handles;
mod layers;
mod locks;
mod names;

use std::sync::Arc;

use bizur::{Client, SnapshotId, Transaction};
use futures_util::future;

use self::layers::Layers;
use crate::layout::{Inode, Value, keys};
use crate::records::Steps;
use crate::tasks::{TaskOwner, Tasks};
use crate::{
    Ino, Kind, NewInode, Options, ReadOnlyView, Result, StatFs, Timestamp, Workload, records,
};

/// About what an empty file's entry and inode take on a node's disk.
const INODE_BYTES: u64 = 256;

/// One mount of the shared filesystem. Clones are cheap and share everything.
///
/// Any future may be dropped; its change may then still happen. Dropping the last clone without
/// [`shutdown`](Self::shutdown) is, to the other mounts, a crash.
#[derive(Clone)]
pub struct Filesystem {
    pub(crate) layers: Arc<Layers>,
    /// Background tasks end with the last clone of this. They hold only the layers that they use.
    task_owner: Arc<TaskOwner>,
    umask: u16,
}

impl Filesystem {
    /// Registers a new mount, and makes the filesystem if the cluster has none.
    ///
    /// The client must use [`KEYSPACE`](crate::KEYSPACE), or have a grant. With a read-only one
    /// nothing is registered, so the mount can take no locks, and keeps no removed file alive.
    pub async fn mount(client: Client, options: Options) -> Result<Self> {
        let superblock = records::ensure_superblock(&client, options.tuning.chunk_bytes).await?;
        if !client.is_read_only() {
            claim_root(&client, options.root).await?;
        }
        let (tasks, task_owner) = Tasks::new(client.runtime().clone());
        let layers = Layers::start(client, tasks, superblock.chunk_bytes.into(), options).await?;
        Ok(Self { layers: Arc::new(layers), task_owner: Arc::new(task_owner), umask: 0 })
    }

    /// Closes every handle and commits the buffered writes. If there are none, it needs no cluster.
    pub async fn close_files(&self) -> Result<()> {
        let Layers { files, write_back, backlog, .. } = &*self.layers;
        let files = files.close_all();
        let flushed = future::join_all(files.iter().map(|file| write_back.flush_file(file))).await;
        if files.iter().any(|file| file.state.lock().lock_holder().is_some()) {
            backlog.request_sweep();
        }
        flushed.into_iter().collect()
    }

    /// Closes the files, reclaims what it quickly can and leaves the registry. What remains, locks
    /// included, passes to the other mounts, or to the next one.
    ///
    /// This waits for the cluster as long as any other call does.
    pub async fn shutdown(&self) -> Result<()> {
        let closed = self.close_files().await;
        let mut left = Ok(());
        if !self.client().is_read_only() {
            let tidy = self.layers.reclaimer.finish().await;
            let settled = self.layers.quotas.settle_all().await;
            left = self.layers.registration.leave(tidy && settled).await;
        }
        self.task_owner.stop_all();
        closed.and(left)
    }

    /// The client that this mount uses.
    pub fn client(&self) -> &Client {
        &self.layers.client
    }

    /// The files as a snapshot has them. This costs no request, and shares the mount's cache of
    /// blobs and its object stores.
    pub fn snapshot(&self, id: SnapshotId) -> ReadOnlyView {
        ReadOnlyView::new(self.client().at(id), &self.layers.stored)
    }

    /// Sets what [`mount_reports`](crate::mount_reports) shows, from the next heartbeat on.
    pub fn show_workload(&self, workload: Workload) {
        self.layers.registration.show_workload(workload);
    }

    /// The cluster's capacity.
    pub async fn statfs(&self) -> Result<StatFs> {
        let space = self.client().space().await?;
        Ok(StatFs {
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            total_inodes: space.total_bytes / INODE_BYTES,
            free_inodes: space.free_bytes / INODE_BYTES,
        })
    }

    /// The capacity as it is for an inode: that of its quota, where that sets a limit.
    pub async fn statfs_at(&self, ino: Ino) -> Result<StatFs> {
        let (mut room, inode) =
            future::try_join(self.statfs(), records::read_inode(self.client(), ino)).await?;
        if let Some(project) = inode.project()
            && let Some((limits, used)) = self.layers.quotas.standing(project).await?
        {
            let narrow = |total: &mut u64, free: &mut u64, limit: Option<u64>, used: i64| {
                let (Some(limit), used) = (limit, used.max(0).unsigned_abs()) else { return };
                *free = limit.saturating_sub(used).min(*free);
                *total = limit.min(used + *free);
            };
            narrow(&mut room.total_bytes, &mut room.free_bytes, limits.bytes, used.bytes);
            narrow(&mut room.total_inodes, &mut room.free_inodes, limits.files, used.files);
        }
        Ok(room)
    }
}

/// Makes the root, or takes over one that was only made for the sake of read-only mounts.
async fn claim_root(client: &Client, owner: NewInode) -> Result<()> {
    let (ino, key) = (Ino::ROOT, keys::inode(Ino::ROOT));
    let old = records::read::<Inode>(client, &key).await?;
    if old.is_none_or(|old| old.ctime == Timestamp::EPOCH) {
        let extension = old.map(|old| old.extension).unwrap_or_default();
        let new = Inode::new(Kind::Directory, owner, ino, records::now(client)).born();
        let claim = Transaction::new()
            .require_unchanged(key.clone(), old.map(|old| old.version))
            .put(key, Inode { extension, ..new }.encode());
        // Version 0.1.0 uses it as it is.
        let unused = old.map(|_| keys::entries_changed(ino)).into_iter();
        records::try_commit(client, unused.fold(claim, Transaction::require_absent)).await?;
    }
    Ok(())
}
