//! Performs the model's operations on a real client.

use std::collections::BTreeMap;

use bizur::{Bucket, Client, Committed, Error, Key, Link, Record, Scan, Transaction, Version};
use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use parking_lot::Mutex;

use super::{Change, Condition, Op, Outcome, Seen, Slot};
use crate::chance::pick;

/// Stands for a value or a version that was due and was not given. No model accepts it.
const NONSENSE: i64 = i64::MIN;

/// The ways to read all keys of a snapshot.
#[derive(Clone, Copy, Debug)]
pub enum Reading {
    Get,
    GetMany,
    Lookup,
    /// In pages of this many keys.
    Scan(usize),
    Entries,
}

impl Reading {
    pub fn draw(rng: &mut fastrand::Rng) -> Reading {
        let scan = Reading::Scan(rng.usize(1..=4));
        pick(rng, &[Reading::Get, Reading::GetMany, Reading::Lookup, scan, Reading::Entries])
    }
}

/// Where the model's keys live: `prefix`, shelf, index.
pub(super) struct Keys {
    prefix: Vec<u8>,
    /// A version cannot be made from a number, so those that were seen are kept.
    versions: Mutex<BTreeMap<u64, Version>>,
}

impl Keys {
    pub(super) fn new(name: &str) -> Keys {
        Keys { prefix: format!("{name}/").into_bytes(), versions: Mutex::default() }
    }

    fn shelf(&self, slot: Slot) -> Key {
        Key::new(Bucket::new(slot.bucket), [self.prefix.as_slice(), &[slot.shelf().1]].concat())
    }

    fn key(&self, slot: Slot) -> Key {
        let bytes = [self.prefix.as_slice(), &[slot.shelf().1, slot.index]].concat();
        Key::new(Bucket::new(slot.bucket), bytes)
    }

    fn number(&self, version: Version) -> u64 {
        self.versions.lock().insert(version.get(), version);
        version.get()
    }

    fn seen(&self, slot: Slot, record: &Record) -> Seen {
        let value = record.value.as_ref().try_into().map_or(NONSENSE, i64::from_be_bytes);
        Seen { slot, value, version: self.number(record.version) }
    }

    pub(super) async fn perform(&self, client: &Client, op: &Op) -> Result<Outcome, Error> {
        let records: Vec<(Slot, Option<Record>)> = match op {
            Op::Get(slots) if slots.len() == 1 => {
                vec![(slots[0], client.get(&self.key(slots[0])).await?)]
            }
            Op::Get(slots) => {
                let keys: Vec<Bytes> = slots.iter().map(|&s| self.key(s).bytes().clone()).collect();
                let snapshot = client.get_many(Bucket::new(slots[0].bucket), &keys).await?;
                slots.iter().copied().zip(snapshot.records).collect()
            }
            Op::Lookup(slot) => {
                let (key, link) = (self.key(*slot), Link { len: 0, prefixes: Vec::new() });
                let entry = client.lookup(&key, self.prefix.len() + 1, &link).await?;
                vec![(*slot, entry.map(|entry| entry.record))]
            }
            Op::Scan(slot) => {
                let page = client.scan(&Scan::prefix(self.shelf(*slot))).await?;
                page.entries.into_iter().map(|e| (slot_of(&e.key), Some(e.record))).collect()
            }
            Op::Snapshot(_) => unreachable!("a snapshot is recorded when it has been read"),
            Op::Commit { conditions, changes, primary } => {
                return match client.commit(self.transaction(conditions, changes, *primary)).await {
                    Ok(committed) => Ok(self.written(changes, &committed)),
                    Err(Error::Refused { condition }) => Ok(Outcome::Refused(condition)),
                    Err(error) => Err(error),
                };
            }
        };
        let found = records.iter().filter_map(|(slot, r)| Some(self.seen(*slot, r.as_ref()?)));
        Ok(Outcome::Found(found.collect()))
    }

    /// All that exists of `slots`, which are sorted.
    pub(super) async fn read_everything(
        &self,
        client: &Client,
        slots: &[Slot],
        reading: Reading,
    ) -> Result<Vec<Seen>, Error> {
        let buckets = slots.chunk_by(|one, next| one.bucket == next.bucket);
        let reads: Vec<Op> = match reading {
            Reading::Get => slots.iter().map(|&slot| Op::Get(vec![slot])).collect(),
            Reading::GetMany => buckets.map(|slots| Op::Get(slots.to_vec())).collect(),
            Reading::Lookup => slots.iter().copied().map(Op::Lookup).collect(),
            Reading::Scan(limit) => {
                let scans = buckets.map(|slots| self.scan_bucket(client, slots[0].bucket, limit));
                return Ok(try_join_all(Vec::from_iter(scans)).await?.concat());
            }
            Reading::Entries => {
                let entries = client.entries(&self.prefix);
                let seen = entries.map_ok(|entry| self.seen(slot_of(&entry.key), &entry.record));
                let mut found: Vec<Seen> = seen.try_collect().await?;
                found.sort_by_key(|seen| seen.slot);
                return Ok(found);
            }
        };
        let outcomes = try_join_all(reads.iter().map(|read| self.perform(client, read))).await?;
        let records = |outcome| if let Outcome::Found(found) = outcome { found } else { vec![] };
        Ok(outcomes.into_iter().flat_map(records).collect())
    }

    async fn scan_bucket(
        &self,
        client: &Client,
        bucket: u16,
        limit: usize,
    ) -> Result<Vec<Seen>, Error> {
        let mut scan =
            Scan::prefix(Key::new(Bucket::new(bucket), self.prefix.clone())).limit(limit);
        let mut found = Vec::new();
        loop {
            let page = client.scan(&scan).await?;
            found.extend(page.entries.iter().map(|it| self.seen(slot_of(&it.key), &it.record)));
            match page.entries.last().filter(|_| page.more) {
                Some(last) => scan = scan.after(last.key.bytes().clone()),
                None => return Ok(found),
            }
        }
    }

    fn transaction(
        &self,
        conditions: &[Condition],
        changes: &[Change],
        primary: Option<u16>,
    ) -> Transaction {
        let bytes = |value: i64| value.to_be_bytes().to_vec();
        let mut all = Transaction::new();
        for &condition in conditions {
            all = match condition {
                Condition::Version(slot, number) => {
                    all.require_version(self.key(slot), self.versions.lock()[&number])
                }
                Condition::Value(slot, value) => all.require_value(self.key(slot), bytes(value)),
                Condition::Absent(slot) => all.require_absent(self.key(slot)),
                Condition::Present(slot) => all.require_present(self.key(slot)),
                Condition::ShelfEmpty(slot) => all.require_empty(self.shelf(slot)),
            };
        }
        for &change in changes {
            all = match change {
                Change::Put(slot, value) => all.put(self.key(slot), bytes(value)),
                Change::Delete(slot) => all.delete(self.key(slot)),
                Change::Add(slot, amount) => all.add(self.key(slot), amount),
            };
        }
        match primary {
            Some(bucket) => all.decide_in(Bucket::new(bucket)),
            None => all,
        }
    }

    fn written(&self, changes: &[Change], committed: &Committed) -> Outcome {
        let seen =
            |slot: Slot, value: Option<i64>| match committed.version(Bucket::new(slot.bucket)) {
                Some(version) => {
                    Seen { slot, value: value.unwrap_or(NONSENSE), version: self.number(version) }
                }
                None => Seen { slot, value: NONSENSE, version: 0 },
            };
        let records = changes.iter().filter_map(|&change| match change {
            Change::Put(slot, value) => Some(seen(slot, Some(value))),
            Change::Add(slot, _) => Some(seen(slot, committed.sum(&self.key(slot)))),
            Change::Delete(_) => None,
        });
        Outcome::Committed(records.collect())
    }
}

fn slot_of(key: &Key) -> Slot {
    Slot { bucket: key.bucket().index(), index: key.bytes()[key.bytes().len() - 1] }
}
