//! A one-node cluster inside this process.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use bizur::{Client, ClientOptions, Secret, Server, ServerError, ServerOptions};

use crate::connection::Connection;

/// Accepts `--data` unless `--peers` names a cluster too. It wins over the environment.
pub fn sole_source(connection: &Connection, data: PathBuf) -> Result<PathBuf> {
    ensure!(
        connection.peers.is_none(),
        "--data and --peers name two different filesystems\n\
         Use --peers for a cluster, or --data for a local filesystem."
    );
    Ok(data)
}

/// Opens or creates a local filesystem's data, and connects to it.
pub async fn start(data: &Path, options: ClientOptions) -> Result<(Server, Client)> {
    // Known to this process alone, so nobody else can reach the node.
    let secret = Secret::generate();
    let node = ServerOptions::new("127.0.0.1:0".parse()?, secret.clone());
    let server = Server::start(node.data(data.to_owned(), None)).map_err(|error| match error {
        ServerError::NotAlone(_) => {
            anyhow!("{error}\nRun `bizurfs node` on it, and name the cluster with --peers.")
        }
        _ => error.into(),
    })?;
    let client = connect(&server, &secret, options).await?;
    Ok((server, client))
}

pub async fn connect(server: &Server, secret: &Secret, options: ClientOptions) -> Result<Client> {
    let peers = [server.address()];
    tokio::select! {
        connected = Client::connect(&peers, secret, options) => Ok(connected?),
        error = server.failed() => bail!(error),
    }
}

/// The filesystem that an administrative command works on.
pub struct AdministeredFilesystem {
    pub client: Client,
    _local_node: Option<Server>,
}

impl AdministeredFilesystem {
    /// Like [`Self::open`], but `data` may be new.
    pub async fn open_or_create(connection: &Connection, data: Option<PathBuf>) -> Result<Self> {
        let Some(data) = data else { return Self::open(connection, None).await };
        let data = sole_source(connection, data)?;
        let (server, client) = start(&data, connection.filesystem_options()).await?;
        Ok(Self { client, _local_node: Some(server) })
    }

    /// Opens the existing local filesystem in `data` if that is given, and else the cluster's.
    pub async fn open(connection: &Connection, data: Option<PathBuf>) -> Result<Self> {
        let options = connection.filesystem_options();
        let Some(data) = data else {
            return Ok(Self { client: connection.connect(options).await?, _local_node: None });
        };
        let data = sole_source(connection, data)?;
        let cause = match data.read_dir().map(|mut entries| entries.next()) {
            Ok(Some(_)) => {
                let (server, client) = start(&data, options).await?;
                return Ok(Self { client, _local_node: Some(server) });
            }
            Ok(None) => "it is empty".into(),
            Err(error) => error.to_string(),
        };
        bail!(
            "there is no filesystem in {data:?}: {cause}\nName the --data directory of a local mount."
        )
    }
}
