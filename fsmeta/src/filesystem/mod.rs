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
use crate::tasks::{TaskOwner, Tasks};
use crate::{Ino, Kind, Options, ReadOnlyView, Result, StatFs, Workload, records};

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
}

impl Filesystem {
    /// Registers a new mount, and makes the filesystem if the cluster has none.
    ///
    /// The client must use [`KEYSPACE`](crate::KEYSPACE).
    pub async fn mount(client: Client, options: Options) -> Result<Self> {
        let superblock = records::ensure_superblock(&client, options.tuning.chunk_bytes).await?;
        if records::read::<Inode>(&client, &keys::inode(Ino::ROOT)).await?.is_none() {
            let root = Inode::new(Kind::Directory, options.root, Ino::ROOT, records::now(&client));
            let key = keys::inode(Ino::ROOT);
            let create = Transaction::new().require_absent(key.clone()).put(key, root.encode());
            records::try_commit(&client, create).await?;
        }
        let (tasks, task_owner) = Tasks::new(client.runtime().clone());
        let layers = Layers::start(client, tasks, superblock.chunk_bytes.into(), options).await?;
        Ok(Self { layers: Arc::new(layers), task_owner: Arc::new(task_owner) })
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
        let tidy = self.layers.reclaimer.finish().await;
        let left = self.layers.registration.leave(tidy).await;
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
}
