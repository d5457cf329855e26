//! Giving space back.
//!
//! The commit that frees something also stores that fact, as a mark or a garbage record. Its mount
//! then does the work from its [`ReclaimBacklog`]. Only when that cannot be trusted, as after a
//! mount's death, does a sweep search the cluster for the stored facts. The few blobs that no stored
//! fact leads to are found by a daily search for leaks.

mod chores;
pub mod garbage;
mod leaks;
mod orphans;
pub mod ownership;
mod snapshots;
mod sweep;

use std::sync::Arc;
use std::time::Duration;

use bizur::Catalogue;
use tokio::sync::Mutex;

pub use self::chores::ChoreWorker;
pub use self::leaks::LeakSearch;
pub use self::orphans::OrphanRemover;
pub use self::sweep::Sweeper;
use crate::backlog::ReclaimBacklog;
use crate::registry::Registration;
use crate::tasks::{Tasks, unless};
use crate::timers::{
    EVICTIONS_PER_ROUTINE_SWEEP, HEARTBEATS_PER_SNAPSHOT_CHECK, ROUTINE_SWEEPS_PER_LEAK_SEARCH,
};
use crate::{Error, Tuning};

const INODES_PER_READ: usize = 512;

/// How long a shutdown works on the backlog before it hands the rest over.
const FINISHING_TIME: Duration = Duration::from_secs(2);

/// The kinds of work. None knows of another, or of when it runs.
pub struct ReclaimJobs {
    pub orphans: OrphanRemover,
    pub chores: ChoreWorker,
    pub sweeper: Sweeper,
    pub leaks: LeakSearch,
}

/// Runs each job when it is due.
pub struct Reclaimer {
    tasks: Tasks,
    tuning: Tuning,
    backlog: Arc<ReclaimBacklog>,
    registration: Arc<Registration>,
    jobs: ReclaimJobs,
    /// Each job holds its turn while it has work in hand that the backlog no longer shows.
    orphan_turn: Mutex<()>,
    chore_turn: Mutex<()>,
    sweep_turn: Mutex<()>,
}

impl Reclaimer {
    pub fn new(
        tasks: Tasks,
        tuning: Tuning,
        backlog: Arc<ReclaimBacklog>,
        registration: Arc<Registration>,
        jobs: ReclaimJobs,
    ) -> Self {
        let (orphan_turn, chore_turn, sweep_turn) = Default::default();
        Self { tasks, tuning, backlog, registration, jobs, orphan_turn, chore_turn, sweep_turn }
    }

    /// The jobs run apart, so that an object store's outage or a long sweep holds up no other.
    pub fn start(self: &Arc<Self>) {
        self.tasks.spawn(self.clone().keep_removing_orphans());
        self.tasks.spawn(self.clone().keep_doing_chores());
        self.tasks.spawn(self.clone().keep_sweeping());
        self.tasks.spawn(self.clone().keep_watching_snapshots());
        self.tasks.spawn(self.clone().keep_deleting_leaks());
    }

    /// Works off the backlog for a moment. True if nothing is left.
    pub async fn finish(&self) -> bool {
        let finish = async {
            let _turns = (
                self.sweep_turn.lock().await,
                self.orphan_turn.lock().await,
                self.chore_turn.lock().await,
            );
            // The grace is for other mounts' lookups; this one makes no more.
            if self.backlog.has_orphans()
                && self.registration.heartbeat().await.is_ok()
                && self.registration.horizon().is_some_and(|seen| seen.0.is_empty())
            {
                self.jobs.orphans.remove_unused(Duration::ZERO).await;
            }
            self.do_chores().await;
            // Trimming a file makes garbage.
            self.do_chores().await;
            self.backlog.is_empty()
        };
        unless(self.tasks.sleep(FINISHING_TIME), finish).await == Some(true)
    }

    async fn keep_removing_orphans(self: Arc<Self>) {
        loop {
            self.tasks.sleep(self.tuning.heartbeat).await;
            let _turn = self.orphan_turn.lock().await;
            self.jobs.orphans.remove_unused(self.tuning.orphan_grace).await;
        }
    }

    async fn keep_doing_chores(self: Arc<Self>) {
        loop {
            self.tasks.sleep(self.tuning.heartbeat).await;
            let _turn = self.chore_turn.lock().await;
            self.do_chores().await;
        }
    }

    async fn do_chores(&self) {
        let Err(error) = self.jobs.chores.do_all().await else { return };
        match error {
            // A store's trouble may last, and is logged when it begins and ends.
            Error::ObjectStore(_) => tracing::debug!(%error, "blobs stay for the next round"),
            _ => tracing::info!(%error, "reclaiming space failed and will be tried again"),
        }
        self.tasks.sleep(self.tuning.orphan_grace).await;
    }

    async fn keep_sweeping(self: Arc<Self>) {
        let routine = self.tuning.eviction * EVICTIONS_PER_ROUTINE_SWEEP;
        let mut last_sweep = self.tasks.now();
        loop {
            self.tasks.sleep(self.tuning.heartbeat).await;
            let turn = self.sweep_turn.lock().await;
            let now = self.tasks.now();
            let duty = self.registration.sweep_duty();
            let gone = duty.filter(|gone| !gone.is_empty() || last_sweep + routine <= now);
            let requested = self.backlog.take_due_sweep(now);
            if gone.is_none() && !requested {
                continue;
            }
            let Err(error) = self.jobs.sweeper.sweep(gone.unwrap_or_default()).await else {
                last_sweep = now;
                continue;
            };
            tracing::warn!(%error, "a sweep for unused space failed and will be tried again");
            self.backlog.request_sweep();
            drop(turn);
            self.tasks.sleep(self.tuning.eviction).await;
        }
    }

    /// The schedule deletes snapshots in the nodes, which know nothing of blobs' owners.
    async fn keep_watching_snapshots(self: Arc<Self>) {
        let mut seen = Catalogue::default();
        loop {
            self.tasks.sleep(self.tuning.heartbeat * HEARTBEATS_PER_SNAPSHOT_CHECK).await;
            if self.registration.sweep_duty().is_some()
                && let Err(error) = self.jobs.sweeper.follow_snapshots(&mut seen).await
            {
                tracing::debug!(%error, "cannot look for what deleted snapshots held");
            }
        }
    }

    /// The first search comes early, since a mount may not last a day.
    async fn keep_deleting_leaks(self: Arc<Self>) {
        let routine = self.tuning.eviction * EVICTIONS_PER_ROUTINE_SWEEP;
        loop {
            self.tasks.sleep(routine).await;
            if self.registration.sweep_duty().is_none() {
                continue;
            }
            if let Err(error) = self.jobs.leaks.delete_leaks().await {
                tracing::warn!(%error, "the daily search for leaked blobs failed");
            }
            self.tasks.sleep(routine * (ROUTINE_SWEEPS_PER_LEAK_SEARCH - 1)).await;
        }
    }

    #[cfg(test)]
    pub fn jobs(&self) -> &ReclaimJobs {
        &self.jobs
    }
}
