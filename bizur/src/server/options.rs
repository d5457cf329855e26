//! How a node is to run.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use super::ServerError;
use crate::net::Socket;
use crate::protocol::{Node, NodeConfig};
use crate::secret::random_bytes;
use crate::storage::Store;
use crate::{Address, Engine, Secret};

const SHARDS: u16 = 256;
/// Where Debian points a machine's own name, though others reach it by that name.
const OWN_NAME_ALIAS: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 1, 1));

/// The settings of a [`Server`](super::Server). As made by [`ServerOptions::new`], they describe a
/// cluster of one node that keeps everything in memory.
#[derive(Clone, Debug)]
pub struct ServerOptions {
    listen: Address,
    pub(super) secret: Secret,
    peers: Vec<Address>,
    is_founder: bool,
    data: Option<(PathBuf, Option<Engine>)>,
    replicas: usize,
}

impl ServerOptions {
    /// A node that listens on `listen`, where port 0 picks a free port.
    pub fn new(listen: Address, secret: Secret) -> Self {
        Self { listen, secret, peers: Vec::new(), is_founder: true, data: None, replicas: 3 }
    }

    /// Founds a cluster of `peers`, this node among them, once all have met. On later starts they
    /// are only places to ask.
    #[must_use]
    pub fn found(self, peers: Vec<Address>) -> Self {
        Self { peers, is_founder: true, ..self }
    }

    /// Waits, empty, to be added to the cluster that `peers` belong to.
    #[must_use]
    pub fn join(self, peers: Vec<Address>) -> Self {
        Self { peers, is_founder: false, ..self }
    }

    /// Keeps the node's state in a directory, which is made if missing. With no engine named, an
    /// existing directory keeps its own and a new one gets the default.
    #[must_use]
    pub fn data(self, directory: PathBuf, engine: Option<Engine>) -> Self {
        Self { data: Some((directory, engine)), ..self }
    }

    /// How many nodes hold each shard: three by default. It is fixed at founding.
    #[must_use]
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// The socket, and the address to call the node by.
    pub(super) fn bind(&self) -> Result<(Socket, Address), ServerError> {
        let failed = |cause| ServerError::listen(&self.listen, &cause);
        if let Ok(literal) = self.listen.as_str().parse() {
            let socket = Socket::bind(literal).map_err(failed)?;
            let address = socket.local().into();
            return Ok((socket, address));
        }
        let socket = bind_name(&self.listen).map_err(failed)?;
        let address = self.listen.with_port(socket.local().port());
        Ok((socket, address))
    }

    pub(super) fn open_store(&self) -> Result<Store, ServerError> {
        match &self.data {
            Some((directory, engine)) => Store::open(directory, *engine),
            None => Ok(Store::in_memory()),
        }
    }

    pub(super) fn open_node(&self, own: &Address, store: &Store) -> Result<Node, ServerError> {
        let node = Node::open(self.node_config(own), store.records.clone(), Duration::ZERO)
            .map_err(|fault| ServerError::Stopped(fault.to_string()))?;
        match &self.data {
            Some((directory, _)) if self.is_alone() && node.members() > 1 => {
                Err(ServerError::NotAlone(directory.clone()))
            }
            _ => Ok(node),
        }
    }

    fn is_alone(&self) -> bool {
        self.peers.is_empty() && self.is_founder
    }

    fn node_config(&self, own: &Address) -> NodeConfig {
        let mut peers = self.peers.clone();
        if self.is_alone() {
            peers.push(reachable(own));
        }
        peers.sort();
        peers.dedup();
        let seed = u64::from_ne_bytes(random_bytes());
        NodeConfig {
            peers,
            founder: self.is_founder,
            replicas: self.replicas,
            shards: SHARDS,
            seed,
        }
    }
}

/// Binds one of a name's addresses: one that others can reach if possible, and IPv4 before IPv6
/// so that all nodes choose alike.
fn bind_name(name: &Address) -> io::Result<Socket> {
    let mut candidates: Vec<SocketAddr> = name.as_str().to_socket_addrs()?.collect();
    candidates.sort_by_key(|candidate| (candidate.ip().is_loopback(), candidate.is_ipv6()));
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for candidate in candidates {
        outcome = match candidate.ip() {
            OWN_NAME_ALIAS => Socket::bind_any(candidate.port()),
            _ => Socket::bind(candidate),
        };
        if !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable) {
            break;
        }
    }
    outcome
}

/// A wildcard can be listened on, but not called.
fn reachable(own: &Address) -> Address {
    match own.as_str().parse::<SocketAddr>() {
        Ok(any) if any.ip().is_unspecified() => {
            SocketAddr::from((Ipv4Addr::LOCALHOST, any.port())).into()
        }
        _ => own.clone(),
    }
}
