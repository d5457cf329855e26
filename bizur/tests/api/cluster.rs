//! Servers for one test.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use bizur::{Address, Client, ClientOptions, Engine, Secret, Server, ServerOptions};
use tempfile::TempDir;

pub const PATIENCE: Duration = Duration::from_secs(120);

/// A loopback address of this process's own, so that it is still free when a server returns.
pub fn free_address() -> Address {
    static PORT: AtomicU16 = AtomicU16::new(20_000);
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    SocketAddr::from(([127, high + 1, middle, low], PORT.fetch_add(1, Ordering::Relaxed))).into()
}

pub fn patient() -> ClientOptions {
    let mut options = ClientOptions::default();
    options.timeout = PATIENCE;
    options
}

pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn healthy(client: &Client) {
    eventually("health", async || client.status().await.is_ok_and(|s| s.is_healthy())).await;
}

pub struct Cluster {
    pub servers: Vec<Option<Server>>,
    pub peers: Vec<Address>,
    pub secret: Secret,
    /// `None` keeps everything in memory.
    engine: Option<Engine>,
    root: TempDir,
}

impl Cluster {
    pub fn start(nodes: usize, engine: Option<Engine>) -> Self {
        let mut cluster = Self {
            servers: (0..nodes).map(|_| None).collect(),
            peers: (0..nodes).map(|_| free_address()).collect(),
            secret: Secret::generate(),
            engine,
            root: tempfile::tempdir().unwrap(),
        };
        (0..nodes).for_each(|node| cluster.start_node(node));
        cluster
    }

    pub fn data(&self, node: usize) -> PathBuf {
        self.root.path().join(node.to_string())
    }

    pub fn start_node(&mut self, node: usize) {
        let mut options = ServerOptions::new(self.peers[node].clone(), self.secret.clone())
            .found(self.peers.clone());
        if self.engine.is_some() {
            options = options.data(self.data(node), self.engine);
        }
        self.servers[node] = Some(Server::start(options).unwrap());
    }

    pub fn stop_node(&mut self, node: usize) {
        self.servers[node].take().unwrap().stop();
    }

    pub async fn client(&self) -> Client {
        self.client_with(patient()).await
    }

    pub async fn client_with(&self, options: ClientOptions) -> Client {
        Client::connect(&self.peers, &self.secret, options).await.unwrap()
    }

    /// The sum of a metric over the running servers.
    pub fn metric(&self, name: &str) -> u64 {
        let of = |server: &Server| {
            let text = server.metrics();
            let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
            value.unwrap_or_else(|| panic!("no {name} in {text}")).parse::<u64>().unwrap()
        };
        self.servers.iter().flatten().map(of).sum()
    }
}
