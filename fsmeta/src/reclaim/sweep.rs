//! Searching the whole cluster for work that no mount has in its lists.

use std::collections::BTreeMap;
use std::sync::Arc;

use bizur::{Catalogue, Client};
use futures_util::{StreamExt, TryStreamExt};

use super::INODES_PER_READ;
use super::garbage::due_for_review;
use super::ownership::{delete_unowned, fence_writers};
use crate::backlog::{Chore, ReclaimBacklog};
use crate::blobs::Blobs;
use crate::layout::{Blob, MountId, MountRecord, keys};
use crate::locks::drop_dead_locks;
use crate::quotas::counters;
use crate::registry::{Registration, notes};
use crate::{Error, Result, records};

pub struct Sweeper {
    client: Client,
    backlog: Arc<ReclaimBacklog>,
    blobs: Arc<Blobs>,
    registration: Arc<Registration>,
}

impl Sweeper {
    pub fn new(
        client: Client,
        backlog: Arc<ReclaimBacklog>,
        blobs: Arc<Blobs>,
        registration: Arc<Registration>,
    ) -> Self {
        Self { client, backlog, blobs, registration }
    }

    /// Takes over all stored work, and then forgets the `gone` mounts. Should this one die with that
    /// work in its lists, its own eviction brings the next sweep.
    pub async fn sweep(&self, gone: BTreeMap<MountId, u64>) -> Result<()> {
        let mut marks = self.client.entries(&[keys::MARK]).ready_chunks(INODES_PER_READ);
        while let Some(entries) = marks.next().await {
            let inos = entries.into_iter().map(|entry| keys::ino_of(&entry?.key));
            let inos = inos.collect::<Result<Vec<_>>>()?;
            for (&ino, inode) in inos.iter().zip(records::read_inodes(&self.client, &inos).await?) {
                self.backlog.note_marked(ino, inode);
            }
        }
        let mut garbage = self.client.entries(&[keys::GARBAGE]);
        while let Some(entry) = garbage.try_next().await? {
            self.backlog.add_chore(Chore::Garbage(entry.key));
        }
        self.follow_snapshots(&mut Catalogue::default()).await?;
        let mut locks = self.client.entries(&[keys::LOCKS]);
        while let Some(entry) = locks.try_next().await? {
            let ino = keys::ino_of(&entry.key)?;
            match drop_dead_locks(&self.client, &self.registration, ino).await {
                Err(error @ Error::Corrupt(_)) => tracing::warn!(%error, "cannot release locks"),
                other => other?,
            }
        }
        notes::delete_leftovers(&self.client).await?;
        match counters::sweep(&self.client).await {
            Err(error @ Error::Corrupt(_)) => tracing::warn!(%error, "cannot sum up the quotas"),
            other => other?,
        }
        if gone.values().any(|&settled| settled != MountRecord::ALL_SETTLED) {
            let unsettled =
                |blob: &Blob| gone.get(&blob.writer).is_some_and(|&settled| blob.serial >= settled);
            let suspects = Vec::from_iter(self.blobs.list(unsettled).await?);
            fence_writers(&self.client, &suspects).await?;
            delete_unowned(&self.client, &self.blobs, &suspects).await?;
        }
        for id in gone.into_keys() {
            self.registration.forget_swept(id).await?;
        }
        Ok(())
    }

    /// Takes over what deleted snapshots held, unless the catalogue is as it was last `seen`.
    pub async fn follow_snapshots(&self, seen: &mut Catalogue) -> Result<()> {
        let catalogue = self.client.snapshots().await?;
        if catalogue != *seen {
            let mut due = due_for_review(&self.client, &catalogue);
            while let Some(key) = due.try_next().await? {
                self.backlog.add_chore(Chore::Held(key));
            }
        }
        *seen = catalogue;
        Ok(())
    }
}
