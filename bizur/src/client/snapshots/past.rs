//! Reading snapshots, and what they hold.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};

use crate::client::Client;
use crate::client::calls::failure;
use crate::ids::{BucketId, Slot};
use crate::key::prefix_end;
use crate::reserved::{history_of, last_number, tallies_of};
use crate::wire::{AtCut, CutRequest, Operation, Outcome, PAGE_ROWS, Read, Rows, Target};
use crate::{Bucket, Catalogue, Error, Key, Link, Record, Result, SnapshotId};

const KEYS_AT_ONCE: usize = 16;

impl Client {
    /// A client that reads the records of a snapshot, over the same connections. It caches nothing.
    ///
    /// Its changes fail with [`Error::ReadOnly`], and once the snapshot is deleted its reads fail
    /// with [`Error::NoSuchSnapshot`]. Snapshots do not keep blobs: see
    /// [`Client::visit_kept_versions`].
    pub fn at(&self, snapshot: SnapshotId) -> Self {
        Self(self.0.clone(), Some(snapshot))
    }

    /// The snapshot that this client reads, if it came from [`Client::at`].
    pub fn snapshot_id(&self) -> Option<SnapshotId> {
        self.1
    }

    pub(in crate::client) fn cut(&self) -> Option<AtCut> {
        self.1.map(|id| AtCut { space: self.0.options.keyspace, id: id.get() })
    }

    /// In order, all buckets in which this client's snapshot differs from the earlier one `since`,
    /// and some others. That one may have been deleted. Without one, all that hold anything.
    pub async fn changed_buckets(&self, since: Option<SnapshotId>) -> Result<Vec<Bucket>> {
        self.require_secret()?;
        let (at, shards) = (self.cut().ok_or(Error::NoSuchSnapshot)?, self.shards().await?);
        let changed = |_| CutRequest::Changed { at, since: since.map_or(0, SnapshotId::get) };
        let outcomes = self.ask_shards(self.0.options.timeout, changed, |_| false).await;
        let mut buckets = Vec::new();
        for (shard, outcome) in (0..).zip(outcomes) {
            match outcome.ok_or(Error::Unavailable)? {
                Outcome::Slots(slots) => buckets.extend(
                    slots
                        .into_iter()
                        .flat_map(|slot| self.0.bucket_at(BucketId { shard, slot }, shards)),
                ),
                other => return Err(failure(other)),
            }
        }
        buckets.sort_unstable();
        Ok(buckets)
    }

    /// The bytes of the records that only snapshots have, by the newest snapshot that has them.
    ///
    /// Until the nodes have pruned it, what a deleted snapshot held counts for the one before.
    pub async fn snapshot_bytes(&self) -> Result<BTreeMap<SnapshotId, u64>> {
        let (catalogue, mut bytes) = (self.snapshots().await?, BTreeMap::<_, u64>::new());
        let prefix = Ok(tallies_of(self.0.options.keyspace));
        let mut tallies = Self(self.0.clone(), None).walk_stored(Slot::Records(0), prefix);
        while let Some((_, row)) = tallies.try_next().await? {
            let until = last_number(&row.key).min(catalogue.settled_through);
            if let Some((snapshot, record)) = catalogue.newest_through(until).zip(row.record) {
                let sum = bytes.entry(snapshot).or_default();
                *sum = sum.saturating_add(last_number(&record.value));
            }
        }
        Ok(bytes)
    }

    /// Visits what these keys held earlier and a snapshot still has, or one that is being taken,
    /// with the newest such snapshot. It covers all that was replaced or deleted before the call.
    ///
    /// A program whose records refer to blobs deletes a blob only if none of these does, and else
    /// looks again once that snapshot [is gone](Catalogue::is_gone).
    pub async fn visit_kept_versions(
        &self,
        keys: &[Key],
        mut visit: impl FnMut(&Key, &Record, SnapshotId),
    ) -> Result<()> {
        if !self.may_have_history(keys).await? {
            return Ok(());
        }
        let catalogue = self.snapshots().await?;
        let searches: Vec<_> = keys.iter().map(|key| self.kept_versions(&catalogue, key)).collect();
        let mut found = stream::iter(searches).flatten_unordered(KEYS_AT_ONCE);
        while let Some((key, versions)) = found.try_next().await? {
            versions.iter().for_each(|(record, snapshot)| visit(key, record, *snapshot));
        }
        Ok(())
    }

    /// One request for each bucket, which is all that it costs where there are no snapshots.
    async fn may_have_history(&self, keys: &[Key]) -> Result<bool> {
        for in_bucket in keys.chunk_by(|one, other| one.bucket() == other.bucket()) {
            let Some((first, last)) = in_bucket.iter().min().zip(in_bucket.iter().max()) else {
                continue;
            };
            let [from, last] = [first, last].map(|key| history_of(&self.in_keyspace(key.bytes())));
            let read = Read::range(from.into(), prefix_end(&last), 1, Link::default());
            if !self.read_uncached(self.locate(first.bucket()).await?, read).await?.rows.is_empty()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A page at a time.
    fn kept_versions<'a>(
        &'a self,
        catalogue: &'a Catalogue,
        key: &'a Key,
    ) -> stream::BoxStream<'a, Result<(&'a Key, KeptVersions)>> {
        let first = Bytes::from(history_of(&self.in_keyspace(key.bytes())));
        let end = prefix_end(&first);
        let pages = stream::try_unfold((Some(first), end), move |(from, end)| async move {
            let Some(from) = from else { return Ok(None) };
            let page = self.read_page(self.locate(key.bucket()).await?, from, end.clone()).await?;
            let kept = page.rows.into_iter().filter_map(|row| {
                let (record, newest) =
                    row.record.zip(catalogue.newest_through(last_number(&row.key)))?;
                (record.version.get() < newest.get()).then_some((record, newest))
            });
            Ok(Some(((key, kept.collect()), (page.next, end))))
        });
        pages.boxed()
    }

    pub(super) async fn read_page(&self, bucket: BucketId, from: Bytes, to: Bytes) -> Result<Rows> {
        self.read_uncached(bucket, Read::range(from, to, PAGE_ROWS, Link::default())).await
    }

    /// Reads the present, even for the client of a snapshot.
    pub(in crate::client) async fn read_uncached(
        &self,
        bucket: BucketId,
        read: Read,
    ) -> Result<Rows> {
        rows_of(self.call(bucket, Operation::Read { read, lease: false }).await?)
    }

    /// A leader bounds what it passes over, so its pages may be empty before the end.
    pub(in crate::client) async fn read_past(
        &self,
        bucket: BucketId,
        mut read: Read,
        at: AtCut,
    ) -> Result<Rows> {
        loop {
            let found =
                rows_of(self.call(bucket, Operation::ReadAt { read: read.clone(), at }).await?)?;
            match (&mut read.target, &found.next) {
                (Target::Range { from, .. }, Some(next)) if found.rows.is_empty() => {
                    *from = next.clone()
                }
                _ => return Ok(found),
            }
        }
    }
}

type KeptVersions = Vec<(Record, SnapshotId)>;

fn rows_of(outcome: Outcome) -> Result<Rows> {
    if let Outcome::Read { rows, .. } = outcome { Ok(rows) } else { Err(failure(outcome)) }
}
