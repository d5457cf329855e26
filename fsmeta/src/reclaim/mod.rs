//! Giving space back.
//!
//! The commit that frees something also stores that fact, as a mark or a garbage record. Its mount
//! then does the work from lists in memory. Only when those cannot be trusted, as after a mount's
//! death, does a sweep search the cluster for the stored facts. The few blobs that no stored fact
//! leads to are found by a daily search for leaks.

mod chores;
mod leaks;
mod orphans;
pub mod ownership;
mod sweep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bizur::{Bucket, Committed, Transaction};
use parking_lot::Mutex;

use crate::Ino;
use crate::filesystem::{Mount, unless};
use crate::retry::InDoubt;
pub use chores::Chore;
use orphans::Orphan;

/// What does not fit is left to a sweep.
const MAX_ORPHANS: usize = 1 << 19;
const MAX_CHORES: usize = 1 << 16;

const INODES_PER_READ: usize = 512;

/// How long a shutdown works on the backlog before it hands the rest over.
const FINISHING_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct ReclaimBacklog {
    orphans: Mutex<BTreeMap<(Bucket, Ino), Orphan>>,
    chores: Mutex<BTreeSet<Chore>>,
    /// When to sweep for work that this mount may have made but does not have in its lists.
    sweep_at: Mutex<Option<Duration>>,
    /// Each job holds its turn while it has work in hand that the lists no longer show.
    orphan_turn: tokio::sync::Mutex<()>,
    chore_turn: tokio::sync::Mutex<()>,
    sweep_turn: tokio::sync::Mutex<()>,
}

impl Mount {
    /// The jobs run apart, so that an object store's outage or a long sweep holds up no other.
    pub fn start_reclaiming(self: &Arc<Self>) {
        let mount = self.clone();
        self.spawn(async move {
            loop {
                mount.sleep(mount.tuning.heartbeat).await;
                let _turn = mount.backlog.orphan_turn.lock().await;
                mount.reclaim_orphans(mount.tuning.orphan_grace).await;
            }
        });
        let mount = self.clone();
        self.spawn(async move {
            loop {
                mount.sleep(mount.tuning.heartbeat).await;
                let _turn = mount.backlog.chore_turn.lock().await;
                mount.do_chores().await;
            }
        });
        self.spawn(self.clone().keep_sweeping());
        self.spawn(self.clone().keep_deleting_leaks());
    }

    /// Works off the backlog for a moment. True if nothing is left.
    pub async fn finish_reclaiming(self: &Arc<Self>) -> bool {
        let backlog = &self.backlog;
        let finish = async {
            let _turns = (
                backlog.sweep_turn.lock().await,
                backlog.orphan_turn.lock().await,
                backlog.chore_turn.lock().await,
            );
            // The grace is for other mounts' lookups; this one makes no more.
            if !backlog.orphans.lock().is_empty()
                && self.heartbeat().await.is_ok()
                && self.registration.watch.lock().horizon().is_some_and(|seen| seen.0.is_empty())
            {
                self.reclaim_orphans(Duration::ZERO).await;
            }
            self.do_chores().await;
            // Trimming a file makes garbage.
            self.do_chores().await;
            backlog.orphans.lock().is_empty()
                && backlog.chores.lock().is_empty()
                && backlog.sweep_at.lock().is_none()
        };
        unless(self.sleep(FINISHING_TIME), finish).await == Some(true)
    }

    /// Commits a transaction which, if `leaves_work`, the caller is to follow up. When the outcome
    /// stays unknown the caller cannot, so a sweep looks later.
    pub async fn commit_leaving_work(
        &self,
        transaction: Transaction,
        leaves_work: bool,
    ) -> Result<Committed, bizur::Error> {
        let in_doubt = InDoubt::new(|| {
            if leaves_work {
                self.request_sweep();
            }
        });
        let outcome = self.client.commit(transaction).await;
        if !matches!(outcome, Err(bizur::Error::Unknown)) {
            in_doubt.dismiss();
        }
        outcome
    }

    pub fn request_sweep(&self) {
        // Late enough for a commit that is still in flight to have landed.
        *self.backlog.sweep_at.lock() = Some(self.uptime() + self.tuning.eviction);
    }
}
