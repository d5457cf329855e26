//! Keeping this mount's record, open set and note in the registry.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bizur::{Transaction, TroubleKind};
use bytes::Bytes;

use super::{Registration, forget, reserve, retire};
use crate::layout::{MountId, MountNote, MountRecord, OpenSet, Value, keys};
use crate::records::{self, Seen};
use crate::{Error, Result};

const BEATS_PER_SALT: u64 = 8;

#[derive(Default)]
pub struct Heart {
    /// The open set that the registry is known to hold.
    published: Option<Bytes>,
    /// The note, likewise.
    noted: Option<Bytes>,
    left: bool,
}

impl Registration {
    pub async fn keep_beating(self: Arc<Self>) {
        let mut failing = false;
        loop {
            self.client.runtime().sleep(self.tuning.heartbeat).await;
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
        let mut heart = self.heart.lock().await;
        if heart.left {
            return Err(Error::BadHandle);
        }
        let read_at = self.client.runtime().now();
        let registry = records::read_registry(&self.client).await?;
        let id = self.id();
        match registry.get(&id).filter(|record| record.live) {
            Some(record) => self.beat(id, record, &mut heart).await?,
            None => self.register(&mut heart).await?,
        }
        // Only now: silence must not count while nobody can write to the registry.
        let silent = self.others.lock().observe(id, &registry, read_at, &self.tuning);
        for (id, record) in silent.into_iter().filter_map(|id| registry.get_key_value(&id)) {
            if retire(&self.client, *id, record, record.blobs_settled).await? {
                let MountRecord { host, mount_point, .. } = &record.value;
                tracing::warn!(?host, ?mount_point, "evicted a mount that had gone silent");
            }
        }
        Ok(())
    }

    /// The open set is taken after the previous beat was read, which `OtherMounts` relies on.
    async fn beat(&self, id: MountId, old: &Seen<MountRecord>, heart: &mut Heart) -> Result<()> {
        let blobs_settled = self.blob_serials.lock().settled();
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
        let old = self.id();
        if old != 0 {
            tracing::warn!("this mount was evicted and its locks are lost; registering it again");
            self.files.lose_locks_of(old);
        }
        let id = reserve(&self.client).await?;
        let blobs_settled = self.blob_serials.lock().settled();
        let record = MountRecord {
            host: self.host.clone(),
            mount_point: self.mount_point.clone(),
            since: records::now(&self.client),
            live: true,
            beat: 0,
            blobs_settled,
        };
        let register = Transaction::new()
            .put(keys::mount(id), record.encode())
            .put(keys::open_set(id), OpenSet::new(&self.files.inos(), 0).encode())
            .put(keys::note(id), self.note().encode())
            .even_when_full();
        (heart.published, heart.noted) = (None, None);
        self.client.commit(register).await?;
        self.id.store(id, Ordering::Release);
        if old == 0 {
            self.inode_serials.start_with(id).await;
        }
        Ok(())
    }

    fn note(&self) -> MountNote {
        let (stores, client) = (&self.stores, &self.client);
        // The nodes report the rest themselves, and sooner.
        let mut paths = client.troubles();
        paths.retain(|it| matches!(it.kind, TroubleKind::Relayed | TroubleKind::Lossy));
        MountNote {
            version: env!("CARGO_PKG_VERSION").into(),
            troubles: stores.troubles(),
            writing_to: stores.writing_to(),
            client: client.caches().then(|| client.id()),
            paths,
            workload: self.workload.lock().clone(),
        }
    }

    /// Leaves the registry for good: without trace if `tidy`, or else asking for a sweep.
    pub async fn leave(&self, tidy: bool) -> Result<()> {
        let mut heart = self.heart.lock().await;
        heart.left = true;
        let (id, unsettled) = (self.id(), self.blob_serials.lock().first_unsettled());
        if tidy && unsettled.is_none() {
            return forget(&self.client, id).await;
        }
        let settled = unsettled.unwrap_or(MountRecord::ALL_SETTLED);
        while let Some(record) =
            records::read::<MountRecord>(&self.client, &keys::mount(id)).await?
            && !retire(&self.client, id, &record, settled).await?
        {}
        Ok(())
    }
}
