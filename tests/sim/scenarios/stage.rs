//! A quiet cluster on which a test scripts one scenario, with every call recorded for the checker.

use std::ops::{Deref, DerefMut, Range};
use std::time::Duration;

use bizur::internals::{BucketMessage, Commit, Message, Operation, PeerMessage, ShardMessage};
use bizur::{BlobId, ClientOptions, Error};
use bizurfs_sim::check::History;
use bizurfs_sim::check::fs::{self, Tree};
use bizurfs_sim::check::kv::{Change, Condition, Op, Outcome, Slot, Workload};
use bizurfs_sim::load::FsCaller;
use bizurfs_sim::world::{Caller, Fate, Peer, Pending, Shape, Weather, World};
use bytes::Bytes;
use fsmeta::{Filesystem, Options, Tuning};

/// Two keys in two buckets, which are in two shards if there are two.
pub const X: Slot = Slot { bucket: 0, index: 0 };
pub const Y: Slot = Slot { bucket: 1, index: 0 };

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub struct Stage {
    world: World,
    workload: Workload,
    pub tree: History<Tree>,
}

/// Plays a scenario under several seeds, for they decide who leads and whose timer fires first.
/// Then the history must be linearizable.
pub fn play(shape: Shape, scenario: impl Fn(&mut Stage)) {
    for seed in 0..8 {
        let mut stage = Stage::new(seed, shape, Weather::default());
        scenario(&mut stage);
        stage.check();
    }
}

impl Stage {
    pub fn new(seed: u64, shape: Shape, weather: Weather) -> Stage {
        let mut world = World::new(seed, shape, weather);
        world.await_health(&world.founders());
        // Leaders move to their preferred nodes.
        world.run_for(millis(1_000));
        Stage { world, workload: Workload::new("stage", &[0, 1], 1), tree: History::default() }
    }

    pub fn check(&self) {
        let verdicts = [self.workload.history().check(0), self.tree.check(0)];
        verdicts.into_iter().for_each(|verdict| _ = verdict.unwrap_or_else(|why| panic!("{why}")));
    }

    pub fn nodes(&self) -> Vec<usize> {
        (0..self.node_count()).collect()
    }

    /// In a cluster of one shard: its leader first, then the other nodes.
    pub fn roles<const N: usize>(&self) -> [usize; N] {
        let mut nodes = self.nodes();
        nodes.sort_by_key(|&node| !self.leads(node));
        assert!(self.leads(nodes[0]), "nobody leads");
        nodes.try_into().expect("a role for each node")
    }

    pub fn leads(&self, node: usize) -> bool {
        self.stats(node).is_some_and(|stats| stats.shards_led > 0)
    }

    pub fn elections(&self) -> u64 {
        self.nodes()
            .into_iter()
            .filter_map(|node| self.stats(node))
            .map(|stats| stats.elections)
            .sum()
    }

    pub fn client_with(&mut self, adjust: impl FnOnce(&mut ClientOptions)) -> Caller {
        let (mut options, nodes) = (ClientOptions::default(), self.nodes());
        adjust(&mut options);
        let caller = self.start_client(&nodes, options);
        self.call(&caller, |client| async move { client.ready().await }).unwrap();
        caller
    }

    pub fn client(&mut self) -> Caller {
        self.client_with(|_| {})
    }

    pub fn leasing_client(&mut self) -> Caller {
        self.client_with(|options| options.cache_bytes = 1 << 20)
    }

    pub fn begin(&mut self, caller: &Caller, op: Op) -> Pending<Result<Outcome, Error>> {
        let (workload, client, number) =
            (self.workload.clone(), caller.client.clone(), caller.index);
        caller.spawn(async move { workload.call(number as u32, &client, op).await })
    }

    #[track_caller]
    pub fn perform(&mut self, caller: &Caller, op: Op) -> Outcome {
        let pending = self.begin(caller, op);
        self.finish(&pending).unwrap()
    }

    #[track_caller]
    pub fn put(&mut self, caller: &Caller, slot: Slot, value: i64) {
        self.perform(caller, put(slot, value));
    }

    #[track_caller]
    pub fn get(&mut self, caller: &Caller, slot: Slot) -> Option<i64> {
        let outcome = self.perform(caller, get(slot));
        self.check();
        value(outcome)
    }

    /// Stores the [`blob`] of each number.
    #[track_caller]
    pub fn put_blobs(&mut self, caller: &Caller, numbers: Range<usize>) -> Result<(), Error> {
        self.call(caller, |client| async move {
            for (id, contents) in numbers.map(blob) {
                client.put_blob(&id, contents).await?;
            }
            Ok(())
        })
    }

    pub fn intact_blobs(&self, node: usize) -> usize {
        let payloads = self.disk(node).payloads.lock();
        payloads.iter().filter(|(id, contents)| id.matches(contents)).count()
    }

    /// Gives the messages that `matches` picks this fate, and delivers the rest.
    pub fn doom(
        &mut self,
        fate: Fate,
        mut matches: impl FnMut(Peer, Peer, &Message) -> bool + 'static,
    ) {
        self.script(
            move |from, to, message| if matches(from, to, message) { fate } else { Fate::Deliver },
        );
    }

    /// Gives the first `count` messages that `matches` picks this fate.
    pub fn doom_first(
        &mut self,
        mut count: usize,
        fate: Fate,
        matches: impl Fn(Peer, Peer, &Message) -> bool + 'static,
    ) {
        self.doom(fate, move |from, to, message| {
            let doomed = count > 0 && matches(from, to, message);
            count -= usize::from(doomed);
            doomed
        });
    }

    #[track_caller]
    pub fn await_held(&mut self, count: usize) {
        assert!(
            self.run_until(millis(10_000), |world| world.held() >= count),
            "too few messages were held"
        );
    }

    pub fn start_spare(&mut self) -> usize {
        let founders = self.founders();
        let spare = self.start_node(&founders);
        self.run_for(millis(200));
        spare
    }

    /// Runs until such a message is sent. This ends any script.
    #[track_caller]
    pub fn await_message(&mut self, matches: impl Fn(Peer, Peer, &Message) -> bool + 'static) {
        self.doom_first(1, Fate::Hold, matches);
        self.await_held(1);
        self.release();
    }

    pub fn mount(&mut self, cache_bytes: usize, tuning: Tuning) -> Mounted {
        let caller = self.client_with(|options| {
            (options.keyspace, options.cache_bytes) = (fsmeta::KEYSPACE, cache_bytes);
        });
        let options = Options { tuning, ..Options::default() };
        let filesystem = self.call(&caller, |client| Filesystem::mount(client, options)).unwrap();
        let fs_caller =
            FsCaller { filesystem, history: self.tree.clone(), caller: caller.index as u32 };
        Mounted { caller, fs_caller }
    }

    /// Runs calls that the checker does not see.
    pub fn with<T: Send + 'static, F>(
        &mut self,
        mounted: &Mounted,
        calls: impl FnOnce(Filesystem) -> F,
    ) -> T
    where
        F: Future<Output = T> + Send + 'static,
    {
        self.finish(&mounted.caller.spawn(calls(mounted.fs_caller.filesystem.clone())))
    }

    #[track_caller]
    pub fn run_op(&mut self, mounted: &Mounted, op: fs::Op) -> fs::Outcome {
        self.finish(&mounted.begin(op)).unwrap()
    }

    #[track_caller]
    pub fn make(&mut self, mounted: &Mounted, parent: u64, name: &str, kind: fs::Kind) -> u64 {
        match self.run_op(mounted, fs::Op::Make { parent, name: name.into(), kind }) {
            fs::Outcome::Made(ino) => ino,
            other => panic!("cannot make {name}: {other}"),
        }
    }
}

pub struct Mounted {
    pub caller: Caller,
    pub fs_caller: FsCaller,
}

impl Mounted {
    pub fn begin(&self, op: fs::Op) -> Pending<fsmeta::Result<fs::Outcome>> {
        use fs::Op::{Append, Lock, Read, Write};
        let fs_caller = self.fs_caller.clone();
        self.caller.spawn(async move {
            match op {
                Read { ino } | Write { ino, .. } | Append { ino, .. } | Lock { ino, .. } => {
                    fs_caller.call_on_file(ino, op).await
                }
                _ => fs_caller.call(op, None).await,
            }
        })
    }
}

impl Deref for Stage {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl DerefMut for Stage {
    fn deref_mut(&mut self) -> &mut World {
        &mut self.world
    }
}

/// 1,000 bytes. All have one name, and so one bucket.
pub fn blob(number: usize) -> (BlobId, Bytes) {
    let contents = Bytes::from(format!("{number:1000}"));
    (BlobId::of(b"name", &contents), contents)
}

pub fn commit(conditions: &[Condition], changes: &[Change]) -> Op {
    Op::Commit { conditions: conditions.to_vec(), changes: changes.to_vec(), primary: None }
}

pub fn put(slot: Slot, value: i64) -> Op {
    commit(&[], &[Change::Put(slot, value)])
}

pub fn get(slot: Slot) -> Op {
    Op::Get(vec![slot])
}

pub fn value(outcome: Outcome) -> Option<i64> {
    match outcome {
        Outcome::Found(records) | Outcome::Committed(records) => {
            records.first().map(|seen| seen.value)
        }
        Outcome::Refused(_) => panic!("refused"),
    }
}

pub fn add(operator: &Caller, node: usize) -> Pending<Result<(), Error>> {
    let client = operator.client.clone();
    operator.spawn(async move { client.add_node(&World::address(node)).await })
}

pub fn remove(operator: &Caller, node: usize) -> Pending<Result<(), Error>> {
    let client = operator.client.clone();
    operator.spawn(async move { client.remove_node(&World::address(node)).await })
}

pub fn rename(from: (u64, &str), to: (u64, &str), mode: fs::RenameMode) -> fs::Op {
    fs::Op::Rename {
        parent: from.0,
        name: from.1.into(),
        new_parent: to.0,
        new_name: to.1.into(),
        mode,
    }
}

pub fn bucket_message(message: &Message) -> Option<&BucketMessage> {
    match message {
        Message::Peer { message: PeerMessage::Bucket(_, inner), .. } => Some(inner),
        _ => None,
    }
}

pub fn shard_message(message: &Message) -> Option<&ShardMessage> {
    match message {
        Message::Peer { message: PeerMessage::Shard(_, inner), .. } => Some(inner),
        _ => None,
    }
}

pub fn commit_request(message: &Message) -> Option<&Commit> {
    let Message::Request(request) = message else { return None };
    if let Operation::Commit(commit) = &*request.operation { Some(commit) } else { None }
}

pub fn is_replica_write(message: &Message) -> bool {
    matches!(
        bucket_message(message),
        Some(BucketMessage::ReplicaWrite { .. } | BucketMessage::PatchedWrite(_))
    )
}
