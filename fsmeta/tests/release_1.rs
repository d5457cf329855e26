//! A program that was written against release 0.1.0, and names all of its public API.
//!
//! It must compile and pass unchanged with every later release. Literals and matches are complete
//! wherever that release allowed it, so a new field or variant there fails the build.

use std::collections::BTreeMap;
use std::error::Error as StdError;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use bizur::{
    Address, AddressError, BlobId, Bucket, Client, ClientOptions, ClientStats, ClusterStatus,
    Committed, Engine, Entry, Key, Link, NodeState, NodeStatus, Page, Record, Runtime, Scan,
    Secret, SecretError, Server, ServerError, ServerOptions, Snapshot, Space, Transaction, Version,
};
use bytes::Bytes;
use fsmeta::{
    Allocate, Attr, BlobStore, ContentsLocation, DirEntry, Filesystem, FsckOptions, Handle, Ino,
    Kind, Listing, Lock, LockKind, MountInfo, NewInode, Options, Problem, ProblemKind, Progress,
    RenameMode, Report, Seek, SetAttr, SetTime, Stat, StatFs, StoreProvider, Timestamp, Tuning,
    WriteMode, XattrMode,
};
use futures_util::future::{BoxFuture, FutureExt, pending, ready};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};

type Outcome = Result<(), Box<dyn StdError>>;

async fn start(keyspace: u8) -> (Server, Client) {
    let secret = Secret::generate();
    let options = ServerOptions::new("127.0.0.1:0".parse().unwrap(), secret.clone()).replicas(1);
    let server = Server::start(options).unwrap();
    let mut options = ClientOptions::default();
    (options.keyspace, options.timeout) = (keyspace, Duration::from_secs(120));
    options.cache_bytes = 1 << 20;
    let client = Client::connect(&[server.address()], &secret, options).await.unwrap();
    (server, client)
}

#[tokio::test]
async fn keys_and_blobs() -> Outcome {
    let (server, client) = start(0).await;
    client.ready().await?;
    client.on_recall(|_: &[Bucket]| {});
    let bucket = Bucket::new(Bucket::of(b"home").index());
    let key = |name: &'static str| Key::new(bucket, name);
    let version: Version = client.set(key("a"), "one").await?;
    let transaction = Transaction::new()
        .require_version(key("a"), version)
        .require_present(key("a"))
        .require_value(key("a"), "one")
        .require_absent(key("b"))
        .require_empty(key("c"))
        .put(key("b"), "two")
        .add(key("n"), 3)
        .delete(Key::hashed("elsewhere"))
        .decide_in(bucket)
        .even_when_full();
    assert_eq!(transaction.condition_count(), 5);
    let committed: Committed = client.commit(transaction).await?;
    assert_eq!(committed.sum(&key("n")), Some(3));
    assert!(committed.version(key("b").bucket()).map(Version::get) > Some(version.get()));

    let one = Record { version, value: "one".into() };
    assert_eq!(client.get(&key("a")).await?, Some(one.clone()));
    let Snapshot { records, fresh_for: _ } = client.get_many(bucket, &["a".into()]).await?;
    assert_eq!(records, [Some(one.clone())]);
    let link = Link { len: 0, prefixes: Vec::new() };
    let entry = Entry { key: key("a"), record: one, linked: Vec::new() };
    assert_eq!(client.lookup(&key("a"), 0, &link).await?, Some(entry));
    let scan = Scan::prefix(key("")).starting_at("a").after("a").limit(1).link(link);
    let Page { entries, more } = client.scan(&scan).await?;
    assert_eq!((&entries[0].key.bytes()[..], more), (&b"b"[..], true));
    client.delete(key("b")).await?;
    assert_eq!(client.entries(b"").try_collect::<Vec<_>>().await?.len(), 2);
    assert!(client.fresh_for(bucket) < Duration::from_secs(60));

    let id = BlobId::of(b"name", b"contents");
    assert!(BlobId::from_parts(id.name(), id.size(), id.checksum()).matches(b"contents"));
    assert_eq!(BlobId::from_bytes(id.to_bytes()), Some(id.clone()));
    client.put_blob(&id, "contents".into()).await?;
    assert_eq!(client.get_blob(&id).await?.unwrap(), "contents");
    assert_eq!(client.blobs().try_collect::<Vec<_>>().await?.len(), 1);
    assert_eq!(client.damaged_copies(&id, false).await?, []);
    assert!(client.differing_replicas(false).await?.is_empty());
    client.delete_blob(&id).await?;

    let status: ClusterStatus = client.status().await?;
    let NodeStatus { state, address, shards_held, .. } = &status.nodes[0];
    assert_eq!((*state, address, *shards_held), (NodeState::Up, &server.address(), status.shards));
    let Space { total_bytes, free_bytes } = client.space().await?;
    assert!(free_bytes <= total_bytes);
    client.add_node(address).await?;
    assert!(matches!(client.remove_node(address).await, Err(bizur::Error::Rejected(_))));
    assert!(client.stats().requests > 0 && server.metrics().contains("bizur_writes_total"));
    client.close().await;
    server.stop();
    Ok(())
}

#[derive(Clone, Default)]
struct Objects(Arc<Mutex<BTreeMap<String, Bytes>>>);

impl StoreProvider for Objects {
    fn open(&self, _url: &str) -> fsmeta::Result<Arc<dyn BlobStore>> {
        Ok(Arc::new(self.clone()))
    }
}

impl BlobStore for Objects {
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, fsmeta::Result<()>> {
        self.0.lock().unwrap().insert(name, contents);
        ready(Ok(())).boxed()
    }

    fn get(&self, name: String) -> BoxFuture<'_, fsmeta::Result<Option<Bytes>>> {
        ready(Ok(self.0.lock().unwrap().get(&name).cloned())).boxed()
    }

    fn delete(&self, name: String) -> BoxFuture<'_, fsmeta::Result<()>> {
        self.0.lock().unwrap().remove(&name);
        ready(Ok(())).boxed()
    }

    fn list(&self, directory: String) -> BoxStream<'_, fsmeta::Result<String>> {
        let mut names = Vec::from_iter(self.0.lock().unwrap().keys().cloned());
        names.retain(|name| name.starts_with(&directory));
        stream::iter(names).map(Ok).boxed()
    }
}

#[tokio::test]
async fn files() -> Outcome {
    let (_server, client) = start(fsmeta::KEYSPACE).await;
    let (new, objects) = (NewInode { mode: 0o755, uid: 1, gid: 2 }, Objects::default());
    let stores: Option<Arc<dyn StoreProvider>> = Some(Arc::new(objects.clone()));
    let tuning = Tuning {
        chunk_bytes: 1 << 20,
        inline_bytes: 4,
        extents_per_chunk: 64,
        write_buffer_bytes: 1 << 20,
        read_cache_bytes: 1 << 20,
        write_delay: Duration::from_millis(500),
        heartbeat: Duration::from_secs(1),
        eviction: Duration::from_secs(10),
        orphan_grace: Duration::from_secs(3),
    };
    let (host, mount_point) = ("host".into(), "/place".into());
    let options = Options { host, mount_point, root: new, stores: stores.clone(), tuning };
    let fs = Filesystem::mount(client.clone(), options).await?;
    let MountInfo { id: _, host, mount_point, since: _ } = fsmeta::mounts(&client).await?.remove(0);
    assert_eq!((&*host, &*mount_point, fs.client().id()), ("host", "/place", client.id()));
    let location = ContentsLocation::Store("mem://objects".into());
    fsmeta::set_contents_location(&client, location.clone(), stores.clone()).await?;
    assert_eq!(fsmeta::contents_location(&client).await?, location);

    let directory = fs.mkdir(Ino::ROOT, b"directory", new).await?.ino;
    let (Attr { ino, .. }, handle @ Handle(_)) = fs.create(directory, b"file", new).await?;
    let mode = WriteMode { append: false, sync: true, clear_set_id: false };
    fs.write(handle, 0, "contents".into(), mode).await?;
    fs.flush(handle).await?;
    fs.fallocate(handle, 0, 9, Allocate::Extend).await?;
    assert_eq!(fs.read(handle, 0, 99).await?, "contents\0");
    assert_eq!(fs.seek(handle, 0, Seek::Data).await?, 0);
    let lock = Lock { owner: 1, kind: LockKind::Exclusive, start: 0, end: 9, pid: 3 };
    fs.try_lock(handle, lock).await?;
    fs.wait_lock(handle, lock, pending()).await?;
    assert_eq!(fs.test_lock(handle, Lock { owner: 2, ..lock }).await?, Some(lock));
    fs.unlock(handle, 1, 0, 9).await?;
    fs.release(handle).await?;
    fs.release(fs.open(ino).await?.1).await?;
    fs.release(fs.tmpfile(directory, new).await?.1).await?;

    let time = Timestamp { seconds: 5, nanos: 6 };
    let change = SetAttr {
        mode: Some(0o600),
        uid: None,
        gid: None,
        size: Some(8),
        atime: Some(SetTime::Now),
        mtime: Some(SetTime::At(SystemTime::from(time).into())),
        clear_set_id: false,
    };
    let Attr { blocks, atime, ctime, .. } = fs.setattr(ino, change).await?;
    let Stat { attr, fresh_for: _ } = fs.lookup(directory, b"file").await?;
    let (kind, mode, uid, gid, nlink, rdev, size) = (Kind::File, 0o600, 1, 2, 1, 0, 8);
    let (mtime, parent) = (time, None);
    assert_eq!(
        attr,
        Attr { ino, kind, mode, uid, gid, nlink, rdev, size, blocks, atime, mtime, ctime, parent }
    );
    assert_eq!(fs.getattr(Ino(ino.0)).await?.attr.ino.bucket(), directory.bucket());
    fs.set_xattr(ino, b"user.name", b"value", XattrMode::Create).await?;
    assert_eq!(fs.get_xattr(ino, &fs.list_xattrs(ino).await?[0]).await?, "value");
    fs.remove_xattr(ino, b"user.name").await?;

    fs.link(ino, Ino::ROOT, b"link").await?;
    fs.unlink(directory, b"file").await?;
    fs.rmdir(Ino::ROOT, b"directory").await?;
    fs.rename(Ino::ROOT, b"link", Ino::ROOT, b"a", RenameMode::NoReplace).await?;
    fs.mknod(Ino::ROOT, b"pipe", Kind::from_mode(libc::S_IFIFO).unwrap(), 0, new).await?;
    let symlink = fs.symlink(Ino::ROOT, b"symlink", b"a", new).await?;
    assert_eq!(fs.readlink(symlink.ino).await?, "a");
    let first = Listing { entries: vec![DirEntry { name: "a".into(), ino, kind }], more: true };
    assert_eq!(fs.readdir(Ino::ROOT, None, 1).await?, first);
    assert_eq!(fs.lookup(Ino::ROOT, b"link").await.unwrap_err().errno(), libc::ENOENT);
    let StatFs { total_bytes, free_bytes, total_inodes, free_inodes } = fs.statfs().await?;
    assert!(free_bytes <= total_bytes && free_inodes <= total_inodes);
    fs.close_files().await?;
    fs.shutdown().await?;

    let show = |Progress { phase: _, done: _, total: _ }| {};
    let report = fsmeta::fsck(&client, FsckOptions { repair: false, stores }, &show).await?;
    assert!(report.is_sound());
    let Report { problems: _, files, directories, orphans: _, stored_bytes: _ } = report;
    assert_eq!((files, directories), (3, 1));
    Ok(())
}

#[allow(dead_code, reason = "it only has to compile")]
mod names {
    use super::*;

    struct Delegating(Client);

    impl Runtime for Delegating {
        fn now(&self) -> Duration {
            self.0.runtime().now()
        }

        fn wall_clock(&self) -> SystemTime {
            self.0.runtime().wall_clock()
        }

        fn random(&self) -> u64 {
            self.0.runtime().random()
        }

        fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
            self.0.runtime().sleep(duration)
        }

        fn spawn(&self, task: BoxFuture<'static, ()>) {
            self.0.runtime().spawn(task);
        }
    }

    async fn servers(path: &Path, options: ServerOptions, server: Server) -> Outcome {
        fn is_shareable<T: Send + Sync + Unpin + 'static>(_: &T) {}
        let peers: Result<Vec<Address>, AddressError> = Address::parse_list("a,b");
        let peers = peers?;
        let _: (bool, &str) = (peers[0].is_loopback(), peers[0].as_str());
        let secrets: [Result<Secret, SecretError>; 3] =
            [Secret::read(path), Secret::create(path), Secret::read_or_create(path)];
        let [secret, ..] = secrets;
        is_shareable(&Client::new(&peers, &secret?, ClientOptions::default())?);
        is_shareable(
            &options.found(peers.clone()).join(peers).data(path.into(), Some(Engine::Sled)),
        );
        is_shareable(&server);
        is_shareable(&Box::pin(async move { server.failed().await }));
        Ok(())
    }

    fn complete_matches(values: (Engine, NodeState, Kind, SetTime, RenameMode, Allocate)) {
        let (
            Engine::Fjall | Engine::Sled,
            NodeState::Up | NodeState::Down | NodeState::Wiped,
            Kind::File
            | Kind::Directory
            | Kind::Symlink
            | Kind::Fifo
            | Kind::Socket
            | Kind::CharDevice
            | Kind::BlockDevice,
            SetTime::Now | SetTime::At(_),
            RenameMode::Replace | RenameMode::NoReplace | RenameMode::Exchange,
            Allocate::Extend
            | Allocate::KeepSize
            | Allocate::PunchHole
            | Allocate::ZeroRange { keep_size: _ },
        ) = values;
    }

    fn more_complete_matches(values: (Seek, XattrMode, LockKind, ContentsLocation, Problem)) {
        let (
            Seek::Data | Seek::Hole,
            XattrMode::Any | XattrMode::Create | XattrMode::Replace,
            LockKind::Shared | LockKind::Exclusive,
            ContentsLocation::Cluster | ContentsLocation::Store(_),
            Problem { kind: _, description: _, repaired: _ },
        ) = values;
    }

    fn reports(cluster: ClusterStatus, node: NodeStatus, client: ClientStats) -> [usize; 10] {
        let ClientStats {
            requests,
            durable_rounds,
            retries,
            cache_hits,
            cache_misses,
            recalls,
            ..
        } = client;
        let _: [u64; 8] = [
            requests,
            durable_rounds,
            retries,
            cache_hits,
            cache_misses,
            recalls,
            cluster.cluster,
            node.id,
        ];
        let _: ([bool; 4], Space) =
            ([cluster.is_healthy(), node.leaving, node.full, node.disk_stalled], node.space);
        [
            cluster.replicas,
            cluster.shards,
            cluster.leaderless_shards,
            cluster.shards_without_majority,
            cluster.degraded_shards,
            cluster.moving_shards,
            cluster.nodes.len(),
            node.shards_led,
            node.shards_held,
            node.buckets_behind,
        ]
    }

    fn store_errors(client: bizur::Error, server: ServerError) -> bool {
        use bizur::Error::*;
        matches!(
            client,
            Refused { condition: _ }
                | Unknown
                | Unavailable
                | NoSpace
                | TooLarge { what: _, limit: _ }
                | NotACounter
                | CorruptBlob
                | Unreachable(_)
                | WrongSecret(_)
                | Incompatible(_)
                | Rejected(_)
        ) && matches!(
            server,
            ServerError::Listen { address: _, reason: _ }
                | ServerError::InUse(_)
                | ServerError::NotADataDirectory(_)
                | ServerError::NewerFormat { path: _, format: _ }
                | ServerError::WrongEngine { path: _, found: _ }
                | ServerError::NotAlone(_)
                | ServerError::Disk { path: _, reason: _ }
                | ServerError::Stopped(_)
        )
    }

    fn filesystem_errors(error: fsmeta::Error, kind: ProblemKind) -> bool {
        use ProblemKind::*;
        use fsmeta::Error::*;
        matches!(
            error,
            NotFound
                | Exists
                | NotADirectory
                | IsADirectory
                | NotEmpty
                | NameTooLong
                | Invalid
                | NotPermitted
                | TooManyLinks
                | FileTooLarge
                | Stale
                | BadHandle
                | NoAttribute
                | AttributeTooLarge
                | AttributeName
                | TooManyAttributes
                | Unsupported
                | PastEnd
                | WouldBlock
                | Interrupted
                | TooManyLocks
                | LockLost
                | NoSpace
                | Corrupt(_)
                | Incompatible(_)
                | ObjectStore(_)
                | Cluster(_)
        ) && matches!(
            kind,
            MalformedRecord
                | MissingInode
                | DanglingEntry
                | WrongKind
                | WrongLinkCount
                | WrongParent
                | Unreachable
                | Loop
                | WrongSize
                | LostBlob
                | DamagedCopy
                | LeakedBlob
                | ReplicasDiffer
        )
    }

    fn limits() -> ([usize; 17], u32, u64) {
        use bizur::limits::*;
        use fsmeta::limits::*;
        let sizes = [
            KEY_BYTES,
            VALUE_BYTES,
            TRANSACTION_BYTES,
            TRANSACTION_STEPS,
            TRANSACTION_BUCKETS,
            LINK_PREFIXES,
            BLOB_BYTES,
            BLOB_NAME_BYTES,
            FRAME_BYTES,
            REQUESTS_IN_FLIGHT,
            NAME_BYTES,
            SYMLINK_BYTES,
            XATTR_NAME_BYTES,
            XATTR_VALUE_BYTES,
            XATTR_LIST_BYTES,
            LOCKS_PER_FILE,
            WRITE_BYTES,
        ];
        (sizes, LINKS, FILE_BYTES)
    }
}
