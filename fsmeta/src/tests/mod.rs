//! Tests on an in-memory node in this process. Faults in the cluster are the simulator's job.

mod backups;
mod contents;
mod cost;
mod damage;
mod excerpts;
mod gathering;
mod locks;
mod losses;
mod namespace;
mod quotas;
mod reclaiming;
mod stores;
mod times;
mod views;
mod waiters;

use std::sync::Arc;
use std::time::Duration;

use bizur::{Client, ClientOptions, Secret, Server, ServerOptions};
use bytes::Bytes;

use crate::*;

const ROOT: Ino = Ino::ROOT;
const OWNER: NewInode = NewInode { mode: 0o644, uid: 1000, gid: 1000 };
const APPEND: WriteMode = WriteMode { append: true, sync: false, clear_set_id: false };
const CHUNK: usize = 256;
const PATIENCE: Duration = Duration::from_secs(120);

/// For a mount that never beats, reclaims or writes back by itself: to others it is frozen.
const NEVER: Duration = Duration::from_secs(24 * 3600);

fn tuning() -> Tuning {
    Tuning {
        chunk_bytes: CHUNK as u32,
        inline_bytes: 32,
        extents_per_chunk: 6,
        write_buffer_bytes: 64 << 10,
        read_cache_bytes: 8 << 10,
        write_delay: Duration::from_millis(50),
        heartbeat: Duration::from_millis(50),
        eviction: NEVER,
        orphan_grace: Duration::from_millis(100),
    }
}

fn frozen() -> Tuning {
    Tuning { heartbeat: NEVER, write_delay: NEVER, ..tuning() }
}

fn evicting() -> Tuning {
    Tuning { eviction: Duration::from_millis(500), ..tuning() }
}

struct Cluster {
    server: Server,
    secret: Secret,
    /// Without leases or a registration.
    admin: Client,
    store: Arc<stores::MemoryStore>,
}

impl Cluster {
    async fn start() -> Self {
        let secret = Secret::generate();
        let options = ServerOptions::new("127.0.0.1:0".parse().unwrap(), secret.clone());
        let server = Server::start(options).unwrap();
        let admin = connect(&server, &secret, 0).await;
        Self { server, secret, admin, store: Arc::default() }
    }

    fn stores(&self) -> Option<Arc<dyn StoreProvider>> {
        Some(Arc::new(self.store.clone()))
    }

    fn blobs(&self) -> blobs::Blobs {
        let stores = crate::stores::Stores::new(self.admin.clone(), self.stores());
        blobs::Blobs::new(self.admin.clone(), Arc::new(stores))
    }

    async fn mount(&self) -> Filesystem {
        self.mount_with(tuning()).await
    }

    async fn mount_with(&self, tuning: Tuning) -> Filesystem {
        self.mount_caching(tuning, 8 << 20).await
    }

    async fn mount_caching(&self, tuning: Tuning, cache_bytes: usize) -> Filesystem {
        let client = connect(&self.server, &self.secret, cache_bytes).await;
        let options = Options { tuning, stores: self.stores(), ..Options::default() };
        Filesystem::mount(client, options).await.unwrap()
    }

    async fn fsck(&self, repair: bool) -> Report {
        fsck(&self.admin, FsckOptions { repair, stores: self.stores() }, &|_| {}).await.unwrap()
    }

    async fn sound(&self) -> Report {
        let report = self.fsck(false).await;
        assert_eq!(report.problems, []);
        report
    }

    /// Waits until only `bytes` are held. The filesystem must be sound all the while.
    async fn shrinks_to(&self, bytes: usize) {
        eventually("space to come back", async || {
            let report = self.sound().await;
            (report.orphans, report.stored_bytes) == (0, bytes as u64)
        })
        .await;
    }
}

async fn connect(server: &Server, secret: &Secret, cache_bytes: usize) -> Client {
    let mut options = ClientOptions::default();
    (options.keyspace, options.cache_bytes) = (KEYSPACE, cache_bytes);
    Client::connect(&[server.address()], secret, options).await.unwrap()
}

async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(40)).await;
        }
    };
    tokio::time::timeout(PATIENCE, waiting).await.unwrap_or_else(|_| panic!("gave up on {what}"));
}

/// Bytes that are never zero and differ from chunk to chunk.
fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8 + 1).collect()
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T>, errno: i32) {
    let error = result.unwrap_err();
    assert_eq!(error.errno(), errno, "{error}");
}

impl Filesystem {
    async fn put(&self, handle: Handle, offset: usize, data: &[u8]) {
        let data = Bytes::copy_from_slice(data);
        self.write(handle, offset as u64, data, WriteMode::default()).await.unwrap();
    }

    async fn make_file(&self, parent: Ino, name: &str, contents: &[u8]) -> Ino {
        let (attr, handle) = self.create(parent, name.as_bytes(), OWNER).await.unwrap();
        self.put(handle, 0, contents).await;
        self.release(handle).await.unwrap();
        attr.ino
    }

    async fn make_directory(&self, parent: Ino, name: &str) -> Ino {
        self.mkdir(parent, name.as_bytes(), OWNER).await.unwrap().ino
    }

    async fn contents(&self, ino: Ino) -> Bytes {
        let handle = self.opened(ino).await;
        let contents = self.read(handle, 0, usize::MAX).await.unwrap();
        self.release(handle).await.unwrap();
        contents
    }

    async fn opened(&self, ino: Ino) -> Handle {
        self.open(ino).await.unwrap().1
    }

    async fn attr(&self, ino: Ino) -> Attr {
        self.getattr(ino).await.unwrap().attr
    }

    async fn resize(&self, ino: Ino, size: usize) -> Result<Attr> {
        self.setattr(ino, SetAttr { size: Some(size as u64), ..SetAttr::default() }).await
    }

    async fn resolve(&self, path: &str) -> Ino {
        let mut ino = ROOT;
        for name in path.split('/') {
            ino = self.lookup(ino, name.as_bytes()).await.unwrap().attr.ino;
        }
        ino
    }

    /// Returns once this mount has made `count` more heartbeats.
    async fn beats(&self, count: u64) {
        let beat = async || {
            let registry = records::read_registry(self.client()).await.unwrap();
            registry[&self.layers.registration.id()].beat
        };
        let first = beat().await;
        eventually("heartbeats", async || beat().await >= first + count).await;
    }
}
