//! A whole cluster and its clients on one thread, in virtual time.
//!
//! The nodes and clients are the code that ships. The world supplies their clocks, disks, network
//! and chance, all from one seed. Whoever owns it injects faults between calls that run it. A
//! broken rule is a panic.

mod calm;
mod clients;
mod clock;
mod delays;
mod disk;
mod executor;
mod host;
mod network;
mod packet;
mod peer;
mod referee;
mod topic;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use calm::is_settled;
pub use clients::{Caller, Pending};
pub use disk::Disk;
pub use host::Meter;
pub use network::Fate;
pub use peer::Peer;
pub use topic::Topic;

/// What is fixed when a cluster is founded.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub founders: usize,
    pub replicas: usize,
    pub shards: u16,
    /// Changes per commit that the disks ask for.
    pub batch_limit: usize,
}

impl Default for Shape {
    fn default() -> Shape {
        Shape { founders: 3, replicas: 3, shards: 1, batch_limit: 4096 }
    }
}

/// How the network, the disks and the clocks behave. It may change at any time.
#[derive(Clone, Debug)]
pub struct Weather {
    /// One way. Messages overtake each other within this range.
    pub network_delay: RangeInclusive<Duration>,
    pub sync_time: RangeInclusive<Duration>,
    /// How long a node gathers inputs before it acts on them.
    pub burst_length: RangeInclusive<Duration>,
    pub loss_per_mille: u32,
    pub duplicate_per_mille: u32,
    /// Messages that take up to two seconds.
    pub straggler_per_mille: u32,
    /// For the processes that start from now on.
    pub clock_error_ppm: u32,
}

impl Default for Weather {
    /// No faults and no jitter.
    fn default() -> Weather {
        let exactly = |micros| Duration::from_micros(micros)..=Duration::from_micros(micros);
        Weather {
            network_delay: exactly(100),
            sync_time: exactly(900),
            burst_length: exactly(0),
            loss_per_mille: 0,
            duplicate_per_mille: 0,
            straggler_per_mille: 0,
            clock_error_ppm: 0,
        }
    }
}

/// What happened, in words.
#[derive(Default)]
pub struct Log {
    pub lines: Vec<(Duration, String)>,
    /// Whether every message that arrives gets a line.
    pub messages: bool,
}

enum Event {
    Arrival(packet::Packet),
    Node { node: usize, start: u32, step: host::Step },
}

pub struct World {
    pub weather: Weather,
    pub log: Log,
    shape: Shape,
    now: Duration,
    rng: Rng,
    /// By time, then by the order of scheduling.
    events: BTreeMap<(Duration, u64), Event>,
    events_scheduled: u64,
    commits: u64,
    fingerprint: u64,
    network: network::Network,
    delays: delays::Delays,
    hosts: Vec<host::Host>,
    sockets: Vec<clients::Socket>,
    executor: executor::Executor,
}

impl World {
    /// A world whose founders have just been started.
    pub fn new(seed: u64, shape: Shape, weather: Weather) -> World {
        let mut rng = Rng::with_seed(seed);
        let mut world = World {
            weather,
            log: Log::default(),
            shape,
            now: Duration::ZERO,
            executor: executor::Executor::new(rng.u64(..)),
            rng,
            events: BTreeMap::new(),
            events_scheduled: 0,
            commits: 0,
            fingerprint: 0,
            network: network::Network::default(),
            delays: delays::Delays::default(),
            hosts: Vec::new(),
            sockets: Vec::new(),
        };
        let founders = world.founders();
        founders.iter().for_each(|_| _ = world.start_node(&founders));
        world
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn founders(&self) -> Vec<usize> {
        (0..self.shape.founders).collect()
    }

    /// Every node, and every client that lives.
    pub fn peers(&self) -> Vec<Peer> {
        let clients = (0..self.sockets.len()).filter(|&index| !self.executor.is_dead(index));
        (0..self.hosts.len()).map(Peer::Node).chain(clients.map(Peer::Client)).collect()
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    /// How many commits the disks have been asked for.
    pub fn commits(&self) -> u64 {
        self.commits
    }

    /// A hash of every message so far, and of when it was sent.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    pub fn note(&mut self, line: impl Into<String>) {
        self.log.lines.push((self.now, line.into()));
    }

    /// Freezes a process. Its clock and its disk go on, and messages wait for it.
    pub fn pause(&mut self, peer: Peer) {
        self.note(format!("{peer} is frozen"));
        match peer {
            Peer::Node(index) => self.pause_node(index),
            Peer::Client(index) => self.pause_client(index),
        }
    }

    pub fn resume(&mut self, peer: Peer) {
        match peer {
            Peer::Node(index) => self.resume_node(index),
            Peer::Client(index) => self.resume_client(index),
        }
    }

    pub fn run_for(&mut self, length: Duration) {
        self.run_until(length, |_| false);
    }

    /// Runs until `done`, which is asked after each event, or for `limit`. Says whether it is done.
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&World) -> bool) -> bool {
        let deadline = self.now + limit;
        loop {
            self.run_clients();
            if done(self) {
                return true;
            }
            let event_at = self.events.first_key_value().map(|(&(at, _), _)| at);
            let next = event_at.into_iter().chain(self.executor.next_timer()).min();
            self.now = next.map_or(deadline, |next| next.min(deadline));
            self.executor.advance(self.now);
            if next.is_none_or(|next| next > deadline) {
                return false;
            }
            if event_at == next {
                match self.events.pop_first().expect("just seen").1 {
                    Event::Arrival(packet) => self.arrive(packet),
                    Event::Node { node, start, step } => self.take_step(node, start, step),
                }
            }
        }
    }

    fn schedule(&mut self, delay: Duration, event: Event) {
        self.events_scheduled += 1;
        self.events.insert((self.now + delay, self.events_scheduled), event);
    }

    fn absorb(&mut self, bytes: &[u8]) {
        self.fingerprint = xxh3_64_with_seed(bytes, self.fingerprint ^ self.now.as_nanos() as u64);
    }

    fn chance(&mut self, per_mille: u32) -> bool {
        self.rng.u32(..1000) < per_mille
    }

    fn draw(&mut self, range: RangeInclusive<Duration>) -> Duration {
        let nanos = range.start().as_nanos() as u64..=range.end().as_nanos() as u64;
        Duration::from_nanos(self.rng.u64(nanos))
    }
}
