//! Snapshots of a key space. The catalogue says which exist; the shards are told what it says.

mod keeper;
mod past;
mod shards;
mod taking;

use std::time::Duration;

use super::Client;
use crate::catalogue::SnapshotOrder;
use crate::limits::{SNAPSHOTS, check};
use crate::reserved::catalogue_key;
use crate::{Catalogue, Period, Result, Schedule, SnapshotInfo, Version};

/// How long a delete waits for the shards. The keeper tells those that are away.
const DELETE_PATIENCE: Duration = Duration::from_secs(2);

/// The catalogue of one key space, whichever the client's own is.
#[derive(Clone, Copy)]
struct SnapshotSpace<'a> {
    client: &'a Client,
    space: u8,
}

impl Client {
    /// Takes a snapshot of the whole key space, at one instant between the call and its return.
    ///
    /// Changes pause for about two round trips and a sync, however much is stored. If shards are
    /// down, nothing pauses and the call fails after the timeout.
    pub async fn create_snapshot(&self, name: &str) -> Result<SnapshotInfo> {
        self.own_snapshots()?.take(&SnapshotOrder::named(name)?).await
    }

    /// Deletes a snapshot, even on full disks. The nodes then give back what only it held.
    pub async fn delete_snapshot(&self, name: &str) -> Result<()> {
        let space = self.own_snapshots()?;
        let (catalogue, ()) = space.change(|catalogue| catalogue.remove(name)).await?;
        space.announce(&catalogue, DELETE_PATIENCE).await;
        Ok(())
    }

    /// The key space's snapshots and their schedule.
    pub async fn snapshots(&self) -> Result<Catalogue> {
        Ok(self.snapshot_space().read().await?.0)
    }

    /// Has the nodes take snapshots by themselves. The first of each period is taken at once.
    pub async fn schedule_snapshots(&self, schedule: Schedule) -> Result<()> {
        let kept = Period::ALL.map(|period| usize::from(schedule.kept(period)));
        check("snapshots", kept.iter().sum(), SNAPSHOTS)?;
        let now = self.0.runtime.wall_clock();
        let set = |catalogue: &mut Catalogue| {
            catalogue.set_schedule(schedule, now);
            Ok(())
        };
        self.own_snapshots()?.change(set).await.map(drop)
    }

    /// From the next snapshot on, and while there are any, the nodes refuse clients of version
    /// 0.1.0 in this key space. It is for programs whose old versions would delete blobs that a
    /// snapshot needs. Records are safe without it.
    pub async fn bar_old_clients_from_snapshots(&self) -> Result<()> {
        let bar = |catalogue: &mut Catalogue| {
            catalogue.bars_version_1 = true;
            Ok(())
        };
        self.own_snapshots()?.change(bar).await.map(drop)
    }

    fn snapshot_space(&self) -> SnapshotSpace<'_> {
        SnapshotSpace { client: self, space: self.0.options.keyspace }
    }

    fn own_snapshots(&self) -> Result<SnapshotSpace<'_>> {
        self.require_secret().and(self.require_writable()).map(|()| self.snapshot_space())
    }
}

impl SnapshotSpace<'_> {
    async fn read(&self) -> Result<(Catalogue, Option<Version>)> {
        self.client.read_listing(catalogue_key(self.space)).await
    }

    async fn change<T>(
        &self,
        mut edit: impl FnMut(&mut Catalogue) -> Result<T>,
    ) -> Result<(Catalogue, T)> {
        loop {
            let (old, version) = self.read().await?;
            let mut new = old.clone();
            let value = edit(&mut new)?;
            let grows = new.snapshots().len() > old.snapshots().len();
            if new == old || self.write(&new, version, grows).await? {
                return Ok((new, value));
            }
        }
    }

    /// False if it is no longer at `version`.
    async fn write(&self, new: &Catalogue, version: Option<Version>, grows: bool) -> Result<bool> {
        self.client.write_listing(catalogue_key(self.space), new, version, grows).await
    }

    /// Gives up the cuts up to `id` that are not listed. Their takers can no longer list them.
    async fn settle(&self, id: u64) -> Result<()> {
        let settle = |catalogue: &mut Catalogue| {
            catalogue.settled_through = catalogue.settled_through.max(id);
            Ok(())
        };
        self.change(settle).await.map(drop)
    }
}
