//! A mount's state, and its life from `mount` to `shutdown`.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bizur::{Client, Transaction};
use futures_util::FutureExt;
use futures_util::future::{self, Either, Shared};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use crate::blobs::Blobs;
use crate::contents::{BlobCache, WriteBack};
use crate::guesses::Guesses;
use crate::layout::{Inode, Value, keys};
use crate::open_files::OpenFiles;
use crate::reclaim::ReclaimBacklog;
use crate::records;
use crate::registry::Registration;
use crate::{Ino, Kind, Options, Result, StatFs, Timestamp, Tuning};

/// About what an empty file's entry and inode take on a node's disk.
const INODE_BYTES: u64 = 256;

/// Compactions that may hold a chunk in memory at once.
const COMPACTIONS: usize = 16;

/// One mount of the shared filesystem. Clones are cheap and share everything.
///
/// Any future may be dropped; its change may then still happen. Dropping the last clone without
/// [`shutdown`](Self::shutdown) is, to the other mounts, a crash.
#[derive(Clone)]
pub struct Filesystem {
    pub(crate) mount: Arc<Mount>,
    /// Background tasks end when this is dropped. They hold only `mount`.
    running: Arc<Mutex<Option<oneshot::Sender<()>>>>,
}

/// What a mount's operations and its background tasks share.
pub(crate) struct Mount {
    pub client: Client,
    pub tuning: Tuning,
    pub chunk_bytes: u64,
    pub blobs: Blobs,
    pub blob_cache: BlobCache,
    pub compactions: Semaphore,
    pub write_back: WriteBack,
    pub files: OpenFiles,
    pub guesses: Guesses,
    pub registration: Registration,
    pub backlog: ReclaimBacklog,
    stopped: Shared<oneshot::Receiver<()>>,
}

impl Filesystem {
    /// Registers a new mount, and makes the filesystem if the cluster has none.
    ///
    /// The client must use [`KEYSPACE`](crate::KEYSPACE).
    pub async fn mount(client: Client, options: Options) -> Result<Self> {
        let Options { tuning, .. } = options;
        let superblock = records::ensure_superblock(&client, tuning.chunk_bytes).await?;
        if records::read::<Inode>(&client, &keys::inode(Ino::ROOT)).await?.is_none() {
            let root = Inode::new(Kind::Directory, options.root, Ino::ROOT, records::now(&client));
            let key = keys::inode(Ino::ROOT);
            let create = Transaction::new().require_absent(key.clone()).put(key, root.encode());
            records::try_commit(&client, create).await?;
        }
        let (running, stopped) = oneshot::channel();
        let mount = Arc::new(Mount {
            tuning,
            chunk_bytes: superblock.chunk_bytes.into(),
            blobs: Blobs::new(client.clone(), options.stores),
            blob_cache: BlobCache::new(tuning.read_cache_bytes, superblock.chunk_bytes as usize),
            compactions: Semaphore::new(COMPACTIONS),
            write_back: WriteBack::new(tuning.write_buffer_bytes),
            files: OpenFiles::default(),
            guesses: Guesses::default(),
            registration: Registration::new(options.host, options.mount_point),
            backlog: ReclaimBacklog::default(),
            stopped: stopped.shared(),
            client,
        });
        mount.watch_stores().await;
        mount.heartbeat().await?;
        mount.spawn(mount.clone().keep_beating());
        mount.spawn(mount.clone().keep_writing_back());
        mount.start_reclaiming();
        Ok(Self { mount, running: Arc::new(Mutex::new(Some(running))) })
    }

    /// Closes every handle and commits the buffered writes. If there are none, it needs no cluster.
    pub async fn close_files(&self) -> Result<()> {
        let mount = &self.mount;
        let files = mount.files.close_all();
        let flushed = future::join_all(files.iter().map(|file| mount.flush_file(file))).await;
        if files.iter().any(|file| file.state.lock().lock_holder().is_some()) {
            mount.request_sweep();
        }
        flushed.into_iter().collect()
    }

    /// Closes the files, reclaims what it quickly can and leaves the registry. What remains, locks
    /// included, passes to the other mounts, or to the next one.
    ///
    /// This waits for the cluster as long as any other call does.
    pub async fn shutdown(&self) -> Result<()> {
        let closed = self.close_files().await;
        let tidy = self.mount.finish_reclaiming().await;
        let left = self.mount.leave(tidy).await;
        self.running.lock().take();
        closed.and(left)
    }

    /// The client that this mount uses.
    pub fn client(&self) -> &Client {
        &self.mount.client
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

impl Mount {
    /// The time for an inode.
    pub fn timestamp(&self) -> Timestamp {
        records::now(&self.client)
    }

    /// The time for measuring intervals.
    pub fn uptime(&self) -> Duration {
        self.client.runtime().now()
    }

    pub async fn sleep(&self, duration: Duration) {
        self.client.runtime().sleep(duration).await;
    }

    /// Runs a task until it ends or the mount does.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let stopped = self.stopped.clone();
        self.client.runtime().spawn(Box::pin(async move {
            unless(stopped, task).await;
        }));
    }
}

/// The output of `work`, or `None` if `interruption` comes first.
pub(crate) async fn unless<T>(
    interruption: impl Future,
    work: impl Future<Output = T>,
) -> Option<T> {
    match future::select(pin!(interruption), pin!(work)).await {
        Either::Left(_) => None,
        Either::Right((output, _)) => Some(output),
    }
}
