//! How a node is to run.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::ServerError;
use super::cluster_file::ClusterFile;
use super::driver::error_for;
use crate::net::Socket;
use crate::protocol::{Node, NodeConfig};
use crate::secret::random_bytes;
use crate::storage::NodeData;
use crate::timers::FOUNDERS_LISTENING;
use crate::{Address, Engine, Secret};

pub(super) const SHARDS: u16 = 256;
const SCRUB_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// The loss of one or two disks must not be enough to found a cluster again that has since grown.
/// So fewer founders than this first listen.
const FEW_FOUNDERS: usize = 3;
/// Where Debian points a machine's own name, though others reach it by that name.
const OWN_NAME_ALIAS: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 1, 1));

/// The settings of a [`Server`](super::Server). As made by [`ServerOptions::new`], they describe a
/// cluster of one node that keeps everything in memory.
#[derive(Clone, Debug)]
pub struct ServerOptions {
    listen: Address,
    pub(super) secret: Secret,
    pub(super) peers: Vec<Address>,
    is_founder: bool,
    data: Option<(PathBuf, Option<Engine>)>,
    replicas: usize,
    pub(super) scrub_interval: Duration,
}

impl ServerOptions {
    /// A node that listens on `listen`, where port 0 picks a free port.
    pub fn new(listen: Address, secret: Secret) -> Self {
        Self {
            listen,
            secret,
            peers: Vec::new(),
            is_founder: true,
            data: None,
            replicas: 3,
            scrub_interval: SCRUB_INTERVAL,
        }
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

    /// How long the node rests between two passes of its scrub, which reads all that it stores
    /// and repairs it from other nodes. The default is a day. A first pass follows each start.
    #[must_use]
    pub fn scrub_interval(self, scrub_interval: Duration) -> Self {
        Self { scrub_interval, ..self }
    }

    pub(super) fn listening_on(self, listen: Address) -> Self {
        Self { listen, ..self }
    }

    pub(super) fn directory(&self) -> Option<&Path> {
        self.data.as_ref().map(|(directory, _)| directory.as_path())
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

    pub(super) fn open_data(&self) -> Result<NodeData, ServerError> {
        match &self.data {
            Some((directory, engine)) => Ok(NodeData::open(directory, *engine)?),
            None => Ok(NodeData::in_memory()),
        }
    }

    pub(super) fn open_node(&self, own: &Address, data: &NodeData) -> Result<Node, ServerError> {
        let mut config = self.node_config(own);
        let noted = self.directory().and_then(ClusterFile::read);
        if data.has_set_aside() && !self.is_alone() {
            // It was in a cluster, whatever its options say, and is yet to be refilled.
            config.founder = false;
            config.peers.extend(noted.into_iter().flat_map(|noted| noted.peers));
        }
        config.peers.sort();
        config.peers.dedup();
        let node = Node::open(config, data.records.clone(), Duration::ZERO)
            .map_err(|fault| error_for(fault, data))?;
        match self.directory() {
            Some(directory) if self.is_alone() && node.map().plan.active().count() > 1 => {
                Err(ServerError::NotAlone(directory.into()))
            }
            _ => Ok(node),
        }
    }

    pub(super) fn is_alone(&self) -> bool {
        self.peers.is_empty() && self.is_founder
    }

    fn node_config(&self, own: &Address) -> NodeConfig {
        let mut peers = self.peers.clone();
        if self.is_alone() {
            peers.push(reachable(own));
        }
        let listens = !self.is_alone() && peers.len() < FEW_FOUNDERS;
        let seed = u64::from_ne_bytes(random_bytes());
        NodeConfig {
            peers,
            founder: self.is_founder,
            listens_for: if listens { FOUNDERS_LISTENING } else { Duration::ZERO },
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
