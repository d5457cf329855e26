//! The key-value load: contended keys, ballast that repair and moves must carry, and blobs.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bizur::{Bucket, Client, Error, Key, SnapshotId, SnapshotInfo, Transaction};
use bytes::Bytes;
use fastrand::Rng;
use futures_util::TryStreamExt;
use parking_lot::Mutex;

use super::blobs::Blobs;
use super::crew::Pace;
use super::snapshots::{Snapshots, Subject};
use super::{Crew, LEAST_ANSWERED, Load, SnapshotHabits};
use crate::chance::pick;
use crate::check::Verdict;
use crate::check::kv::{Op, Outcome, Reading, SortedMap, Workload};
use crate::world::{Caller, World};

const BALLAST: &[u8] = b"ballast/";

pub(crate) struct Records {
    workload: Workload,
    /// Each is left to the first client, if the run has it at all.
    ballast_due: bool,
    blobs_due: bool,
    ballast: Ballast,
    blobs: Blobs,
    snapshots: Option<Snapshots<SortedMap>>,
}

impl Records {
    pub(crate) fn draw(rng: &mut Rng, habits: Option<SnapshotHabits>) -> Records {
        let buckets: BTreeSet<u16> = (0..rng.u8(1..=4)).map(|_| rng.u16(..12)).collect();
        let buckets = Vec::from_iter(buckets);
        let workload = Workload::new("sim", &buckets, rng.u8(1..=4));
        Records {
            snapshots: habits.map(|habits| Snapshots::new(habits, workload.history().clone(), rng)),
            workload,
            ballast_due: rng.u8(..6) == 0,
            blobs_due: rng.bool(),
            ballast: Ballast { bucket: Bucket::new(buckets[0]), acknowledged: Arc::default() },
            blobs: Blobs::default(),
        }
    }
}

impl Load for Records {
    fn start(&mut self, caller: &Caller, crew: &mut Crew) {
        for _ in 0..pick(&mut crew.rng, &[1, 1, 2]) {
            let (workload, client) = (self.workload.clone(), caller.client.clone());
            crew.hire(caller, |mut pace| async move {
                let mut session = workload.session(pace.number, pace.rng.u64(..));
                while pace.next().await {
                    let result = pace.perhaps_drop(session.step(&client)).await.flatten();
                    pace.judge(result);
                }
            });
        }
        if std::mem::take(&mut self.ballast_due) {
            crew.hire(caller, |pace| self.ballast.clone().work(caller.client.clone(), pace));
        }
        if std::mem::take(&mut self.blobs_due) {
            crew.hire(caller, |pace| self.blobs.clone().work(caller.client.clone(), pace));
        }
        if let Some(snapshots) = &mut self.snapshots {
            let keys = KeysOf(caller.client.clone(), self.workload.clone());
            snapshots.start(caller, crew, std::future::ready(keys));
        }
    }

    fn audit(&mut self, world: &mut World, auditor: &Caller, nodes: &[usize]) -> Verdict {
        let (workload, ballast) = (self.workload.clone(), self.ballast.clone());
        let read = world.call(auditor, |client| async move {
            workload.read_all(0, &client).await?;
            ballast.list(&client).await
        });
        read.expect("a healthy cluster answers");
        if let Some(snapshots) = &mut self.snapshots {
            let keys = KeysOf(auditor.client.clone(), self.workload.clone());
            snapshots.read_all(world, auditor, &keys);
            snapshots.delete_all(world, auditor, &keys, nodes);
        }
        let verdict = self.workload.history().check(LEAST_ANSWERED);
        let verdict = verdict.unwrap_or_else(|violation| panic!("{violation}"));
        self.blobs.audit(world, auditor, nodes);
        verdict
    }

    fn lines(&self) -> Vec<(Duration, String)> {
        self.workload.history().lines()
    }

    fn snapshot_lines(&self) -> Vec<(Duration, String)> {
        self.snapshots.as_ref().map_or(Vec::new(), Snapshots::lines)
    }
}

#[derive(Clone)]
struct KeysOf(Client, Workload);

impl Subject for KeysOf {
    type Model = SortedMap;

    fn client(&self) -> &Client {
        &self.0
    }

    fn op(name: String) -> Op {
        Op::Snapshot(name)
    }

    async fn create(&self, name: &str) -> Result<SnapshotInfo, Error> {
        self.0.create_snapshot(name).await
    }

    async fn read(&self, id: SnapshotId, rng: &mut Rng) -> Result<Outcome, Error> {
        self.1.read_snapshot(&self.0, id, Reading::draw(rng)).await
    }
}

/// Keys that are written once, into a contended bucket, so that it outgrows one page.
#[derive(Clone)]
struct Ballast {
    bucket: Bucket,
    acknowledged: Arc<Mutex<BTreeSet<Key>>>,
}

impl Ballast {
    async fn work(self, client: Client, mut pace: Pace) {
        let padding = Bytes::from(vec![0; 200 << 10]);
        for round in 0u32.. {
            if !pace.next().await {
                return;
            }
            if round % 16 == 15 {
                pace.judge(self.list(&client).await);
                continue;
            }
            let bucket = self.bucket;
            let mut key = || Key::new(bucket, [BALLAST, &pace.rng.u64(..).to_be_bytes()].concat());
            let keys = [key(), key(), key()];
            let value = if round < 2 { padding.clone() } else { Bytes::new() };
            let puts = keys
                .iter()
                .fold(Transaction::new(), |all, key| all.put(key.clone(), value.clone()));
            let result = client.commit(puts).await;
            pace.judge(result.map(|_| self.acknowledged.lock().extend(keys)));
        }
    }

    /// Iteration must show each key exactly once, wherever its shard is or is going.
    async fn list(&self, client: &Client) -> Result<(), Error> {
        let expected = self.acknowledged.lock().clone();
        let listed: Vec<Key> =
            client.entries(BALLAST).map_ok(|entry| entry.key).try_collect().await?;
        let distinct: BTreeSet<Key> = listed.iter().cloned().collect();
        assert_eq!(distinct.len(), listed.len(), "iteration repeats a key");
        assert_eq!(expected.difference(&distinct).next(), None, "iteration skips a key");
        Ok(())
    }
}
