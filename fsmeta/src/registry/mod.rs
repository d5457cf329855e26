//! The registry of mounts: this mount's own record, and what it learns from the others'.

pub mod notes;
mod others;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bizur::Transaction;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::filesystem::Mount;
use crate::layout::{Blob, MountId, MountRecord, OpenSet, Value, decode_counter, keys};
use crate::records::{self, Seen};
use crate::{Error, Result, Workload};
pub use others::OtherMounts;

pub const SERIALS_PER_RESERVATION: u64 = 1 << 16;
const BEATS_PER_SALT: u64 = 8;

pub struct Registration {
    host: String,
    mount_point: String,
    /// Zero until the first heartbeat.
    id: AtomicU64,
    heart: tokio::sync::Mutex<Heart>,
    inode_serials: tokio::sync::Mutex<Range<u64>>,
    blob_serials: Mutex<BlobSerials>,
    workload: Mutex<Workload>,
    pub watch: Mutex<OtherMounts>,
}

#[derive(Default)]
struct Heart {
    /// The open set that the registry is known to hold.
    published: Option<Bytes>,
    /// The note, likewise.
    noted: Option<Bytes>,
    left: bool,
}

#[derive(Default)]
struct BlobSerials {
    next: u64,
    /// Blobs that may exist without a file that owns them.
    unsettled: BTreeSet<u64>,
}

impl Registration {
    pub fn new(host: String, mount_point: String) -> Self {
        Self {
            host,
            mount_point,
            id: AtomicU64::new(0),
            heart: tokio::sync::Mutex::default(),
            inode_serials: tokio::sync::Mutex::default(),
            blob_serials: Mutex::default(),
            workload: Mutex::default(),
            watch: Mutex::default(),
        }
    }

    pub fn id(&self) -> MountId {
        self.id.load(Ordering::Acquire)
    }

    pub fn start_blob(&self) -> u64 {
        let mut serials = self.blob_serials.lock();
        let serial = serials.next;
        serials.next += 1;
        serials.unsettled.insert(serial);
        serial
    }

    pub fn settle_blobs<'a>(&self, blobs: impl IntoIterator<Item = &'a Blob>) {
        let mut serials = self.blob_serials.lock();
        for blob in blobs {
            serials.unsettled.remove(&blob.serial);
        }
    }

    fn first_unsettled_blob(&self) -> Option<u64> {
        self.blob_serials.lock().unsettled.first().copied()
    }

    fn blobs_settled(&self) -> u64 {
        let serials = self.blob_serials.lock();
        serials.unsettled.first().copied().unwrap_or(serials.next)
    }
}

/// A number that nobody else has or will get. It is a mount id, and names a range of inode serials.
pub async fn reserve(client: &bizur::Client) -> Result<u64> {
    let key = keys::reservations();
    let committed = client.commit(Transaction::new().add(key.clone(), 1).even_when_full()).await?;
    // Inode numbers have 47 bits for the serial.
    let number = committed.sum(&key).filter(|number| (1..1 << 31).contains(number));
    number.map(i64::unsigned_abs).ok_or(Error::Corrupt("inode numbers have run out".into()))
}

pub async fn is_reserved(client: &bizur::Client, number: u64) -> Result<bool> {
    let counter = client.get(&keys::reservations()).await?;
    let last = counter.map_or(Ok(0), |counter| decode_counter(&counter.value))?;
    Ok(number <= last.unsigned_abs())
}

/// Marks a mount as gone, for a sweep to clean up after. False if it has spoken since.
pub async fn retire(
    client: &bizur::Client,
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

pub fn inode_serials(reservation: u64) -> Range<u64> {
    reservation * SERIALS_PER_RESERVATION..(reservation + 1) * SERIALS_PER_RESERVATION
}

impl Mount {
    pub async fn next_inode_serial(&self) -> Result<u64> {
        let mut serials = self.registration.inode_serials.lock().await;
        loop {
            if let Some(serial) = serials.next() {
                return Ok(serial);
            }
            *serials = inode_serials(reserve(&self.client).await?);
        }
    }

    /// True may be a heartbeat out of date.
    pub async fn is_live(&self, id: MountId) -> Result<bool> {
        if self.registration.watch.lock().saw_live(id) {
            return Ok(true);
        }
        records::is_live(&self.client, id).await
    }

    pub async fn keep_beating(self: Arc<Self>) {
        let mut failing = false;
        loop {
            self.sleep(self.tuning.heartbeat).await;
            let beaten = self.heartbeat().await;
            match &beaten {
                Err(error) if !failing => tracing::warn!(%error, "cannot reach the mount registry"),
                Ok(()) if failing => tracing::info!("the mount registry is back"),
                _ => {}
            }
            failing = beaten.is_err();
        }
    }

    /// Shows that this mount lives, registering it if need be, and evicts those that have not.
    pub async fn heartbeat(&self) -> Result<()> {
        let mut heart = self.registration.heart.lock().await;
        if heart.left {
            return Err(Error::BadHandle);
        }
        let read_at = self.uptime();
        let registry = records::read_registry(&self.client).await?;
        let id = self.registration.id();
        match registry.get(&id).filter(|record| record.live) {
            Some(record) => self.beat(id, record, &mut heart).await?,
            None => self.register(&mut heart).await?,
        }
        // Only now: silence must not count while nobody can write to the registry.
        let silent = self.registration.watch.lock().observe(id, &registry, read_at, &self.tuning);
        for (id, record) in silent.into_iter().filter_map(|id| registry.get_key_value(&id)) {
            if retire(&self.client, *id, record, record.blobs_settled).await? {
                let MountRecord { host, mount_point, .. } = &record.value;
                tracing::warn!(?host, ?mount_point, "evicted a mount that had gone silent");
            }
        }
        Ok(())
    }

    /// The open set is taken after the previous beat was read, which [`OtherMounts`] relies on.
    async fn beat(&self, id: MountId, old: &Seen<MountRecord>, heart: &mut Heart) -> Result<()> {
        let blobs_settled = self.registration.blobs_settled();
        let new = MountRecord { beat: old.beat + 1, blobs_settled, ..old.value.clone() };
        let open = OpenSet::new(&self.files.inos(), new.beat / BEATS_PER_SALT).encode();
        let mut beat = Transaction::new()
            .require_version(keys::mount(id), old.version)
            .put(keys::mount(id), new.encode())
            .even_when_full();
        if heart.published.take().as_ref() != Some(&open) {
            beat = beat.put(keys::open_set(id), open.clone());
        }
        let note = self.note().encode();
        if heart.noted.take().as_ref() != Some(&note) {
            beat = beat.put(keys::note(id), note.clone());
        }
        if records::try_commit(&self.client, beat).await?.is_some() {
            (heart.published, heart.noted) = (Some(open), Some(note));
        }
        Ok(())
    }

    async fn register(&self, heart: &mut Heart) -> Result<()> {
        let registration = &self.registration;
        let old = registration.id();
        if old != 0 {
            tracing::warn!("this mount was evicted and its locks are lost; registering it again");
            for file in self.files.all() {
                file.state.lock().lose_locks_of(old);
            }
        }
        let id = reserve(&self.client).await?;
        let record = MountRecord {
            host: registration.host.clone(),
            mount_point: registration.mount_point.clone(),
            since: self.timestamp(),
            live: true,
            beat: 0,
            blobs_settled: registration.blobs_settled(),
        };
        let register = Transaction::new()
            .put(keys::mount(id), record.encode())
            .put(keys::open_set(id), OpenSet::new(&self.files.inos(), 0).encode())
            .put(keys::note(id), self.note().encode())
            .even_when_full();
        (heart.published, heart.noted) = (None, None);
        self.client.commit(register).await?;
        registration.id.store(id, Ordering::Release);
        if old == 0 {
            *registration.inode_serials.lock().await = inode_serials(id);
        }
        Ok(())
    }

    /// Leaves the registry for good: without trace if `tidy`, or else asking for a sweep.
    pub async fn leave(&self, tidy: bool) -> Result<()> {
        let mut heart = self.registration.heart.lock().await;
        heart.left = true;
        let (id, unsettled) = (self.registration.id(), self.registration.first_unsettled_blob());
        if tidy && unsettled.is_none() {
            return self.forget_mount(id).await;
        }
        let settled = unsettled.unwrap_or(MountRecord::ALL_SETTLED);
        while let Some(record) =
            records::read::<MountRecord>(&self.client, &keys::mount(id)).await?
            && !retire(&self.client, id, &record, settled).await?
        {}
        Ok(())
    }

    pub async fn forget_mount(&self, id: MountId) -> Result<()> {
        let keys = [keys::mount(id), keys::open_set(id), keys::note(id)];
        self.client.commit(keys.into_iter().fold(Transaction::new(), Transaction::delete)).await?;
        Ok(())
    }
}
