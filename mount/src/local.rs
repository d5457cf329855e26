//! A one-node cluster inside this process.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use bizur::{Client, ClientOptions, Secret, Server, ServerError, ServerOptions};

use crate::connection::{Connection, Visitor};
use crate::entrance::Entrance;

/// Accepts `--data` unless `--peers` names a cluster too. It wins over the environment.
pub fn sole_source(connection: &Connection, data: PathBuf) -> Result<PathBuf> {
    ensure!(
        connection.peers.is_none(),
        "--data and --peers name two different filesystems\n\
         Use --peers for a cluster, or --data for a local filesystem."
    );
    Ok(data)
}

/// A node that only this process knows the secret of, so that nobody else can reach it.
pub struct LocalNode {
    pub server: Server,
    entrance: Entrance,
}

impl LocalNode {
    pub fn new(server: Server, secret: Secret) -> Self {
        Self { entrance: Entrance { peers: vec![server.address()], secret }, server }
    }

    /// Opens or creates a local filesystem's data.
    pub fn start(data: &Path) -> Result<Self> {
        let secret = Secret::generate();
        let node = ServerOptions::new("127.0.0.1:0".parse()?, secret.clone());
        let server =
            Server::start(node.data(data.to_owned(), None)).map_err(|error| match error {
                ServerError::NotAlone(_) => {
                    anyhow!("{error}\nRun `bizurfs node` on it, and name the cluster with --peers.")
                }
                _ => error.into(),
            })?;
        Ok(Self::new(server, secret))
    }

    pub async fn enter(&self, connection: &Connection, options: ClientOptions) -> Result<Client> {
        tokio::select! {
            entered = self.entrance.enter(connection.volume.as_deref(), options) => entered,
            error = self.server.failed() => bail!(error),
        }
    }
}

/// The filesystem that an administrative command works on.
pub struct AdministeredFilesystem {
    pub client: Client,
    /// For other volumes.
    pub entrance: Entrance,
    _local_server: Option<Server>,
}

impl AdministeredFilesystem {
    /// Like [`Self::open`], but `data` may be new.
    pub async fn open_or_create(connection: &Connection, data: Option<PathBuf>) -> Result<Self> {
        match data {
            Some(data) => Self::open_local(connection, data).await,
            None => Self::open(connection, None).await,
        }
    }

    /// Opens the existing local filesystem in `data` if that is given, and else the cluster's.
    pub async fn open(connection: &Connection, data: Option<PathBuf>) -> Result<Self> {
        Self::open_for(Visitor::Administrator, connection, data).await
    }

    pub async fn open_for(
        visitor: Visitor,
        connection: &Connection,
        data: Option<PathBuf>,
    ) -> Result<Self> {
        let Some(data) = data else {
            let (entrance, options) =
                (connection.entrance(visitor)?, connection.filesystem_options());
            let client = entrance.enter(connection.volume.as_deref(), options).await?;
            return Ok(Self { client, entrance, _local_server: None });
        };
        let data = sole_source(connection, data)?;
        let cause = match data.read_dir().map(|mut entries| entries.next()) {
            Ok(Some(_)) => return Self::open_local(connection, data).await,
            Ok(None) => "it is empty".into(),
            Err(error) => error.to_string(),
        };
        bail!(
            "there is no filesystem in {data:?}: {cause}\nName the --data directory of a local mount."
        )
    }

    async fn open_local(connection: &Connection, data: PathBuf) -> Result<Self> {
        let node = LocalNode::start(&sole_source(connection, data)?)?;
        let client = node.enter(connection, connection.filesystem_options()).await?;
        Ok(Self { client, entrance: node.entrance, _local_server: Some(node.server) })
    }
}
