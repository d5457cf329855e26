//! Holds the reply to a directory's `getattr` until the kernel has no wrong name in it.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use fsmeta::{Filesystem, Ino, Result, Stat};
use futures_util::FutureExt;
use tokio::time::{sleep, timeout};

use super::NameCache;
use super::audit::{DueRepair, Edition};
use crate::fuse::caller::Caller;
use crate::fuse::directories::Directories;
use crate::fuse::inodes::HeldInodes;
use crate::fuse::kernel::Notifications;
use crate::fuse::notices::Notices;
use crate::timers::{GATE_POLL, LOANS_RUN_OUT};

pub struct NameGates {
    filesystem: Filesystem,
    kernel: Notifications,
    names: Arc<NameCache>,
    directories: Arc<Directories>,
    inodes: Arc<HeldInodes>,
}

impl NameGates {
    pub fn new(
        filesystem: Filesystem,
        kernel: Notifications,
        names: Arc<NameCache>,
        directories: Arc<Directories>,
        inodes: Arc<HeldInodes>,
    ) -> Self {
        Self { filesystem, kernel, names, directories, inodes }
    }

    /// Whether a directory's attributes may be lent without passing its gate.
    pub fn is_open(&self, node: u64) -> bool {
        self.names.is_open(node, Edition { tenure: self.tenure(node), stamp: None })
    }

    /// A directory's attributes, and whether its gate may stay open.
    pub async fn pass(self: &Arc<Self>, node: u64, by: Caller) -> Result<(Stat, bool)> {
        let (ino, tenure) = (self.directories.ino(node), self.tenure(node));
        let (stat, stamp) = self.filesystem.getattr_with_stamp(ino).await?;
        // A stamp from before a tenure must not vouch for it.
        let tenure = tenure.filter(|_| self.tenure(node) == tenure);
        let edition = Edition { tenure, stamp: Some(stamp) };
        loop {
            // First, or the audit would take a change of our own for another mount's.
            self.await_repair(node, by).await;
            let Some(audit) = self.names.begin_audit(node, edition) else { break };
            let names = Vec::from_iter(audit.loans.iter().map(|(name, _)| &**name));
            let truth = self.filesystem.targets(ino, &names).await?;
            if self.names.end_audit(node, audit, &truth) {
                break;
            }
        }
        // Whoever made the audit.
        self.await_repair(node, by).await;
        Ok((stat, self.names.is_open(node, edition)))
    }

    fn tenure(&self, node: u64) -> Option<u64> {
        let ino = self.directories.ino(node);
        // An alias is not told of our changes through the directory's other nodes.
        self.filesystem.client().tenure(ino.bucket()).filter(|_| ino.0 == node)
    }

    async fn await_repair(self: &Arc<Self>, node: u64, asker: Caller) {
        let Some(DueRepair { turn, .. }) = self.names.due_repair(node, asker.thread) else {
            return;
        };
        let only_looks = only_looks(asker).await;
        let mut repaired = pin!(self.repair_in_turn(node, turn));
        while let Some(due) = self.names.due_repair(node, asker.thread) {
            if repaired.as_mut().now_or_never().is_some()
                || Instant::now() >= due.end_of_wait(only_looks)
                || timeout(GATE_POLL, &mut repaired).await.is_ok()
            {
                return;
            }
        }
    }

    async fn repair_in_turn(self: &Arc<Self>, node: u64, turn: Arc<tokio::sync::Mutex<()>>) {
        let (turn, gates) = (turn.lock_owned().await, self.clone());
        // A change may outwait an outage, and a notice that waits for it takes two threads.
        let change = self.names.change_under_way(node);
        while change.is_some() && self.names.change_under_way(node) == change {
            sleep(GATE_POLL).await;
        }
        // It waits for requests that hold the lock, so it needs a thread that serves none.
        let repair = tokio::task::spawn_blocking(move || (gates.repair(node), turn).0);
        if let Err(error) = repair.await.unwrap_or_else(|error| Err(error.into())) {
            tracing::warn!(node, "the kernel kept names that may be stale: {error}");
            sleep(LOANS_RUN_OUT).await;
        }
    }

    fn repair(&self, node: u64) -> io::Result<()> {
        let repair = self.names.begin_repair(node);
        let mut notices = Notices::default();
        if repair.needs_only_the_lock() {
            notices.await_directory_lock(node);
        }
        for (name, target) in &repair.wrong {
            match target {
                Some(_) => notices.invalidate_name(node, name),
                None => notices.expire_name(node, name),
            }
        }
        self.kernel.deliver(&notices)?;
        repair.wrong.iter().filter_map(|(_, ino)| *ino).for_each(|ino| self.inodes.forget(ino));
        repair.missed.iter().for_each(|ino| _ = self.kernel.invalidate_attributes(*ino));
        self.names.end_repair(node, repair);
        Ok(())
    }

    /// Makes the kernel ask before it uses another name in this directory.
    pub fn shut(&self, node: u64) {
        self.kernel.invalidate_attributes(Ino(node));
    }
}

/// Whether a thread that waits for us is in a call that locks no directory while it checks
/// permissions. `None` if we may not know.
async fn only_looks(caller: Caller) -> Option<bool> {
    const LOOKS: &[libc::c_long] = &[
        #[cfg(target_arch = "x86_64")]
        libc::SYS_stat,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_lstat,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_access,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_readlink,
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        libc::SYS_newfstatat,
        libc::SYS_statx,
        libc::SYS_faccessat,
        libc::SYS_faccessat2,
        libc::SYS_readlinkat,
        libc::SYS_chdir,
        libc::SYS_execve,
        libc::SYS_getxattr,
        libc::SYS_lgetxattr,
    ];
    caller.system_call().await.map(|call| match call.number {
        libc::SYS_openat => call.arguments.get(2).is_some_and(|it| it & libc::O_CREAT as u64 == 0),
        number => LOOKS.contains(&number),
    })
}
