//! Choosing where new large contents go.

use std::fmt;
use std::sync::Arc;

use bizur::Client;

use crate::layout::Blob;
use crate::stores::Objects;
use crate::{Result, StoreProvider, Tuning, records};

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
    let url = superblock.and_then(|block| block.store_url(block.current_store).map(String::from));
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
        let old = records::ensure_superblock(client, Tuning::default().chunk_bytes).await?;
        let mut new = old.value.clone();
        new.current_store = Blob::CLUSTER;
        if let ContentsLocation::Store(url) = &location {
            Objects::open(stores.as_ref(), &old, url)?.probe(client.runtime().random()).await?;
            new.choose_store(url);
        }
        if records::try_commit(client, old.replace_with(&new)).await?.is_some() {
            return Ok(());
        }
    }
}
