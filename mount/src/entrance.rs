//! From a cluster's addresses and secret into one of its volumes.

use std::time::Duration;

use anyhow::{Result, ensure};
use bizur::{Address, Client, ClientOptions, Secret, Volume};

use crate::terminal::ProgressLine;

const SILENT_WAIT: Duration = Duration::from_secs(1);

pub struct Entrance {
    pub peers: Vec<Address>,
    pub secret: Secret,
}

impl Entrance {
    /// A credential leads into its own volume, and a secret by default into the default one.
    pub async fn enter(&self, volume: Option<&str>, options: ClientOptions) -> Result<Client> {
        match (self.secret.grant(), volume) {
            (Some(grant), Some(wanted)) => {
                let own = grant.volume().name();
                ensure!(own == wanted, "the credential is for the volume {own:?}, not {wanted:?}");
            }
            (None, Some(name)) if name != Volume::DEFAULT => {
                let grant = self.ask(&options).await?.enter_volume(name).await?;
                return self.connect(&self.secret.credential(&grant)?, options).await;
            }
            _ => {}
        }
        self.connect(&self.secret, options).await
    }

    pub async fn enter_to_delete(&self, volume: &str, options: ClientOptions) -> Result<Client> {
        let grant = self.ask(&options).await?.enter_volume_to_delete(volume).await?;
        self.connect(&self.secret.credential(&grant)?, options).await
    }

    /// A client that no leader will wait for once it is dropped.
    async fn ask(&self, options: &ClientOptions) -> Result<Client> {
        let mut plain = ClientOptions::default();
        plain.timeout = options.timeout;
        self.connect(&self.secret, plain).await
    }

    async fn connect(&self, secret: &Secret, options: ClientOptions) -> Result<Client> {
        let (client, progress) = (Client::new(&self.peers, secret, options)?, ProgressLine::new());
        let notice = async {
            tokio::time::sleep(SILENT_WAIT).await;
            progress.announce("waiting for the cluster");
            std::future::pending().await
        };
        let ready = tokio::select! {
            ready = client.ready() => ready,
            () = notice => Ok(()),
        };
        ensure!(
            !matches!(ready, Err(bizur::Error::WrongSecret(_))) || self.secret.grant().is_none(),
            "this credential is for another cluster, or the cluster's secret has been changed\n\
             Ask its administrator for a new one."
        );
        Ok(ready.map(|()| client)?)
    }
}
