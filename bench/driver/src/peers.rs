//! etcd and ZooKeeper as systems under the shared load.

use std::time::Duration;

use anyhow::{Context, Result};
use bizurfs_load::key_value::{self, KeyValueLoad, SystemUnderTest};
use bizurfs_load::report::{LoadReport, parse_seconds};
use bytes::Bytes;
use futures_util::future::try_join_all;
use zookeeper_client as zk;

#[derive(clap::Args)]
pub struct Args {
    /// The server to call
    server: std::net::SocketAddr,
    #[arg(long, default_value_t = 1)]
    connections: usize,
    /// Give a call up and repeat it after this long. A request that was forwarded to a dead leader
    /// otherwise waits out the server's own timeout, long after the next leader is ready
    #[arg(long, value_parser = parse_seconds)]
    repeat_after: Option<Duration>,
    #[command(flatten)]
    load: KeyValueLoad,
}

pub trait PeerSystem: SystemUnderTest {
    async fn connect(server: &str) -> Result<Self>;
}

pub async fn run<P: PeerSystem>(args: &Args) -> Result<LoadReport> {
    let server = args.server.to_string();
    let connections = try_join_all((0..args.connections).map(|_| P::connect(&server))).await?;
    let Some(limit) = args.repeat_after else {
        return key_value::run(&connections, &args.load).await;
    };
    let impatient: Vec<_> = connections.into_iter().map(|peer| Impatient { peer, limit }).collect();
    key_value::run(&impatient, &args.load).await
}

#[derive(Clone)]
struct Impatient<P> {
    peer: P,
    limit: Duration,
}

impl<P: SystemUnderTest> SystemUnderTest for Impatient<P> {
    async fn write(&self, key: String, value: Bytes) -> Result<()> {
        tokio::time::timeout(self.limit, self.peer.write(key, value)).await?
    }

    async fn read(&self, key: String) -> Result<Option<usize>> {
        self.peer.read(key).await
    }
}

#[derive(Clone)]
pub struct Etcd(etcd_client::KvClient);

impl PeerSystem for Etcd {
    async fn connect(server: &str) -> Result<Self> {
        let mut client = etcd_client::Client::connect([server], None).await?;
        // The client connects lazily; the handshake should not count as a call's latency.
        client.status().await.context("etcd does not answer")?;
        Ok(Self(client.kv_client()))
    }
}

impl SystemUnderTest for Etcd {
    async fn write(&self, key: String, value: Bytes) -> Result<()> {
        self.0.clone().put(key, value, None).await?;
        Ok(())
    }

    async fn read(&self, key: String) -> Result<Option<usize>> {
        let found = self.0.clone().get(key, None).await?;
        Ok(found.kvs().first().map(|pair| pair.value().len()))
    }
}

#[derive(Clone)]
pub struct ZooKeeper(zk::Client);

impl PeerSystem for ZooKeeper {
    async fn connect(server: &str) -> Result<Self> {
        // The session must outlive the ten seconds that a frozen leader goes unnoticed.
        let connector = zk::Client::connector().with_session_timeout(Duration::from_secs(40));
        Ok(Self(connector.connect(server).await.context("ZooKeeper does not answer")?))
    }
}

impl SystemUnderTest for ZooKeeper {
    async fn write(&self, key: String, value: Bytes) -> Result<()> {
        let path = format!("/{key}");
        match self.0.set_data(&path, &value, None).await {
            Err(zk::Error::NoNode) => {
                let options = zk::CreateMode::Persistent.with_acls(zk::Acls::anyone_all());
                self.0.create(&path, &value, &options).await?;
            }
            outcome => drop(outcome?),
        }
        Ok(())
    }

    /// A plain read may be stale. `sync` before it is the nearest thing to a linearizable one.
    async fn read(&self, key: String) -> Result<Option<usize>> {
        let path = format!("/{key}");
        let (synced, found) = (self.0.sync(&path), self.0.get_data(&path));
        synced.await?;
        match found.await {
            Err(zk::Error::NoNode) => Ok(None),
            found => Ok(Some(found?.0.len())),
        }
    }
}
