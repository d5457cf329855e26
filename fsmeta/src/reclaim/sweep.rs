//! Searching the whole cluster for work that no mount has in its lists.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};

use super::ownership::{delete_unowned, fence_writers};
use super::{Chore, INODES_PER_READ};
use crate::filesystem::Mount;
use crate::layout::{Blob, MountId, MountRecord, keys};
use crate::registry::notes;
use crate::timers::EVICTIONS_PER_ROUTINE_SWEEP;
use crate::{Error, Result, records};

impl Mount {
    pub(super) async fn keep_sweeping(self: Arc<Self>) {
        let routine = self.tuning.eviction * EVICTIONS_PER_ROUTINE_SWEEP;
        let mut last_sweep = self.uptime();
        loop {
            self.sleep(self.tuning.heartbeat).await;
            let turn = self.backlog.sweep_turn.lock().await;
            let now = self.uptime();
            let duty = self.registration.watch.lock().sweep_duty();
            let gone = duty.filter(|gone| !gone.is_empty() || last_sweep + routine <= now);
            let requested = self.backlog.sweep_at.lock().take_if(|at| *at <= now).is_some();
            if gone.is_none() && !requested {
                continue;
            }
            let Err(error) = self.sweep(gone.unwrap_or_default()).await else {
                last_sweep = now;
                continue;
            };
            tracing::warn!(%error, "a sweep for unused space failed and will be tried again");
            self.request_sweep();
            drop(turn);
            self.sleep(self.tuning.eviction).await;
        }
    }

    /// Takes over all stored work, and then forgets the `gone` mounts. Should this one die with that
    /// work in its lists, its own eviction brings the next sweep.
    async fn sweep(&self, gone: BTreeMap<MountId, u64>) -> Result<()> {
        let mut marks = self.client.entries(&[keys::MARK]).ready_chunks(INODES_PER_READ);
        while let Some(entries) = marks.next().await {
            let inos = entries.into_iter().map(|entry| keys::ino_of(&entry?.key));
            let inos = inos.collect::<Result<Vec<_>>>()?;
            for (&ino, inode) in inos.iter().zip(records::read_inodes(&self.client, &inos).await?) {
                self.note_marked(ino, inode);
            }
        }
        let mut garbage = self.client.entries(&[keys::GARBAGE]);
        while let Some(entry) = garbage.try_next().await? {
            self.add_chore(Chore::Garbage(entry.key));
        }
        let mut locks = self.client.entries(&[keys::LOCKS]);
        while let Some(entry) = locks.try_next().await? {
            match self.drop_dead_locks(keys::ino_of(&entry.key)?).await {
                Err(error @ Error::Corrupt(_)) => tracing::warn!(%error, "cannot release locks"),
                other => other?,
            }
        }
        notes::delete_leftovers(&self.client).await?;
        if gone.values().any(|&settled| settled != MountRecord::ALL_SETTLED) {
            let unsettled =
                |blob: &Blob| gone.get(&blob.writer).is_some_and(|&settled| blob.serial >= settled);
            let suspects = Vec::from_iter(self.blobs.list(unsettled).await?);
            fence_writers(&self.client, &suspects).await?;
            delete_unowned(&self.client, &self.blobs, &suspects).await?;
        }
        for id in gone.into_keys() {
            self.forget_mount(id).await?;
            self.registration.watch.lock().swept(id);
        }
        Ok(())
    }
}
