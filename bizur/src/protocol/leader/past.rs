//! Reads of a bucket as a cut sees it: live records that are older than the cut, and history rows.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::Record;
use crate::ids::BucketId;
use crate::key::prefix_end;
use crate::protocol::replica::Replica;
use crate::reserved::{history_key, history_of, parse_history_key};
use crate::wire::{PAGE_BYTES, PAGE_ROWS, Read, Rows, Source, Target};

/// How much one request may look at. Most of it may be invisible, so a page can come out empty.
pub struct Effort {
    rows: usize,
    bytes: usize,
}

impl Default for Effort {
    fn default() -> Self {
        Self { rows: 4 * PAGE_ROWS, bytes: 4 * PAGE_BYTES }
    }
}

impl Effort {
    pub fn is_spent(&self) -> bool {
        self.rows == 0 || self.bytes == 0
    }

    fn spend(&mut self, record: &Record) {
        self.rows = self.rows.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(record.value.len());
    }
}

/// Intents do not matter here: those of the cut's key space are all later than the cut.
pub struct PastBucket<'a> {
    replica: &'a Replica,
    bucket: BucketId,
    cut: u64,
    /// What a read of a range has found.
    found: BTreeMap<Bytes, Record>,
}

impl<'a> PastBucket<'a> {
    pub fn new(replica: &'a Replica, bucket: BucketId, cut: u64) -> Self {
        Self { replica, bucket, cut, found: BTreeMap::new() }
    }

    pub fn answer(mut self, read: &Read, effort: &mut Effort) -> Rows {
        let Target::Range { from, to, limit } = &read.target else {
            return read.answer(&self).unwrap_or_default();
        };
        let stop = (from < to).then(|| self.search(from, to, *limit, effort)).flatten();
        let mut rows = read.answer(&self).unwrap_or_default();
        rows.next = rows.next.or(stop);
        rows
    }

    /// Finds what the cut sees from `from` on. Returns where it stopped, if that is before `to`.
    fn search(
        &mut self,
        from: &Bytes,
        to: &Bytes,
        limit: usize,
        effort: &mut Effort,
    ) -> Option<Bytes> {
        let (cut, limit, mut stop) = (self.cut, limit.clamp(1, PAGE_ROWS), None);
        let (mut live, mut saved) = (Vec::new(), Vec::new());
        // History gets an effort of its own, or what the live rows left might never reach their end.
        let mut history_effort = Effort { ..*effort };
        self.replica.scan_shown(self.bucket, from, to, &mut |key, record| {
            if live.len() >= limit || effort.is_spent() {
                stop = Some(key);
                return false;
            }
            effort.spend(&record);
            live.extend((record.version.0 < cut).then_some((key, record)));
            true
        });
        let (first, end) = (history_of(from), history_of(stop.as_ref().unwrap_or(to)));
        self.replica.scan(self.bucket, &first, &end, &mut |row, record| {
            let Some((key, until)) = parse_history_key(&row) else { return true };
            if saved.len() >= limit || history_effort.is_spent() {
                stop = Some(key);
                return false;
            }
            history_effort.spend(&record);
            effort.spend(&record);
            saved.extend((record.version.0 < cut && cut <= until).then_some((key, record)));
            true
        });
        if stop.as_ref() == Some(from) {
            // One key can have more history than a request may look at.
            self.found.extend(self.record(from).map(|record| (from.clone(), record)));
            return Some([from, &[0][..]].concat().into()).filter(|next: &Bytes| next < to);
        }
        let is_searched = |(key, _): &(Bytes, Record)| stop.as_ref().is_none_or(|stop| key < stop);
        self.found.extend(live.into_iter().chain(saved).filter(is_searched));
        stop
    }

    fn record(&self, key: &[u8]) -> Option<Record> {
        let is_older = |record: &Record| record.version.0 < self.cut;
        self.replica.get(self.bucket, key).filter(is_older).or_else(|| {
            let (from, to) = (history_key(key, self.cut), prefix_end(&history_of(key)));
            let mut first = None;
            self.replica.scan(self.bucket, &from, &to, &mut |_, record| {
                first = Some(record);
                false
            });
            first.filter(is_older)
        })
    }
}

impl Source for PastBucket<'_> {
    fn get(&self, key: &[u8]) -> Option<Option<Record>> {
        Some(self.record(key))
    }

    fn scan(&self, _: &[u8], _: &[u8], visit: &mut dyn FnMut(Bytes, Record) -> bool) {
        self.found.iter().all(|(key, record)| visit(key.clone(), record.clone()));
    }

    fn is_certain(&self, _: &[u8], _: &[u8]) -> bool {
        true
    }
}
