//! What becomes of a node whose data cannot be trusted.
//!
//! It may have forgotten promises and writes, so it can only come back as a new node. That loses
//! nothing if every shard has a majority without it, since any majority that acknowledged a write
//! shares a node with that one.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::cluster_file::ClusterFile;
use super::{ServerError, ServerOptions};
use crate::storage::NodeData;
use crate::{Address, Client, ClientOptions};

/// How long the other nodes get to show up, as after a power cut.
const PATIENCE: Duration = Duration::from_secs(20);
const ASK_TIMEOUT: Duration = Duration::from_secs(2);
const ASK_INTERVAL: Duration = Duration::from_millis(250);

pub(super) enum Healing {
    /// If the cluster can spare this node.
    Refill(Damage),
    /// The node founded a cluster by mistake, and nobody has used it.
    Rejoin(Vec<Address>),
}

pub(super) struct Damage {
    path: PathBuf,
    reason: String,
    cluster: Option<u64>,
    peers: Vec<Address>,
}

impl Healing {
    /// The way on after an error, or else the error with what to do about it.
    pub(super) fn after(error: ServerError, options: &ServerOptions) -> Result<Self, ServerError> {
        let (ServerError::Damaged { reason, .. }, Some(path)) = (&error, options.directory())
        else {
            return Err(error);
        };
        let noted = ClusterFile::read(path);
        let damage = Damage {
            path: path.into(),
            reason: reason.clone(),
            cluster: noted.as_ref().map(|noted| noted.cluster),
            peers: noted.as_ref().map_or(&options.peers, |noted| &noted.peers).clone(),
        };
        match noted.map_or(damage.peers.len(), |noted| noted.copies) {
            _ if options.is_alone() => Err(damage.refusal("no other node has this data")),
            1 => Err(damage.refusal("no other node has this data")),
            _ => Ok(Self::Refill(damage)),
        }
    }

    /// Empties the data directory, and returns where to find the cluster: `None` if the server is
    /// stopped first.
    pub(super) fn carry_out(
        self,
        options: &ServerOptions,
        may_refill: bool,
        is_stopping: &dyn Fn() -> bool,
    ) -> Result<Option<Vec<Address>>, ServerError> {
        let peers = match self {
            Self::Rejoin(peers) => {
                tracing::warn!(
                    "another cluster has a member at this address; leaving the empty one"
                );
                peers
            }
            Self::Refill(damage) if !may_refill => {
                return Err(
                    damage.refusal("it was damaged again after each refill: replace the disk")
                );
            }
            Self::Refill(damage) => {
                let Damage { path, reason, .. } = &damage;
                tracing::error!(?path, "the data is damaged, and is not served: {reason}");
                if !damage.wait_until_spare(options, is_stopping)? {
                    return Ok(None);
                }
                tracing::warn!(
                    "the others have all the data; setting the files aside to be refilled"
                );
                damage.peers
            }
        };
        options.directory().map(NodeData::set_aside).transpose()?;
        Ok(Some(peers))
    }
}

impl Damage {
    fn wait_until_spare(
        &self,
        options: &ServerOptions,
        is_stopping: &dyn Fn() -> bool,
    ) -> Result<bool, ServerError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(ServerError::system)?;
        let deadline = Instant::now() + PATIENCE;
        while !is_stopping() {
            match runtime.block_on(self.ask_the_others(options)) {
                Ok(()) => return Ok(true),
                Err(obstacle) if Instant::now() >= deadline => return Err(self.refusal(&obstacle)),
                Err(_) => std::thread::sleep(ASK_INTERVAL),
            }
        }
        Ok(false)
    }

    /// Our port is closed, so the report does not count this node.
    async fn ask_the_others(&self, options: &ServerOptions) -> Result<(), String> {
        let patience = ClientOptions { timeout: ASK_TIMEOUT, ..ClientOptions::default() };
        let status = async { Client::new(&self.peers, &options.secret, patience)?.status().await };
        let status = status.await.map_err(|error| error.to_string())?;
        match status.shards_without_majority {
            _ if self.cluster.is_some_and(|cluster| cluster != status.cluster) => {
                Err("its peers are now in another cluster".into())
            }
            0 => Ok(()),
            shards => Err(format!("{shards} shards have no majority without it")),
        }
    }

    fn refusal(&self, obstacle: &str) -> ServerError {
        let reason = format!("{}\n{}", self.reason, advice(obstacle, &self.path));
        ServerError::Damaged { path: self.path.clone(), reason }
    }
}

fn advice(obstacle: &str, path: &Path) -> String {
    format!(
        "It cannot be refilled, so its files are kept as they are: {obstacle}. Start any node that \
         is down and then this one, or restore a backup. `bizurfs salvage DIR --data {path:?}` \
         shows the files that it still holds."
    )
}
