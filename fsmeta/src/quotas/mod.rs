//! A mount's part in quotas: it keeps up with those that it uses, and refuses what does not fit.

pub mod counters;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bizur::{Bucket, Client};
use futures_util::future::{join_all, try_join};
use parking_lot::Mutex;

use crate::layout::{Inode, Usage, changes_of_usage, keys};
use crate::open_files::OpenFiles;
use crate::quota_account::{QuotaAccount, QuotaClaim};
use crate::timers::{EXACT_LOOK_INTERVAL, HEARTBEATS_PER_IDLE_ACCOUNT};
use crate::{Error, Ino, Quota, Result, records};

pub struct Quotas {
    client: Client,
    files: Arc<OpenFiles>,
    /// With when each was last used.
    projects: Mutex<BTreeMap<Ino, (Arc<Project>, Duration)>>,
}

#[derive(Default)]
struct Project {
    account: Arc<QuotaAccount>,
    /// Where this mount has left something pending.
    unsettled: Mutex<BTreeSet<Bucket>>,
    /// Held across each look. Has when the latest exact one began.
    looking: tokio::sync::Mutex<Option<Duration>>,
}

impl Quotas {
    pub fn new(client: Client, files: Arc<OpenFiles>) -> Self {
        Self { client, files, projects: Mutex::default() }
    }

    fn project(&self, directory: Ino) -> Arc<Project> {
        let mut projects = self.projects.lock();
        let (project, used_at) = projects.entry(directory).or_default();
        *used_at = self.client.runtime().now();
        project.clone()
    }

    /// Lets the writes to an open file tell how much they add, without a request.
    pub fn note_inode(&self, ino: Ino, inode: &Inode) {
        if let Some(file) = self.files.get(ino) {
            file.state.lock().note_stored(inode);
        }
    }

    /// Call it after a commit that has made or changed an inode.
    pub fn note_commit(&self, ino: Ino, old: Option<&Inode>, new: &Inode) {
        if old.and_then(Inode::project).or(new.project()).is_some() {
            self.note_inode(ino, new);
        }
        for (directory, change) in changes_of_usage(ino, old, new) {
            let project = self.project(directory);
            project.account.note_commit(change);
            project.unsettled.lock().insert(ino.bucket());
        }
    }

    /// `None` if it would take a look to tell.
    pub fn claim_at_once(&self, directory: Ino, more: Usage) -> Option<QuotaClaim> {
        self.project(directory).account.claim(more)
    }

    /// Only the first use of a quota, and a call that is about to be refused, cost a request.
    pub async fn claim(&self, directory: Option<Ino>, more: Usage) -> Result<QuotaClaim> {
        let Some(directory) = directory.filter(|_| more.bytes > 0 || more.files > 0) else {
            return Ok(QuotaClaim::default());
        };
        let project = self.project(directory);
        if let Some(claim) = project.account.claim(more) {
            return Ok(claim);
        }
        self.look_exactly(directory, &project).await?;
        project.account.claim(more).ok_or(Error::QuotaExceeded)
    }

    /// The limits, and what is used now.
    pub async fn standing(&self, directory: Ino) -> Result<Option<(Quota, Usage)>> {
        let project = self.project(directory);
        self.look_exactly(directory, &project).await?;
        Ok(project.account.standing())
    }

    /// Sees what other mounts have freed a moment ago.
    async fn look_exactly(&self, directory: Ino, project: &Project) -> Result<()> {
        let (runtime, account) = (self.client.runtime(), &project.account);
        let asked_at = runtime.now();
        let mut began_at = project.looking.lock().await;
        if began_at.is_none_or(|at| at <= asked_at) {
            let due = began_at.map_or(Duration::ZERO, |at| at + EXACT_LOOK_INTERVAL);
            runtime.sleep(due.saturating_sub(runtime.now())).await;
            let (now, own) = (runtime.now(), account.own());
            let usage = counters::exact_usage(&self.client, Some(directory));
            let (limits, usage) = try_join(self.limits(directory), usage).await?;
            account.note_look(limits, usage.into_values().next().unwrap_or_default(), own);
            *began_at = Some(now);
        }
        Ok(())
    }

    async fn limits(&self, directory: Ino) -> Result<Option<Quota>> {
        let inode = records::read::<Inode>(&self.client, &keys::inode(directory)).await?;
        let counts = |inode: &records::Seen<Inode>| inode.links > 0 && inode.project().is_some();
        Ok(inode.filter(counts).and_then(|inode| inode.extension.quota).map(|mark| mark.limits))
    }

    pub async fn keep_settling(self: Arc<Self>, heartbeat: Duration) {
        loop {
            self.client.runtime().sleep(heartbeat).await;
            let (now, idle) =
                (self.client.runtime().now(), heartbeat * HEARTBEATS_PER_IDLE_ACCOUNT);
            self.projects.lock().retain(|_, (project, used_at)| {
                now < *used_at + idle || !project.unsettled.lock().is_empty()
            });
            self.settle_all().await;
        }
    }

    /// Moves what this mount has left pending, and reads the totals. True if nothing is left.
    pub async fn settle_all(&self) -> bool {
        let projects = self.projects.lock().clone();
        let settle = |(directory, (project, _)): (Ino, (Arc<Project>, _))| async move {
            if let Err(error) = self.settle(directory, &project).await {
                tracing::debug!(%error, "a quota's usage stays pending for the next round");
            }
            project.unsettled.lock().is_empty()
        };
        !join_all(Vec::from_iter(projects.into_iter().map(settle))).await.contains(&false)
    }

    async fn settle(&self, directory: Ino, project: &Project) -> Result<()> {
        let _looking = project.looking.lock().await;
        let own = project.account.own();
        let buckets = Vec::from_iter(std::mem::take(&mut *project.unsettled.lock()));
        let busy = counters::settle(&self.client, directory, &buckets).await;
        project.unsettled.lock().extend(busy.as_ref().unwrap_or(&buckets));
        busy?;
        let totals = counters::totals(&self.client, Some(directory));
        let (limits, totals) = try_join(self.limits(directory), totals).await?;
        let total = counters::sum(&totals)?.into_values().next().unwrap_or_default();
        project.account.note_look(limits, total, own);
        Ok(())
    }
}
