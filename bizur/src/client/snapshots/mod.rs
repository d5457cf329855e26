//! Snapshots of a key space. The catalogue says which exist; the shards are told what it says.

mod keeper;
mod past;
mod shards;
mod taking;

use std::time::Duration;

use bytes::Bytes;

use super::Client;
use super::calls::failure;
use super::census::RETRY;
use crate::catalogue::SnapshotOrder;
use crate::codec::{decode_record, encode_record};
use crate::ids::BucketId;
use crate::limits::{SNAPSHOTS, check};
use crate::reserved::catalogue_key;
use crate::wire::{Commit, Edit, Operation, Outcome, Read, SNAPSHOT_LEVEL, Target, Test};
use crate::{Catalogue, Error, Link, Period, Record, Result, Schedule, SnapshotInfo, Version};

/// A new cluster, or one whose last node was just upgraded, reaches its level well within this.
const LEVEL_PATIENCE: Duration = Duration::from_secs(3);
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
        self.require_live().map(|()| self.snapshot_space())
    }

    async fn require_snapshot_level(&self) -> Result<()> {
        let began_at = self.0.runtime.now();
        loop {
            let status = self.status().await?;
            if status.protocol_level >= SNAPSHOT_LEVEL {
                return Ok(());
            }
            let behind = status.nodes.iter().find(|node| node.protocol < Some(SNAPSHOT_LEVEL));
            let stalled = status.nodes.iter().find(|node| node.disk_stalled);
            let is_late = self.0.runtime.now() - began_at >= LEVEL_PATIENCE;
            let obstacle = match behind.map(|node| (&node.address, &node.version)) {
                Some((node, Some(version))) => format!("{node} runs version {version}; upgrade it"),
                Some((node, None)) if is_late => format!("{node} is down; start or remove it"),
                None if let Some(node) = stalled.filter(|_| is_late) => {
                    format!("{} has a stalled disk; mend or remove it", node.address)
                }
                None if self.0.runtime.now() - began_at >= self.0.options.timeout => {
                    return Err(Error::Unavailable);
                }
                _ => {
                    self.0.runtime.sleep(RETRY).await;
                    continue;
                }
            };
            let need = "snapshots need a cluster whose nodes are all known to be upgraded";
            return Err(Error::Rejected(format!("{need}, but {obstacle}")));
        }
    }
}

impl SnapshotSpace<'_> {
    /// Without a version if it was never written. Leases do not cover reserved keys.
    async fn read(&self) -> Result<(Catalogue, Option<Version>)> {
        self.client.ready().await?;
        let target = Target::Keys(vec![catalogue_key(self.space)]);
        let rows =
            self.client.read_uncached(BucketId::CATALOGUES, Read { target, link: Link::default() });
        match rows.await?.rows.pop().and_then(|row| row.record) {
            Some(record) => Ok((decode_catalogue(&record)?, Some(record.version))),
            None => Ok((Catalogue::default(), None)),
        }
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
        if version.is_none() {
            self.client.require_snapshot_level().await?;
        }
        let key: Bytes = catalogue_key(self.space);
        let commit = Commit {
            conditions: vec![(key.clone(), version.map_or(Test::Absent, Test::Version))],
            edits: vec![(key, Edit::Put(encode_record(new)))],
            even_when_full: !grows,
            ..Commit::default()
        };
        self.client.count_durable_round();
        match self.client.call(BucketId::CATALOGUES, Operation::Commit(commit)).await? {
            Outcome::Applied(_) => Ok(true),
            Outcome::Refused { .. } => Ok(false),
            other => Err(failure(other)),
        }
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

fn decode_catalogue(record: &Record) -> Result<Catalogue> {
    decode_record(&record.value).map_err(|error| {
        Error::Incompatible(format!("this version cannot read the list of snapshots: {error}"))
    })
}
