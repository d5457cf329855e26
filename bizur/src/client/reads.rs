//! Reads of records: from the cache if a lease allows, else from the leader.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt, TryStreamExt};

use super::calls::failure;
use super::{Client, without_keyspace};
use crate::ids::{BucketId, ShardId, Slot};
use crate::key::prefix_end;
use crate::limits::{self, check};
use crate::wire::{Cursor, Operation, Outcome, Read, Row, Rows, Target};
use crate::{Bucket, Entry, Error, Key, Link, Page, Record, Result, Scan, Snapshot};

const PREFETCH_ROWS: usize = 256;

impl Client {
    /// The record at `key`.
    pub async fn get(&self, key: &Key) -> Result<Option<Record>> {
        let snapshot = self.get_many(key.bucket(), std::slice::from_ref(key.bytes())).await?;
        Ok(snapshot.records.into_iter().next().flatten())
    }

    /// Several keys of one bucket, at one instant.
    pub async fn get_many(&self, bucket: Bucket, keys: &[Bytes]) -> Result<Snapshot> {
        check("keys in a read", keys.len(), limits::TRANSACTION_STEPS)?;
        let keys = keys.iter().map(|key| self.checked_key(key)).collect::<Result<_>>()?;
        let read = Read { target: Target::Keys(keys), link: Link::default() };
        let (found, fresh_for) = self.read(self.locate(bucket).await?, &read).await?;
        if found.next.is_some() {
            return Err(Error::TooLarge {
                what: "bytes in a read",
                limit: limits::FRAME_BYTES / 2,
            });
        }
        Ok(Snapshot { records: found.rows.into_iter().map(|row| row.record).collect(), fresh_for })
    }

    /// The entry at `key` and what it refers to, at one instant.
    ///
    /// A caching client also fetches the keys that share its first `siblings` bytes, a page at a
    /// time, so that later lookups among them cost nothing, whether they hit or miss.
    pub async fn lookup(&self, key: &Key, siblings: usize, link: &Link) -> Result<Option<Entry>> {
        let (bucket, wanted) = (self.locate(key.bucket()).await?, self.checked_key(key.bytes())?);
        let read =
            Read { target: Target::Keys(vec![wanted.clone()]), link: self.checked_link(link)? };
        let only = |found: Rows| {
            found
                .rows
                .into_iter()
                .find(|row| row.key == wanted)
                .and_then(|row| entry(key.bucket(), row))
        };
        if let Some(at) = self.cut() {
            return Ok(only(self.read_past(bucket, read, at).await?));
        }
        if let Some((found, _)) = self.read_cached(bucket, &read) {
            return Ok(only(found));
        }
        let prefix = wanted.slice(..=siblings.min(key.bytes().len()));
        let from = self.0.cache.lock().prefetch_from(self.0.runtime.now(), bucket, prefix.clone());
        if let Some(from) = from.filter(|from| *from <= wanted) {
            let page = Read::range(from, prefix_end(&prefix), PREFETCH_ROWS, read.link.clone());
            let (found, _) = self.read_remote(bucket, &page).await?;
            if found.next.as_ref().is_none_or(|next| wanted < *next) {
                return Ok(only(found));
            }
        }
        Ok(only(self.read_remote(bucket, &read).await?.0))
    }

    /// Whether a read of `bucket` would probably start a new lease, with room in the cache for more
    /// than was asked. Reads that are made beside it then save later ones their round trip.
    pub fn is_worth_prefetching(&self, bucket: Bucket) -> bool {
        self.leasable(bucket).is_some_and(|bucket| {
            self.0.cache.lock().welcomes_first_page(self.0.runtime.now(), bucket)
        })
    }

    /// For how long no other client changes `bucket` without a [recall](Client::on_recall). That
    /// covers whatever is read from it after this call, and nothing that was read before.
    pub fn fresh_for(&self, bucket: Bucket) -> Duration {
        self.leasable(bucket).map_or(Duration::ZERO, |bucket| {
            self.0.cache.lock().fresh_for(self.0.runtime.now(), bucket)
        })
    }

    /// Names the present lease on `bucket`. Between two calls that return the same number, no other
    /// client has changed the bucket.
    pub fn tenure(&self, bucket: Bucket) -> Option<u64> {
        self.0.cache.lock().tenure(self.0.runtime.now(), self.leasable(bucket)?)
    }

    /// `None` before the client is ready, and in a snapshot.
    fn leasable(&self, bucket: Bucket) -> Option<BucketId> {
        let shards = self.0.shards.get().filter(|_| self.cut().is_none())?;
        Some(self.0.place_of(bucket, *shards))
    }

    /// The next page of a scan.
    pub async fn scan(&self, scan: &Scan) -> Result<Page> {
        let bucket = scan.prefix.bucket();
        let prefix = self.checked_key(scan.prefix.bytes())?;
        // One more than a key, for a scan that resumes after the longest.
        check("bytes in a key", scan.from.len().saturating_sub(1), limits::KEY_BYTES)?;
        let from = self.in_keyspace(&scan.from).max(prefix.clone());
        let read =
            Read::range(from, prefix_end(&prefix), scan.limit, self.checked_link(&scan.link)?);
        let (found, _) = self.read(self.locate(bucket).await?, &read).await?;
        Ok(Page {
            more: found.next.is_some(),
            entries: found.rows.into_iter().filter_map(|row| entry(bucket, row)).collect(),
        })
    }

    /// The entries of all buckets whose keys start with `prefix`, from all shards at once.
    ///
    /// A key that exists throughout appears exactly once. Only keys of one bucket are in order.
    pub fn entries(
        &self,
        prefix: &[u8],
    ) -> impl Stream<Item = Result<Entry>> + Send + Unpin + use<> {
        let client = self.clone();
        self.walk(Slot::Records(0), prefix).try_filter_map(move |(bucket, row)| {
            let bucket =
                client.0.shards.get().and_then(|shards| client.0.bucket_at(bucket, *shards));
            std::future::ready(Ok(bucket.and_then(|bucket| entry(bucket, row))))
        })
    }

    /// Walks the buckets of `first`'s kind.
    pub(super) fn walk(
        &self,
        first: Slot,
        prefix: &[u8],
    ) -> stream::BoxStream<'static, Result<(BucketId, Row)>> {
        self.walk_stored(first, self.checked_key(prefix))
    }

    /// The same with the key space in the prefix.
    pub(super) fn walk_stored(
        &self,
        first: Slot,
        prefix: Result<Bytes>,
    ) -> stream::BoxStream<'static, Result<(BucketId, Row)>> {
        let client = self.clone();
        let all_shards = async move {
            let (prefix, shards) = (prefix?, client.shards().await?);
            let walks =
                (0..shards).map(|shard| client.clone().walk_shard(shard, first, prefix.clone()));
            Ok::<_, Error>(stream::select_all(walks))
        };
        stream::once(all_shards).try_flatten().boxed()
    }

    fn walk_shard(
        self,
        shard: ShardId,
        first: Slot,
        prefix: Bytes,
    ) -> stream::BoxStream<'static, Result<(BucketId, Row)>> {
        let pages = stream::try_unfold(Some(Cursor::start_of(first)), move |cursor| {
            let (client, prefix) = (self.clone(), prefix.clone());
            async move {
                let Some(Cursor { slot, key: from }) = cursor else { return Ok(None) };
                let walk = match client.cut().filter(|_| !slot.holds_blobs()) {
                    Some(at) => Operation::WalkAt { prefix, from, at },
                    None => Operation::Walk { prefix, from },
                };
                match client.call(BucketId { shard, slot }, walk).await? {
                    Outcome::Walked { rows, next } => {
                        let rows = rows
                            .into_iter()
                            .map(move |(slot, row)| Ok((BucketId { shard, slot }, row)));
                        Ok(Some((stream::iter(rows), next)))
                    }
                    other => Err(failure(other)),
                }
            }
        });
        pages.try_flatten().boxed()
    }

    pub(super) async fn locate(&self, bucket: Bucket) -> Result<BucketId> {
        Ok(self.0.place_of(bucket, self.shards().await?))
    }

    fn checked_key(&self, key: &[u8]) -> Result<Bytes> {
        check("bytes in a key", key.len(), limits::KEY_BYTES).map(|()| self.in_keyspace(key))
    }

    fn checked_link(&self, link: &Link) -> Result<Link> {
        check("prefixes in a link", link.prefixes.len(), limits::LINK_PREFIXES)?;
        let prefix = |prefix: &Bytes| {
            check("bytes in a key", prefix.len().saturating_add(link.len), limits::KEY_BYTES)?;
            Ok(self.in_keyspace(prefix))
        };
        Ok(Link {
            len: link.len,
            prefixes: link.prefixes.iter().map(prefix).collect::<Result<_>>()?,
        })
    }

    async fn read(&self, bucket: BucketId, read: &Read) -> Result<(Rows, Duration)> {
        if let Some(at) = self.cut() {
            return Ok((self.read_past(bucket, read.clone(), at).await?, Duration::ZERO));
        }
        match self.read_cached(bucket, read) {
            Some(hit) => Ok(hit),
            None => self.read_remote(bucket, read).await,
        }
    }

    fn read_cached(&self, bucket: BucketId, read: &Read) -> Option<(Rows, Duration)> {
        let mut cache = self.0.cache.lock();
        let hit = cache.read(self.0.runtime.now(), bucket, read);
        cache.stats.cache_hits += u64::from(hit.is_some());
        hit
    }

    async fn read_remote(&self, bucket: BucketId, read: &Read) -> Result<(Rows, Duration)> {
        // In this order: a commit abandoned after the check also voids the ticket.
        let ticket = self.0.cache.lock().ticket(self.0.runtime.now(), bucket);
        let ticket = ticket.filter(|_| self.0.lock().calls.may_lease(bucket.shard));
        let operation = match ticket.as_ref().and_then(|ticket| ticket.session) {
            Some(session) => Operation::ReadInSession { read: read.clone(), session },
            None => Operation::Read { read: read.clone(), lease: ticket.is_some() },
        };
        let outcome = self.call(bucket, operation).await?;
        let Outcome::Read { rows, as_of, lease } = outcome else { return Err(failure(outcome)) };
        let Some(ticket) = ticket else { return Ok((rows, Duration::ZERO)) };
        let mut cache = self.0.cache.lock();
        cache.fill(ticket, read, &rows, as_of, lease);
        // Only the cache knows whether the lease still covers these keys.
        let leased = matches!(read.target, Target::Keys(_))
            .then(|| cache.read(self.0.runtime.now(), bucket, read));
        Ok(leased.flatten().unwrap_or((rows, Duration::ZERO)))
    }
}

fn entry(bucket: Bucket, row: Row) -> Option<Entry> {
    Some(Entry {
        key: Key::new(bucket, without_keyspace(&row.key)),
        record: row.record?,
        linked: row.linked,
    })
}
