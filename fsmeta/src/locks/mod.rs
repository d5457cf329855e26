//! Advisory locks across mounts.
//!
//! A file's locks are one record in its inode's bucket, so that a commit of contents can test them.
//! Each mount keeps what it granted in [`FileState`](crate::open_files::FileState), and writes that
//! as its whole part of the record.

mod held;
mod queue;

use std::pin::pin;
use std::sync::Arc;

use bizur::{Key, Transaction, Version};

pub use held::HeldLocks;
use queue::QueuePlace;

use crate::filesystem::{Mount, unless};
use crate::layout::{LockSet, LockTable, MountId, Value, keys};
use crate::open_files::OpenFile;
use crate::records::{self, Steps};
use crate::retry::{ConflictBackoff, InDoubt};
use crate::{Error, Filesystem, Handle, Ino, Lock, Result, limits};

/// A file's lock record, with this mount's part taken out.
struct LockRecord {
    version: Option<Version>,
    others: LockTable,
    me: MountId,
    mine: HeldLocks,
}

impl LockRecord {
    fn write(mut self, ino: Ino, mine: LockSet) -> Transaction {
        self.others.replace(self.me, mine);
        write_table(ino, self.version, &self.others)
    }
}

fn write_table(ino: Ino, version: Option<Version>, table: &LockTable) -> Transaction {
    let key = keys::locks(ino);
    let unchanged = Transaction::new().require_unchanged(key.clone(), version).even_when_full();
    // An absent record is written even so, to defeat a delayed commit that requires its absence.
    if table.0.is_empty() && version.is_some() {
        unchanged.delete(key)
    } else {
        unchanged.put(key, table.encode())
    }
}

impl Filesystem {
    /// A lock that stands in the way of `wanted`.
    pub async fn test_lock(&self, handle: Handle, wanted: Lock) -> Result<Option<Lock>> {
        let file = self.mount.files.handle(handle)?.file.clone();
        let _turn = file.turn.lock().await;
        Ok(self.mount.survey_for(&file, handle, wanted).await?.err())
    }

    /// Takes or converts a lock, or fails with [`Error::WouldBlock`]. Waiters do not hold it up.
    pub async fn try_lock(&self, handle: Handle, wanted: Lock) -> Result<()> {
        self.mount.grant(handle, wanted, None).await
    }

    /// Waits for a lock, in turn with the waiters of all mounts. If `interrupted` ends first, no
    /// lock is left behind.
    pub async fn wait_lock(
        &self,
        handle: Handle,
        wanted: Lock,
        interrupted: impl Future<Output = ()> + Send,
    ) -> Result<()> {
        let mount = &self.mount;
        let file = mount.files.handle(handle)?.file.clone();
        if wanted.start > wanted.end {
            return Err(Error::Invalid);
        }
        let waiting = async {
            let mut place = QueuePlace::new(mount.clone(), file.ino, wanted);
            loop {
                let unlocked = pin!(file.unlocked.notified());
                mount.files.handle(handle)?.file.state.lock().require_no_lost_lock(Some(handle))?;
                if place.is_due().await? {
                    match mount.grant(handle, wanted, place.key.as_ref()).await {
                        Err(Error::WouldBlock) => {}
                        outcome => return outcome.map(|()| place.key = None),
                    }
                }
                place.wait(unlocked).await?;
            }
        };
        unless(interrupted, waiting).await.unwrap_or(Err(Error::Interrupted))
    }

    /// Commits buffered writes, then releases an owner's locks from `start` to `end` inclusive, even
    /// if the writes failed. It costs nothing if the owner holds none there.
    pub async fn unlock(&self, handle: Handle, owner: u64, start: u64, end: u64) -> Result<()> {
        if start > end {
            return Err(Error::Invalid);
        }
        let file = self.mount.files.handle(handle)?.file.clone();
        self.mount.release_locks(&file, |locks, _| locks.without(owner, start, end)).await
    }

    /// Unlocks the ranges that their owners last asked for through this handle.
    pub async fn unlock_handle(&self, handle: Handle) -> Result<()> {
        let file = self.mount.files.handle(handle)?.file.clone();
        self.mount.release_locks(&file, |locks, _| locks.without_handle(handle)).await
    }

    /// The handles through which this mount granted locks that stand in the way of `wanted`.
    pub fn handles_in_the_way(&self, handle: Handle, wanted: Lock) -> Result<Vec<Handle>> {
        Ok(self.mount.files.handle(handle)?.file.state.lock().locks.handles_in_the_way(wanted))
    }

    /// Whether another mount holds any lock on the file.
    pub async fn is_locked_elsewhere(&self, ino: Ino) -> Result<bool> {
        let table = records::read::<LockTable>(self.client(), &keys::locks(ino)).await?;
        for holder in table.into_iter().flat_map(|table| table.value.0.into_keys()) {
            if holder != self.mount.registration.id() && self.mount.is_live(holder).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Mount {
    /// The grant also gives up the waiter's `place`, if it has one.
    async fn grant(
        self: &Arc<Self>,
        handle: Handle,
        wanted: Lock,
        place: Option<&Key>,
    ) -> Result<()> {
        let file = self.files.handle(handle)?.file.clone();
        let _turn = file.turn.lock().await;
        let mut backoff = ConflictBackoff::new(&self.client);
        loop {
            let survey = self.survey_for(&file, handle, wanted).await?;
            let survey = survey.map_err(|_| Error::WouldBlock)?;
            let (me, mine) = (survey.me, survey.mine.with(handle, wanted));
            if survey.others.ranges() + mine.all.ranges() > limits::LOCKS_PER_FILE {
                return Err(Error::TooManyLocks);
            }
            // Turning an exclusive lock into a shared one lets readers in.
            self.commit_buffers(&file, None).await?;
            let write = survey.write(file.ino, mine.all.clone());
            if self.commit_locks(&file, place.into_iter().fold(write, queue::leave)).await? {
                let mut state = file.state.lock();
                (state.locks, state.locked_as) = (mine, me);
                file.unlocked.notify_waiters();
                return Ok(());
            }
            backoff.wait().await;
        }
    }

    pub async fn unlock_if_closed(self: &Arc<Self>, file: &Arc<OpenFile>) -> Result<()> {
        let kept =
            |locks: &HeldLocks, closed| if closed { HeldLocks::default() } else { locks.clone() };
        self.release_locks(file, kept).await
    }

    /// `keep` is given this mount's locks on the file, and whether its last handle is closed.
    async fn release_locks(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        keep: impl Fn(&HeldLocks, bool) -> HeldLocks,
    ) -> Result<()> {
        let fewer = || {
            let state = file.state.lock();
            Some(keep(&state.locks, state.is_closed())).filter(|kept| kept.all != state.locks.all)
        };
        if fewer().is_none() {
            return Ok(());
        }
        let _turn = file.turn.lock().await;
        let flushed = self.commit_buffers(file, None).await.map(drop);
        let Some(kept) = fewer() else { return flushed };
        if kept.all.ranges() > limits::LOCKS_PER_FILE {
            return Err(Error::TooManyLocks);
        }
        file.state.lock().locks = kept;
        let unpublished = InDoubt::new(|| self.publish_locks_later(file.clone()));
        self.publish_locks(file).await?;
        unpublished.dismiss();
        file.unlocked.notify_waiters();
        flushed
    }

    /// The caller holds the file's turn.
    async fn survey(&self, file: &OpenFile) -> Result<LockRecord> {
        let table = records::read::<LockTable>(&self.client, &keys::locks(file.ino)).await?;
        let version = table.as_ref().map(|table| table.version);
        let mut others = table.map(|table| table.value).unwrap_or_default();
        let me = self.registration.id();
        let recorded = others.0.remove(&me).is_some();
        let mut state = file.state.lock();
        if let Some(holder) = state.lock_holder().filter(|&holder| holder != me || !recorded) {
            state.lose_locks_of(holder);
        }
        Ok(LockRecord { version, others, me, mine: state.locks.clone() })
    }

    /// The record without dead mounts' locks that are in the way, or a live lock that is.
    async fn survey_for(
        &self,
        file: &OpenFile,
        handle: Handle,
        wanted: Lock,
    ) -> Result<std::result::Result<LockRecord, Lock>> {
        if wanted.start > wanted.end {
            return Err(Error::Invalid);
        }
        let mut survey = self.survey(file).await?;
        file.state.lock().require_no_lost_lock(Some(handle))?;
        if let Some(held) =
            survey.mine.all.excluding(wanted).find(|held| held.owner != wanted.owner)
        {
            return Ok(Err(held));
        }
        for (holder, locks) in survey.others.0.clone() {
            if let Some(held) = locks.excluding(wanted).next() {
                if self.is_live(holder).await? {
                    return Ok(Err(Lock { pid: 0, ..held }));
                }
                survey.others.0.remove(&holder);
            }
        }
        Ok(Ok(survey))
    }

    /// False after a conflict.
    async fn commit_locks(
        self: &Arc<Self>,
        file: &Arc<OpenFile>,
        transaction: Transaction,
    ) -> Result<bool> {
        let in_doubt = InDoubt::new(|| self.publish_locks_later(file.clone()));
        let committed = records::try_commit(&self.client, transaction).await?;
        in_doubt.dismiss();
        Ok(committed.is_some())
    }

    /// Makes the record agree with what this mount has granted. The caller holds the file's turn.
    async fn publish_locks(&self, file: &OpenFile) -> Result<()> {
        let mut backoff = ConflictBackoff::new(&self.client);
        loop {
            let survey = self.survey(file).await?;
            let mine = survey.mine.all.clone();
            if records::try_commit(&self.client, survey.write(file.ino, mine)).await?.is_some() {
                return Ok(());
            }
            backoff.wait().await;
        }
    }

    /// The record may hold a lock that nobody here owns, and would for as long as this mount lives.
    fn publish_locks_later(self: &Arc<Self>, file: Arc<OpenFile>) {
        let mount = self.clone();
        self.spawn(async move {
            loop {
                let turn = file.turn.lock().await;
                if !matches!(mount.publish_locks(&file).await, Err(Error::Cluster(_))) {
                    return;
                }
                drop(turn);
                mount.sleep(mount.tuning.heartbeat).await;
            }
        });
    }

    /// Removes the locks and waiters of mounts that are gone, from a file that a sweep came across.
    pub async fn drop_dead_locks(&self, ino: Ino) -> Result<()> {
        while let Some(old) = records::read::<LockTable>(&self.client, &keys::locks(ino)).await? {
            let mut new = old.value.clone();
            for &holder in old.0.keys() {
                if !self.is_live(holder).await? {
                    new.0.remove(&holder);
                }
            }
            let settled = new == old.value && !new.0.is_empty();
            let write = write_table(ino, Some(old.version), &new);
            if settled || records::try_commit(&self.client, write).await?.is_some() {
                break;
            }
        }
        self.drop_dead_waiters(ino).await
    }
}
