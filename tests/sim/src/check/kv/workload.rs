//! Random calls on a few contended keys, recorded for the checker.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bizur::{Client, Error, SnapshotId};
use fastrand::Rng;
use parking_lot::Mutex;

use super::calls::Keys;
use super::{Change, Condition, Op, Outcome, Reading, Seen, Slot, SortedMap};
use crate::check::{History, time_of};

/// A set of keys and the history of the calls on them. Clones share both.
#[derive(Clone)]
pub struct Workload {
    keys: Arc<Keys>,
    buckets: Vec<u16>,
    keys_per_bucket: u8,
    history: History<SortedMap>,
    /// The key that a session last set out to change. Whatever can go wrong shows there first.
    hottest: Arc<Mutex<Option<Slot>>>,
}

impl Workload {
    /// Workloads of different names share no key.
    pub fn new(name: &str, buckets: &[u16], keys_per_bucket: u8) -> Workload {
        let keys = Arc::new(Keys::new(name));
        let (history, hottest) = Default::default();
        Workload { keys, buckets: buckets.to_vec(), keys_per_bucket, history, hottest }
    }

    pub fn history(&self) -> &History<SortedMap> {
        &self.history
    }

    /// A caller that makes one call at a time. Its number must be unique.
    pub fn session(&self, caller: u32, seed: u64) -> Session {
        let mut rng = Rng::with_seed(seed);
        let read_percent = [0, 20, 50, 50, 90, 98, 100][rng.usize(..7)];
        let tested_percent = [10, 33, 33, 100][rng.usize(..4)];
        let hottest_percent = [0, 50, 90][rng.usize(..3)];
        let (workload, last_seen) = (self.clone(), BTreeMap::new());
        Session {
            workload,
            caller,
            rng,
            read_percent,
            tested_percent,
            hottest_percent,
            values_made: 0,
            last_seen,
        }
    }

    /// Makes one call and records it.
    pub async fn call(&self, caller: u32, client: &Client, op: Op) -> Result<Outcome, Error> {
        let id = self.history.begin(caller, time_of(client), op.clone());
        let result = self.keys.perform(client, &op).await;
        match &result {
            Ok(outcome) => self.history.end(id, time_of(client), outcome.clone()),
            Err(Error::Unknown) if matches!(op, Op::Commit { .. }) => {}
            Err(_) => self.history.cancel(id),
        }
        result
    }

    /// Reads every key, so that a write that was lost shows.
    pub async fn read_all(&self, caller: u32, client: &Client) -> Result<(), Error> {
        for &bucket in &self.buckets {
            let slots = (0..self.keys_per_bucket).map(|index| Slot { bucket, index });
            self.call(caller, client, Op::Get(slots.collect())).await?;
        }
        Ok(())
    }

    /// What a snapshot holds of the keys: the outcome of an [`Op::Snapshot`]. Records nothing.
    pub async fn read_snapshot(
        &self,
        client: &Client,
        id: SnapshotId,
        reading: Reading,
    ) -> Result<Outcome, Error> {
        let slots_in =
            |&bucket: &u16| (0..self.keys_per_bucket).map(move |index| Slot { bucket, index });
        let slots = Vec::from_iter(BTreeSet::from_iter(self.buckets.iter().flat_map(slots_in)));
        let found = self.keys.read_everything(&client.at(id), &slots, reading).await?;
        let later = found.iter().find(|seen| seen.version >= id.get());
        assert_eq!(later, None, "{id:?} has a version that is not below its id");
        Ok(Outcome::Found(found))
    }
}

/// One caller of a [`Workload`].
pub struct Session {
    workload: Workload,
    caller: u32,
    rng: Rng,
    read_percent: u8,
    /// How many of a hundred keys that it writes get a condition.
    tested_percent: u8,
    /// How many of a hundred keys that it picks are the hottest.
    hottest_percent: u8,
    values_made: i64,
    last_seen: BTreeMap<Slot, Seen>,
}

impl Session {
    /// Makes one random call. A refusal is an answer, not an error.
    pub async fn step(&mut self, client: &Client) -> Result<(), Error> {
        let op = if self.rng.u8(..100) < self.read_percent { self.read() } else { self.write() };
        if let Outcome::Found(records) | Outcome::Committed(records) =
            self.workload.call(self.caller, client, op).await?
        {
            self.last_seen.extend(records.into_iter().map(|seen| (seen.slot, seen)));
        }
        Ok(())
    }

    fn slot(&mut self) -> Slot {
        let Workload { buckets, keys_per_bucket, hottest, .. } = &self.workload;
        if let Some(slot) = hottest.lock().filter(|_| self.rng.u8(..100) < self.hottest_percent) {
            return slot;
        }
        Slot {
            bucket: buckets[self.rng.usize(..buckets.len())],
            index: self.rng.u8(..*keys_per_bucket),
        }
    }

    fn read(&mut self) -> Op {
        let slot = self.slot();
        match self.rng.u8(..5) {
            0 => Op::Scan(slot),
            1 => Op::Lookup(slot),
            2 => Op::Get(
                (0..self.workload.keys_per_bucket).map(|index| Slot { index, ..slot }).collect(),
            ),
            _ => Op::Get(vec![slot]),
        }
    }

    fn write(&mut self) -> Op {
        let mut slots: Vec<Slot> =
            (0..[1, 1, 2, 3][self.rng.usize(..4)]).map(|_| self.slot()).collect();
        slots.sort();
        slots.dedup();
        self.rng.shuffle(&mut slots);
        *self.workload.hottest.lock() = Some(slots[0]);
        let mut tested: Vec<Slot> =
            slots.iter().copied().filter(|_| self.rng.u8(..100) < self.tested_percent).collect();
        // A key that is only tested must be guarded like one that is written.
        if self.rng.u8(..4) == 0 {
            tested.push(self.slot());
        }
        let primary = tested.last().filter(|_| self.rng.u8(..4) == 0).map(|slot| slot.bucket);
        Op::Commit {
            conditions: tested.into_iter().map(|slot| self.condition(slot)).collect(),
            changes: slots.into_iter().map(|slot| self.change(slot)).collect(),
            primary,
        }
    }

    fn condition(&mut self, slot: Slot) -> Condition {
        match (self.rng.u8(..8), self.last_seen.get(&slot)) {
            (0 | 1, Some(seen)) => Condition::Version(slot, seen.version),
            (2, Some(seen)) => Condition::Value(slot, seen.value),
            (3, _) => Condition::ShelfEmpty(slot),
            (4 | 5, _) => Condition::Absent(slot),
            _ => Condition::Present(slot),
        }
    }

    fn change(&mut self, slot: Slot) -> Change {
        match self.rng.u8(..10) {
            0..3 => Change::Delete(slot),
            3..5 => Change::Add(slot, 1),
            _ => {
                // No two puts write one value, and adds stay in the last three digits.
                self.values_made += 1;
                Change::Put(slot, (self.values_made * 10_000 + i64::from(self.caller)) * 1_000)
            }
        }
    }
}
