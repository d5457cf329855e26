//! Listing and evicting mounts.

use bizur::Client;

use crate::layout::{MountNote, MountRecord, keys};
use crate::registry::notes::{self, Noted};
use crate::{Result, Timestamp, Workload, records, registry};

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

impl MountInfo {
    fn new(id: u64, MountRecord { host, mount_point, since, .. }: MountRecord) -> Self {
        Self { id, host, mount_point, since }
    }
}

/// The mounts that have neither left nor been evicted. Only a live mount evicts a dead one.
pub async fn mounts(client: &Client) -> Result<Vec<MountInfo>> {
    let live = records::read_registry(client).await?.into_iter().filter(|(_, mount)| mount.live);
    Ok(live.map(|(id, mount)| MountInfo::new(id, mount.value)).collect())
}

/// Releases all that a mount holds, as if it had gone silent. False if it is not registered.
///
/// One that still runs registers again, and its programs hear that their locks are lost.
pub async fn evict(client: &Client, id: u64) -> Result<bool> {
    while let Some(mount) = records::read::<MountRecord>(client, &keys::mount(id)).await?
        && mount.live
    {
        if registry::retire(client, id, &mount, mount.blobs_settled).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A registered mount, and what it says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MountReport {
    /// Which mount it is.
    pub mount: MountInfo,
    /// The version of this crate that it runs.
    pub version: String,
    /// For each object store that it cannot use, why not.
    pub troubles: Vec<String>,
    /// Its client, if that caches: see [`bizur::ClusterStatus::heard_clients`].
    pub client: Option<u64>,
    /// Its paths to nodes that lose packets, or lead through another node.
    pub paths: Vec<bizur::Trouble>,
    /// As of its last heartbeat.
    pub workload: Workload,
}

/// Like [`mounts`], with more. If one reports trouble, this waits for a sign that it still lives.
pub async fn mount_reports(client: &Client) -> Result<Vec<MountReport>> {
    let superblock = records::read_superblock(client).await?;
    let mounts = notes::read_afresh(client, 1, |note| !note.troubles.is_empty()).await?;
    let report = |Noted { id, record, note, is_silent }| {
        let MountNote { version, troubles, client, paths, workload, .. } = note;
        let troubles = troubles.into_iter().filter(|_| !is_silent);
        let troubles = troubles.filter_map(|(store, why)| superblock.as_ref()?.advice(store, &why));
        let mount = MountInfo::new(id, record);
        MountReport { mount, version, troubles: troubles.collect(), client, paths, workload }
    };
    Ok(mounts.into_iter().map(report).collect())
}
