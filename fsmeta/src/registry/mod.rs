//! The registry of mounts: this mount's own record, and what it learns from the others'.

mod heartbeat;
pub mod notes;
mod others;
mod serials;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bizur::{Client, Transaction};
use parking_lot::Mutex;

use self::heartbeat::Heart;
use self::others::OtherMounts;
use self::serials::{BlobSerials, InodeSerials};
pub use self::serials::{SERIALS_PER_RESERVATION, inode_serials, is_reserved, reserve};
use crate::layout::{Blob, MountId, MountRecord, Value, keys};
use crate::open_files::OpenFiles;
use crate::records::{self, Seen};
use crate::stores::Stores;
use crate::{Options, Result, Tuning, Workload};

/// This mount's place in the registry. It tells the others which files it has open, and how its
/// object stores are.
pub struct Registration {
    client: Client,
    files: Arc<OpenFiles>,
    stores: Arc<Stores>,
    host: String,
    mount_point: String,
    tuning: Tuning,
    /// Zero until the first heartbeat.
    id: AtomicU64,
    heart: tokio::sync::Mutex<Heart>,
    inode_serials: InodeSerials,
    blob_serials: Mutex<BlobSerials>,
    workload: Mutex<Workload>,
    others: Mutex<OtherMounts>,
}

impl Registration {
    pub fn new(
        client: Client,
        files: Arc<OpenFiles>,
        stores: Arc<Stores>,
        options: Options,
    ) -> Self {
        Self {
            client,
            files,
            stores,
            host: options.host,
            mount_point: options.mount_point,
            tuning: options.tuning,
            id: AtomicU64::new(0),
            heart: tokio::sync::Mutex::default(),
            inode_serials: InodeSerials::default(),
            blob_serials: Mutex::default(),
            workload: Mutex::default(),
            others: Mutex::default(),
        }
    }

    pub fn id(&self) -> MountId {
        self.id.load(Ordering::Acquire)
    }

    pub async fn next_inode_serial(&self) -> Result<u64> {
        self.inode_serials.next(&self.client).await
    }

    pub fn start_blob(&self) -> u64 {
        self.blob_serials.lock().start()
    }

    pub fn settle_blobs<'a>(&self, blobs: impl IntoIterator<Item = &'a Blob>) {
        let mut serials = self.blob_serials.lock();
        blobs.into_iter().for_each(|blob| serials.settle(blob.serial));
    }

    pub fn show_workload(&self, workload: Workload) {
        *self.workload.lock() = workload;
    }

    /// True may be a heartbeat out of date.
    pub async fn is_live(&self, id: MountId) -> Result<bool> {
        if self.others.lock().saw_live(id) {
            return Ok(true);
        }
        records::is_live(&self.client, id).await
    }

    /// See [`OtherMounts::horizon`].
    pub fn horizon(&self) -> Option<(Vec<MountId>, Duration)> {
        self.others.lock().horizon()
    }

    /// See [`OtherMounts::sweep_duty`].
    pub fn sweep_duty(&self) -> Option<BTreeMap<MountId, u64>> {
        self.others.lock().sweep_duty()
    }

    /// Drops a gone mount that has been cleaned up after.
    pub async fn forget_swept(&self, id: MountId) -> Result<()> {
        forget(&self.client, id).await?;
        self.others.lock().swept(id);
        Ok(())
    }
}

/// Marks a mount as gone, for a sweep to clean up after. False if it has spoken since.
pub async fn retire(
    client: &Client,
    id: MountId,
    old: &Seen<MountRecord>,
    settled: u64,
) -> Result<bool> {
    let new = MountRecord { live: false, blobs_settled: settled, ..old.value.clone() };
    let retire = Transaction::new()
        .require_version(keys::mount(id), old.version)
        .put(keys::mount(id), new.encode())
        .even_when_full();
    Ok(records::try_commit(client, retire).await?.is_some())
}

/// Deletes all that the registry holds of a mount.
pub async fn forget(client: &Client, id: MountId) -> Result<()> {
    let keys = [keys::mount(id), keys::open_set(id), keys::note(id)];
    client.commit(keys.into_iter().fold(Transaction::new(), Transaction::delete)).await?;
    Ok(())
}
