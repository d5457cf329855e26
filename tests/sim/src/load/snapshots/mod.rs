//! Snapshots are taken, listed, read again and again, and deleted. The first reading of each goes
//! into the history, and every later one must equal it.

mod ledger;
mod taker;

use std::sync::Arc;
use std::time::Duration;

use bizur::{Client, ClientOptions, Error, Grant, SnapshotId, SnapshotInfo};
use fastrand::Rng;
use parking_lot::Mutex;

use self::ledger::Ledger;
use self::taker::Taker;
use super::Crew;
use crate::chance::pick;
use crate::check::{History, Model};
use crate::world::{Caller, World};

/// Enough for the leaders to prune, and for a mount to release blobs.
const CLEARING_UP: Duration = Duration::from_secs(1);

/// How a run uses snapshots.
#[derive(Clone, Copy, Debug)]
pub struct SnapshotHabits {
    /// How many the takers aim to keep.
    pub kept: usize,
    /// A taker's pause between steps, in those of other callers.
    pub pauses: u32,
    /// How many clients in a hundred have a taker, besides the first.
    pub taker_percent: u8,
}

impl SnapshotHabits {
    pub(crate) fn draw(rng: &mut Rng) -> SnapshotHabits {
        SnapshotHabits {
            kept: pick(rng, &[1, 2, 4]),
            pauses: pick(rng, &[1, 3, 8]),
            taker_percent: pick(rng, &[20, 60]),
        }
    }
}

/// What is snapshotted, as one client reaches it.
pub(super) trait Subject: Clone + Send + Sync + 'static {
    type Model: Model<Outcome: PartialEq>;

    fn client(&self) -> &Client;

    fn op(name: String) -> <Self::Model as Model>::Op;

    fn create(&self, name: &str) -> impl Future<Output = Result<SnapshotInfo, Error>> + Send;

    /// Reads everything, in some way that `rng` picks.
    fn read(
        &self,
        id: SnapshotId,
        rng: &mut Rng,
    ) -> impl Future<Output = Result<<Self::Model as Model>::Outcome, Error>> + Send;
}

/// The snapshots of one run.
pub(super) struct Snapshots<M: Model> {
    habits: SnapshotHabits,
    history: History<M>,
    ledger: Arc<Mutex<Ledger<M>>>,
    log: Arc<Mutex<Vec<(Duration, String)>>>,
    rng: Rng,
    has_taker: bool,
}

impl<M: Model<Outcome: PartialEq>> Snapshots<M> {
    pub(super) fn new(habits: SnapshotHabits, history: History<M>, rng: &mut Rng) -> Self {
        let (ledger, log, has_taker) = Default::default();
        Snapshots { habits, history, ledger, log, rng: rng.fork(), has_taker }
    }

    /// The taker that `subject` would make.
    fn taker<S: Subject<Model = M>>(&mut self) -> impl FnOnce(S, u32) -> Taker<S> + use<M, S> {
        let (history, ledger, log) = (self.history.clone(), self.ledger.clone(), self.log.clone());
        let rng = self.rng.fork();
        move |subject, number| Taker { subject, number, history, ledger, log, rng }
    }

    /// Perhaps puts a taker to work in a new client.
    pub(super) fn start<S: Subject<Model = M>>(
        &mut self,
        caller: &Caller,
        crew: &mut Crew,
        subject: impl Future<Output = S> + Send + 'static,
    ) {
        if caller.client.grant().is_some_and(Grant::is_for_a_guest) {
            return;
        }
        let is_first = !std::mem::replace(&mut self.has_taker, true);
        if is_first || self.rng.u8(..100) < self.habits.taker_percent {
            let (taker, habits) = (self.taker(), self.habits);
            crew.hire(caller, |pace| async move {
                taker(subject.await, pace.number).work(habits, pace).await;
            });
        }
    }

    /// Reads every snapshot that is left. If there is none, it takes one.
    pub(super) fn read_all<S: Subject<Model = M>>(
        &mut self,
        world: &mut World,
        auditor: &Caller,
        subject: &S,
    ) {
        let mut taker = self.taker()(subject.clone(), 0);
        let read = world.call(auditor, |_| async move { taker.read_all().await });
        read.expect("a healthy cluster answers");
    }

    /// Deletes them one by one, while the others must stay as they are. Then no history may last.
    pub(super) fn delete_all<S: Subject<Model = M>>(
        &mut self,
        world: &mut World,
        auditor: &Caller,
        subject: &S,
        nodes: &[usize],
    ) {
        let mut names = self.ledger.lock().living();
        self.rng.shuffle(&mut names);
        while let Some(name) = names.pop() {
            let taker = self.taker()(subject.clone(), 0);
            let deleted = world.call(auditor, |_| async move { taker.delete(&name).await });
            deleted.expect("a healthy cluster answers");
            if names.len() == 1 {
                world.run_for(CLEARING_UP);
                self.read_all(world, auditor, subject);
            }
        }
        // A keeper looks for the cuts of dead takers when it starts, and then only now and then.
        start_keeper(world, nodes);
        world.eventually(|world| {
            let mut buckets = nodes.iter().flat_map(|&node| world.inspect(node));
            let keeping = buckets.find(|bucket| bucket.history_rows > 0);
            keeping.map_or(Ok(()), |bucket| Err(format!("history is left: {bucket:?}")))
        });
        let left = world.call(auditor, |client| async move {
            Ok::<_, Error>((client.snapshots().await?, client.snapshot_bytes().await?))
        });
        let (catalogue, bytes) = left.expect("a healthy cluster answers");
        assert!(catalogue.snapshots().is_empty() && bytes.is_empty(), "{catalogue:?}, {bytes:?}");
    }

    pub(super) fn lines(&self) -> Vec<(Duration, String)> {
        self.log.lock().clone()
    }
}

/// A real node runs one in a client of its own.
pub(crate) fn start_keeper(world: &mut World, nodes: &[usize]) {
    let keeper = world.start_client(nodes, ClientOptions::default());
    world.note(format!("{} keeps the snapshots", keeper.peer()));
    let client = keeper.client.clone();
    keeper.spawn(async move { client.keep_snapshots().await });
}
