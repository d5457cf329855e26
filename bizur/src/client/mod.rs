//! The client. It reaches the world only through a [`Network`] and a [`Runtime`]. The real
//! ones are in `connect` and `tokio_runtime`; the simulator brings its own.

mod blobs;
mod cache;
mod calls;
mod census;
mod clearing;
mod commit;
mod connect;
mod contact;
mod inbox;
mod membership;
mod questions;
mod reads;
mod reserved;
mod routing;
mod snapshots;
mod tokio_runtime;
mod verify;
mod volumes;
mod wave;
mod window;

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use self::cache::ReadCache;
use self::calls::Calls;
use self::clearing::Decided;
pub use self::inbox::Inbox;
use self::questions::Questions;
use self::routing::Routing;
use self::window::Window;
use crate::ids::{BucketId, ClientId};
use crate::limits::REQUESTS_IN_FLIGHT;
use crate::path::PathState;
use crate::timers::{CLIENT_BUSY_TICK, CLIENT_IDLE_TICK};
use crate::trouble::TroubleLog;
use crate::wire::{LeaseMessage, Message};
use crate::{
    Access, Address, Bucket, ClientStats, Error, Grant, Result, Runtime, Secret, SnapshotId,
    Trouble,
};

/// The way to the nodes.
pub trait Network: Send + Sync + 'static {
    /// Never blocks and never calls back. It may lose the message.
    fn send(&self, to: &Address, message: Message);
    /// `None` without a connection.
    fn path(&self, to: &Address) -> Option<PathState>;
    /// The connection has reached the wrong node.
    fn redial(&self, to: &Address);
    /// For the connections that it makes from now on.
    fn replace_secret(&self, _secret: &Secret) {}
}

/// How a [`Client`] behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientOptions {
    /// Clients in different key spaces share no keys. `bizurfs kv` uses 0, the filesystem 1.
    /// Volumes take free ones from 254 down. A client with a [`Grant`] is in that of its volume.
    pub keyspace: u8,
    /// How long a call waits for a majority. The default is 30 s.
    pub timeout: Duration,
    /// Memory for reads kept under leases. With the default, 0, nothing depends on any clock.
    pub cache_bytes: usize,
    /// Whether to log each of its [troubles](Client::troubles) when it begins and when it ends.
    pub logs_troubles: bool,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self { keyspace: 0, timeout: Duration::from_secs(30), cache_bytes: 0, logs_troubles: false }
    }
}

/// A handle on a cluster. Clones share its connections and its cache.
///
/// Every call is linearizable, and a change takes effect at most once however often it has to be
/// resent. Dropping a call's future leaves its outcome unknown and nothing else behind.
#[derive(Clone)]
pub struct Client(Arc<Shared>, Option<SnapshotId>);

type RecallHandler = Arc<dyn Fn(&[Bucket]) + Send + Sync>;

struct Shared {
    id: ClientId,
    options: ClientOptions,
    grant: Option<Grant>,
    /// Why the nodes refuse the grant, once one has said so.
    barred: OnceLock<String>,
    runtime: Arc<dyn Runtime>,
    /// Known once the client is ready.
    shards: OnceLock<u16>,
    /// Never locked together with `cache`.
    state: Mutex<ClientState>,
    cache: Mutex<ReadCache>,
    recall_handlers: Mutex<Vec<RecallHandler>>,
    request_slots: Semaphore,
    blob_window: Window,
}

struct ClientState {
    routing: Routing,
    calls: Calls,
    questions: Questions,
    uncleared: Vec<Decided>,
    log: Option<TroubleLog>,
}

impl Client {
    pub(crate) fn over(
        peers: &[Address],
        mut options: ClientOptions,
        grant: Option<Grant>,
        network: Arc<dyn Network>,
        runtime: Arc<dyn Runtime>,
    ) -> (Self, Inbox) {
        let mut id = runtime.random();
        if let Some(grant) = &grant {
            options.keyspace = grant.volume.keyspace;
            id = if grant.is_for_a_guest() { grant.client_id(id) } else { id };
        }
        let is_guest = grant.as_ref().is_some_and(Grant::is_for_a_guest);
        let routing = Routing::new(peers, network, (id, options.cache_bytes > 0), runtime.now());
        let shared = Arc::new(Shared {
            id,
            shards: OnceLock::new(),
            state: Mutex::new(ClientState {
                routing,
                calls: Calls::new(id, options.timeout, is_guest),
                questions: Questions::default(),
                uncleared: Vec::new(),
                log: options.logs_troubles.then(|| TroubleLog::new("this client")),
            }),
            cache: Mutex::new(ReadCache::new(options.cache_bytes)),
            recall_handlers: Mutex::default(),
            request_slots: Semaphore::new(REQUESTS_IN_FLIGHT),
            blob_window: Window::default(),
            options,
            grant,
            barred: OnceLock::new(),
            runtime: runtime.clone(),
        });
        runtime.spawn(Box::pin(keep_ticking(Arc::downgrade(&shared))));
        let inbox = Inbox(Arc::downgrade(&shared));
        (Self(shared, None), inbox)
    }

    /// Waits until a node has told the client about its cluster. Every other call does so too.
    pub async fn ready(&self) -> Result<()> {
        self.shards().await.map(drop)
    }

    async fn shards(&self) -> Result<u16> {
        /// One node with a wrong secret must not hide the others.
        const GRACE: Duration = Duration::from_millis(250);

        let (mut waited, mut mapped_after) = (Duration::ZERO, None);
        loop {
            self.0.require_unbarred()?;
            if let Some(shards) = self.0.shards.get() {
                return Ok(*shards);
            }
            let (shards, patience) = {
                let routing = &self.0.lock().routing;
                (routing.map.shards(), routing.patience_for_seeds()?)
            };
            if shards > 0 {
                let deadline = *mapped_after.get_or_insert(waited) + patience;
                if waited >= deadline.min(self.0.options.timeout) {
                    return Ok(*self.0.shards.get_or_init(|| shards));
                }
            } else if waited >= GRACE.min(self.0.options.timeout) {
                let error = self.0.lock().routing.why_unready();
                if waited >= self.0.options.timeout || !matches!(error, Error::Unreachable(_)) {
                    return Err(error);
                }
            }
            let pause = (waited / 4).clamp(Duration::from_millis(1), Duration::from_millis(50));
            self.0.runtime.sleep(pause).await;
            waited += pause;
        }
    }

    /// Calls `handler` whenever what was read from these buckets may no longer be kept, before
    /// any other client may change them. It must not block.
    pub fn on_recall(&self, handler: impl Fn(&[Bucket]) + Send + Sync + 'static) {
        self.0.recall_handlers.lock().push(Arc::new(handler));
    }

    /// Gives the leases back and lets background work finish, so that nobody has to wait for this
    /// client to time out, or to remember its writes. It caches nothing afterwards.
    pub async fn close(&self) {
        self.0.close_cache();
        self.clear_now(|_| true);
        for _ in 0..100 {
            if self.0.lock().calls.is_idle() {
                break;
            }
            self.0.runtime.sleep(CLIENT_BUSY_TICK).await;
        }
        if self.0.say_goodbye() {
            // Nothing acknowledges it. If it is lost, leases and receipts run out instead.
            self.0.runtime.sleep(CLIENT_BUSY_TICK).await;
        }
    }

    /// Counts since the client was made.
    pub fn stats(&self) -> ClientStats {
        let calls = self.0.lock().calls.stats;
        let ClientStats { cache_hits, cache_misses, recalls, .. } = self.0.cache.lock().stats;
        let mut stats = calls;
        (stats.cache_hits, stats.cache_misses, stats.recalls) = (cache_hits, cache_misses, recalls);
        stats
    }

    /// What is wrong with its paths to the nodes. That explains most calls that time out.
    pub fn troubles(&self) -> Vec<Trouble> {
        self.0.lock().routing.troubles()
    }

    /// Whether it keeps reads under leases, and so stays in touch with every node.
    pub fn caches(&self) -> bool {
        self.0.options.cache_bytes > 0 && self.1.is_none()
    }

    /// The client's clock, randomness and tasks.
    pub fn runtime(&self) -> &Arc<dyn Runtime> {
        &self.0.runtime
    }

    /// A random number that tells this client from all others.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// The id of its cluster.
    pub async fn cluster(&self) -> Result<u64> {
        self.ready().await.map(|()| self.0.lock().routing.map.cluster)
    }

    /// What its credential allows. `None` if it has the cluster's secret.
    pub fn grant(&self) -> Option<&Grant> {
        self.0.grant.as_ref()
    }

    /// Whether every change fails with [`Error::ReadOnly`].
    pub fn is_read_only(&self) -> bool {
        self.1.is_some() || self.grant().is_some_and(|grant| grant.access == Access::ReadOnly)
    }

    fn require_writable(&self) -> Result<()> {
        if self.is_read_only() { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// The nodes would refuse a guest too, but not always with words.
    fn require_secret(&self) -> Result<()> {
        if self.grant().is_some_and(Grant::is_for_a_guest) {
            Err(Error::NeedsSecret)
        } else {
            Ok(())
        }
    }

    /// `key` as the cluster stores it.
    fn in_keyspace(&self, key: &[u8]) -> Bytes {
        [&[self.0.options.keyspace], key].concat().into()
    }
}

fn without_keyspace(key: &Bytes) -> Bytes {
    key.slice(key.len().min(1)..)
}

impl Shared {
    fn lock(&self) -> parking_lot::MutexGuard<'_, ClientState> {
        let mut state = self.state.lock();
        state.routing.advance(self.runtime.now());
        state
    }

    fn wall_micros(&self) -> u64 {
        let since_epoch = self.runtime.wall_clock().duration_since(UNIX_EPOCH);
        since_epoch.map_or(0, |time| time.as_micros() as u64)
    }

    /// From a caller's bucket to the stored one, or back.
    fn salted(&self, bucket: Bucket) -> Bucket {
        Bucket::new(bucket.index() ^ self.grant.as_ref().map_or(0, |grant| grant.volume.salt()))
    }

    fn place_of(&self, bucket: Bucket, shards: u16) -> BucketId {
        BucketId::of_records(self.salted(bucket), shards)
    }

    fn bucket_at(&self, place: BucketId, shards: u16) -> Option<Bucket> {
        place.public(shards).map(|bucket| self.salted(bucket))
    }

    fn require_unbarred(&self) -> Result<()> {
        self.barred.get().map_or(Ok(()), |reason| Err(Error::Barred(reason.clone())))
    }

    fn close_cache(&self) {
        let cached = self.cache.lock().close(self.shards.get().copied().unwrap_or(1));
        self.announce_stored_recall(cached);
    }

    fn announce_stored_recall(&self, mut buckets: Vec<Bucket>) {
        buckets.iter_mut().for_each(|bucket| *bucket = self.salted(*bucket));
        self.announce_recall(&buckets);
    }

    fn announce_recall(&self, buckets: &[Bucket]) {
        let handlers = self.recall_handlers.lock().clone();
        handlers.iter().for_each(|handler| handler(buckets));
    }

    /// Returns whether there was anything to say.
    fn say_goodbye(&self) -> bool {
        let ClientState { routing, calls, .. } = &mut *self.lock();
        let leases = Message::Lease { client: self.id, message: LeaseMessage::Goodbye };
        let words = [routing.stop_caching().then_some(leases), calls.finished()];
        for address in routing.nodes().values() {
            words.iter().flatten().for_each(|word| routing.send(address, word.clone()));
        }
        words.iter().any(Option::is_some)
    }

    /// Returns how long to sleep.
    fn tick(&self) -> Duration {
        let sent_at = self.runtime.now();
        let due = self.cache.lock().renewals(sent_at);
        let ClientState { routing, calls, questions, log, .. } = &mut *self.lock();
        for (leader, sessions) in routing.group_by_leader(due) {
            routing.send(
                &leader,
                Message::Lease {
                    client: self.id,
                    message: LeaseMessage::Renew { sent_at, sessions },
                },
            );
        }
        routing.tick();
        calls.tick(routing);
        questions.tick(routing, self.options.timeout);
        if let Some(log) = log.as_mut().filter(|_| self.shards.get().is_some()) {
            log.note_pause(sent_at, routing.take_pause());
            log.update(routing.awake, routing.troubles());
        }
        if calls.was_busy(routing) || !questions.is_empty() {
            CLIENT_BUSY_TICK
        } else {
            CLIENT_IDLE_TICK
        }
    }
}

async fn keep_ticking(shared: Weak<Shared>) {
    let is_served = |shared: &Arc<Shared>| shared.barred.get().is_none();
    while let Some(sleep) =
        shared.upgrade().filter(is_served).map(|shared| shared.runtime.sleep(shared.tick()))
    {
        sleep.await;
    }
}
