//! The leased cache: what may be answered without asking, and until when.

mod bucket;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use self::bucket::{CachedRecords, Settled};
use crate::ids::{Ballot, BucketId, ShardId};
use crate::timers::{EMBARGO, LEASE_TERM, RENEW_AFTER};
use crate::wire::{Applied, Edit, Patch, Read, Recall, Rows, Session};
use crate::{Bucket, ClientStats, Record};

/// The leases of a shard that is not read for this long are left to lapse.
const UNUSED: Duration = Duration::from_secs(30);
/// One bucket's prefetching stops at this fraction of the cache.
const PREFETCH_SHARE: usize = 8;
/// For this long after an eviction only first pages are prefetched. More would push out others.
const CROWDED: Duration = Duration::from_secs(10);

pub struct ReadCache {
    limit_bytes: usize,
    bytes: usize,
    crowded_until: Duration,
    shards: BTreeMap<ShardId, ShardLease>,
    /// Each outlives its records, as reads in flight are judged by it. There are 65,536 at most.
    buckets: FxHashMap<BucketId, CachedBucket>,
    pub stats: ClientStats,
}

#[derive(Default)]
struct ShardLease {
    session: Option<Session>,
    /// Grants under earlier ballots have been recalled.
    least_ballot: Ballot,
    expires_at: Duration,
    renewed_at: Duration,
    used_at: Duration,
    buckets: Vec<BucketId>,
}

#[derive(Default)]
struct CachedBucket {
    /// `Some` only if granted in the shard's current session.
    records: Option<Box<CachedRecords>>,
    /// How often `records` have begun anew.
    tenure: u64,
    /// Changing it voids every grant still in flight.
    generation: u64,
    /// The latest transaction known. An older read or write must not enter the cache.
    as_of: u64,
    /// Keys that this client is writing, and how many times over.
    writing: BTreeMap<Bytes, usize>,
    used_at: Duration,
    declined_until: Duration,
}

/// Taken before a read is sent.
pub struct Ticket {
    bucket: BucketId,
    generation: u64,
    sent_at: Duration,
    /// The shard's session, if it was live then. The leader need not confirm a read in it.
    pub session: Option<Session>,
}

pub enum WriteEnd<'a> {
    Applied(&'a Applied),
    NotApplied,
    Unknown,
}

impl ReadCache {
    pub fn new(limit_bytes: usize) -> Self {
        Self {
            limit_bytes,
            bytes: 0,
            crowded_until: Duration::ZERO,
            shards: BTreeMap::new(),
            buckets: FxHashMap::default(),
            stats: ClientStats::default(),
        }
    }

    /// The answer and the time that its lease has left.
    pub fn read(
        &mut self,
        now: Duration,
        bucket: BucketId,
        read: &Read,
    ) -> Option<(Rows, Duration)> {
        let lease = self.shards.get_mut(&bucket.shard).filter(|lease| now < lease.expires_at)?;
        let cached = self.buckets.get_mut(&bucket)?;
        let rows =
            read.answer(&Settled { records: cached.records.as_ref()?, writing: &cached.writing })?;
        (lease.used_at, cached.used_at) = (now, now);
        Some((rows, lease.expires_at - now))
    }

    pub fn fresh_for(&self, now: Duration, bucket: BucketId) -> Duration {
        let held = self.buckets.get(&bucket).is_some_and(|cached| cached.records.is_some());
        let lease = self.shards.get(&bucket.shard).filter(|_| held);
        lease.map_or(Duration::ZERO, |lease| lease.expires_at.saturating_sub(now))
    }

    pub fn tenure(&self, now: Duration, bucket: BucketId) -> Option<u64> {
        let cached = self.buckets.get(&bucket)?;
        (!self.fresh_for(now, bucket).is_zero()).then_some(cached.tenure)
    }

    /// Where the next page of the keys from `first` on should start, if one is worth fetching.
    pub fn prefetch_from(&self, now: Duration, bucket: BucketId, first: Bytes) -> Option<Bytes> {
        let cached = self.buckets.get(&bucket);
        if self.limit_bytes == 0 || cached.is_some_and(|cached| now < cached.declined_until) {
            return None;
        }
        let leased = self.shards.get(&bucket.shard).is_some_and(|lease| now < lease.expires_at);
        let Some(records) = cached.and_then(|cached| cached.records.as_ref()).filter(|_| leased)
        else {
            return Some(first);
        };
        let next = records.complete_until(&first);
        let has_room = records.bytes < self.limit_bytes / PREFETCH_SHARE
            && (next.is_none() || now >= self.crowded_until);
        has_room.then(|| next.unwrap_or(&first).clone())
    }

    /// Whether a page of a bucket that nobody has asked for yet could be kept.
    pub fn welcomes_first_page(&self, now: Duration, bucket: BucketId) -> bool {
        now >= self.crowded_until
            && self.fresh_for(now, bucket).is_zero()
            && self.prefetch_from(now, bucket, Bytes::new()).is_some()
    }

    pub fn ticket(&mut self, now: Duration, bucket: BucketId) -> Option<Ticket> {
        (self.limit_bytes > 0).then(|| {
            self.stats.cache_misses += 1;
            Ticket {
                bucket,
                generation: self.buckets.entry(bucket).or_default().generation,
                sent_at: now,
                session: self.use_session(now, bucket.shard),
            }
        })
    }

    /// The shard's session, if it is live. One that is used for reads alone is renewed too.
    fn use_session(&mut self, now: Duration, shard: ShardId) -> Option<Session> {
        let lease = self.shards.get_mut(&shard).filter(|lease| now < lease.expires_at)?;
        lease.used_at = now;
        lease.session
    }

    pub fn fill(
        &mut self,
        ticket: Ticket,
        read: &Read,
        rows: &Rows,
        as_of: u64,
        session: Option<Session>,
    ) {
        let Ticket { bucket, generation, sent_at, session: asked_in } = ticket;
        let Some(session) = session else {
            // A leader that has yet to name this client refuses its first read, but not the next.
            if self.shards.contains_key(&bucket.shard) {
                self.buckets.entry(bucket).or_default().declined_until = sent_at + EMBARGO;
            }
            self.shards.entry(bucket.shard).or_default();
            return;
        };
        let lease = self.shards.entry(bucket.shard).or_default();
        if self.limit_bytes == 0
            || session.ballot < lease.least_ballot
            || Some(session) < lease.session
        {
            return;
        }
        if Some(session) > lease.session {
            self.drop_shard(bucket.shard);
        }
        let lease = self.shards.entry(bucket.shard).or_default();
        lease.session = Some(session);
        lease.used_at = lease.used_at.max(sent_at);
        // Otherwise the grant may be a deposed leader's. It then lasts no longer than the others.
        if asked_in != Some(session) {
            lease.expires_at = lease.expires_at.max(sent_at + LEASE_TERM);
            lease.renewed_at = lease.renewed_at.max(sent_at);
        }
        let cached = self.buckets.entry(bucket).or_default();
        if cached.generation != generation || as_of < cached.as_of {
            return;
        }
        (cached.as_of, cached.used_at, cached.declined_until) = (as_of, sent_at, Duration::ZERO);
        if cached.records.is_none() {
            cached.records = Some(Box::default());
            cached.tenure += 1;
            if !lease.buckets.contains(&bucket) {
                lease.buckets.push(bucket);
            }
        }
        self.change(bucket, |records| records.learn(read, rows));
    }

    fn change(&mut self, bucket: BucketId, change: impl FnOnce(&mut CachedRecords)) {
        let Some(records) =
            self.buckets.get_mut(&bucket).and_then(|cached| cached.records.as_mut())
        else {
            return;
        };
        self.bytes -= records.bytes;
        change(records);
        self.bytes += records.bytes;
        if self.bytes > self.limit_bytes {
            self.evict();
        }
    }

    /// The leader still counts us as a holder, so recalls keep coming for what is kept elsewhere.
    fn evict(&mut self) {
        let held = self.buckets.iter().filter(|(_, cached)| cached.records.is_some());
        let mut by_age: Vec<_> = held.map(|(bucket, cached)| (cached.used_at, *bucket)).collect();
        by_age.sort_unstable();
        if let Some((last_used_at, _)) = by_age.last() {
            self.crowded_until = *last_used_at + CROWDED;
        }
        for (_, bucket) in by_age {
            if self.bytes <= self.limit_bytes / 4 * 3 {
                break;
            }
            self.drop_contents(bucket);
        }
    }

    fn drop_contents(&mut self, bucket: BucketId) -> &mut CachedBucket {
        let cached = self.buckets.entry(bucket).or_default();
        self.bytes -= cached.records.take().map_or(0, |records| records.bytes);
        cached
    }

    fn drop_shard(&mut self, shard: ShardId) {
        let lease = self.shards.entry(shard).or_default();
        lease.expires_at = Duration::ZERO;
        for bucket in std::mem::take(&mut lease.buckets) {
            self.drop_contents(bucket);
        }
    }

    /// Until the write ends, reads of its keys go to the leader.
    pub fn begin_write(&mut self, bucket: BucketId, edits: &[(Bytes, Edit)]) {
        let writing = &mut self.buckets.entry(bucket).or_default().writing;
        edits.iter().for_each(|(key, _)| *writing.entry(key.clone()).or_default() += 1);
    }

    pub fn end_write(&mut self, bucket: BucketId, edits: &[(Bytes, Edit)], end: WriteEnd) {
        let cached = self.buckets.entry(bucket).or_default();
        for (key, _) in edits {
            match cached.writing.get_mut(key) {
                Some(writers) if *writers > 1 => *writers -= 1,
                _ => _ = cached.writing.remove(key),
            }
        }
        if cached.writing.is_empty() {
            // An emptied map keeps its last node.
            cached.writing = BTreeMap::new();
        }
        let Applied { version, sums } = match end {
            WriteEnd::Applied(applied) => applied,
            WriteEnd::NotApplied => return,
            WriteEnd::Unknown => return self.drop_contents(bucket).generation += 1,
        };
        // A later read or write got here first, and may or may not have touched these keys.
        let overtaken = version.0 <= cached.as_of;
        cached.as_of = cached.as_of.max(version.0);
        let mut sums = sums.iter().map(|sum| Bytes::copy_from_slice(&sum.to_be_bytes()));
        self.change(bucket, |records| {
            for (key, edit) in edits {
                let value = match edit {
                    _ if overtaken => {
                        records.doubt(key.clone());
                        continue;
                    }
                    // A copy, as the caller's bytes may be a slice of something much larger.
                    Edit::Put(value) | Edit::Patch(Patch { value, .. }) => {
                        Some(Bytes::copy_from_slice(value))
                    }
                    Edit::Add(_) => sums.next(),
                    Edit::Delete => None,
                };
                records.set(key.clone(), value.map(|value| Record { version: *version, value }));
            }
        });
    }

    /// Returns the buckets that the recall concerns.
    pub fn recall(&mut self, now: Duration, recall: Recall, shards: u16) -> Vec<Bucket> {
        self.stats.recalls += 1;
        match recall {
            Recall::Bucket { bucket, .. } => {
                let cached = self.drop_contents(bucket);
                cached.generation += 1;
                cached.declined_until = now + EMBARGO;
                bucket.public(shards).into_iter().collect()
            }
            Recall::Shard { shard, ballot } => {
                let lease = self.shards.entry(shard).or_default();
                lease.least_ballot = lease.least_ballot.max(ballot);
                if lease.session.take_if(|session| session.ballot < ballot).is_some() {
                    self.drop_shard(shard);
                }
                (shard..=u16::MAX).step_by(shards.into()).map(Bucket::new).collect()
            }
        }
    }

    pub fn renewals(&mut self, now: Duration) -> Vec<(ShardId, Session)> {
        let due = |(shard, lease): (&ShardId, &mut ShardLease)| {
            let wanted = now < lease.used_at + UNUSED && now < lease.expires_at + LEASE_TERM;
            let session =
                lease.session.filter(|_| wanted && now >= lease.renewed_at + RENEW_AFTER)?;
            lease.renewed_at = now;
            Some((*shard, session))
        };
        self.shards.iter_mut().filter_map(due).collect()
    }

    /// The leader renews only a session that it never let lapse, so the records still hold.
    pub fn renewed(&mut self, shard: ShardId, session: Session, sent_at: Duration) {
        if let Some(lease) =
            self.shards.get_mut(&shard).filter(|lease| lease.session == Some(session))
        {
            lease.expires_at = lease.expires_at.max(sent_at.saturating_add(LEASE_TERM));
        }
    }

    /// Returns the buckets that were ever cached.
    pub fn close(&mut self, shards: u16) -> Vec<Bucket> {
        self.limit_bytes = 0;
        self.evict();
        self.shards.clear();
        self.buckets.keys().filter_map(|bucket| bucket.public(shards)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Link;
    use crate::ids::Slot;
    use crate::wire::Row;

    #[test]
    fn a_crowded_cache_prefetches_only_first_pages() {
        let mut cache = ReadCache::new(10_000);
        let bucket = |index| BucketId { shard: 0, slot: Slot::Records(index) };
        let read_first_page = |cache: &mut ReadCache, now, index| {
            let read = Read::range("a".into(), "z".into(), 1, Link::default());
            let record = Some(Record { version: crate::Version(1), value: Bytes::new() });
            let row = Row { key: "a".into(), record, linked: Vec::new() };
            let rows = Rows { rows: vec![row], next: Some("b".into()) };
            let session = Session { ballot: Ballot::default(), number: 1 };
            let ticket = cache.ticket(now, bucket(index)).unwrap();
            cache.fill(ticket, &read, &rows, 1, Some(session));
            cache.prefetch_from(now, bucket(index), "a".into())
        };
        let start = Duration::from_secs(1);
        assert_eq!(read_first_page(&mut cache, start, 0), Some("b".into()));
        (1..30).for_each(|index| _ = read_first_page(&mut cache, start, index));
        assert_eq!(cache.prefetch_from(start, bucket(0), "a".into()), Some("a".into()));
        assert_eq!(read_first_page(&mut cache, start, 0), None);
        assert_eq!(read_first_page(&mut cache, start + CROWDED, 0), Some("b".into()));
    }
}
