//! What an operator asks and sets without mounting.

use std::fmt;
use std::sync::Arc;

use bizur::{Client, Transaction};
use bytes::Bytes;
use futures_util::TryStreamExt;

use crate::blobs::Objects;
use crate::filesystem::ensure_superblock;
use crate::layout::{Blob, Value, keys};
use crate::{Error, Result, StoreProvider, Timestamp, Tuning, records};

/// A registered mount.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountInfo {
    /// Its number in the registry.
    pub id: u64,
    /// The host that it runs on.
    pub host: String,
    /// Where it is mounted there.
    pub mount_point: String,
    /// When it registered.
    pub since: Timestamp,
}

/// The mounts that have neither left nor been evicted. Only a live mount evicts a dead one.
pub async fn mounts(client: &Client) -> Result<Vec<MountInfo>> {
    let live = records::read_registry(client).await?.into_iter().filter(|(_, mount)| mount.live);
    let infos = live.map(|(id, mount)| MountInfo {
        id,
        since: mount.since,
        host: mount.value.host,
        mount_point: mount.value.mount_point,
    });
    Ok(infos.collect())
}

/// Where new large contents go. Metadata and small files always stay in the cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ContentsLocation {
    /// To the nodes.
    Cluster,
    /// To the object store at this address.
    Store(String),
}

impl fmt::Display for ContentsLocation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Cluster => "cluster",
            Self::Store(url) => url,
        })
    }
}

/// Where new large contents go now.
pub async fn contents_location(client: &Client) -> Result<ContentsLocation> {
    let superblock = records::read_superblock(client).await?;
    let url = superblock.and_then(|block| block.store_url(block.current_store).cloned());
    Ok(url.map_or(ContentsLocation::Cluster, ContentsLocation::Store))
}

/// Sends new large contents to `location`; what is stored stays where it is.
///
/// Nothing changes unless an object store first lets this process write, read, list and delete.
pub async fn set_contents_location(
    client: &Client,
    location: ContentsLocation,
    stores: Option<Arc<dyn StoreProvider>>,
) -> Result<()> {
    loop {
        let old = ensure_superblock(client, Tuning::default().chunk_bytes).await?;
        let mut new = old.value.clone();
        new.current_store = Blob::CLUSTER;
        if let ContentsLocation::Store(url) = &location {
            probe(&Objects::open(stores.as_ref(), &old, url)?, client.runtime().random()).await?;
            if !new.stores.contains(url) {
                new.stores.push(url.clone());
            }
            let before = new.stores.iter().take_while(|known| *known != url).count();
            new.current_store = before as u16 + 1;
        }
        let switch = Transaction::new()
            .require_version(keys::superblock(), old.version)
            .put(keys::superblock(), new.encode())
            .even_when_full();
        if records::try_commit(client, switch).await?.is_some() {
            return Ok(());
        }
    }
}

async fn probe(objects: &Objects, nonce: u64) -> Result<()> {
    let directory = objects.path("probes");
    let name = format!("{directory}/{nonce:016x}");
    let contents = Bytes::copy_from_slice(name.as_bytes());
    objects.store.put(name.clone(), contents.clone()).await?;
    let read = objects.store.get(name.clone()).await;
    let listed: Result<Vec<String>> = objects.store.list(directory).try_collect().await;
    objects.store.delete(name.clone()).await?;
    if read? == Some(contents) && listed?.contains(&name) {
        return Ok(());
    }
    Err(Error::ObjectStore("it does not show an object that was just written to it".into()))
}
