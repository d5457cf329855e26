//! Advisory locks across mounts.
//!
//! A file's locks are one record in its inode's bucket, so that a commit of contents can test them.
//! Each mount keeps what it granted in its [`OpenFile`], and writes that as its whole part of the
//! record.

mod queue;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bizur::{Client, Key, Transaction, Version};

use self::queue::QueuePlace;
use crate::contents::WriteBack;
use crate::layout::{LockSet, LockTable, MountId, Value, keys};
use crate::open_files::{HeldLocks, OpenFile, OpenFiles};
use crate::records::{self, Steps};
use crate::registry::Registration;
use crate::retry::{ConflictBackoff, InDoubt};
use crate::tasks::{Tasks, unless};
use crate::{Error, Handle, Ino, Lock, Result, limits};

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

/// Grants and releases this mount's locks, each after the writes that came before it.
pub struct FileLocks {
    client: Client,
    tasks: Tasks,
    files: Arc<OpenFiles>,
    registration: Arc<Registration>,
    write_back: Arc<WriteBack>,
    /// Between attempts to correct a lock record while the cluster does not answer.
    retry_pause: Duration,
}

impl FileLocks {
    pub fn new(
        client: Client,
        tasks: Tasks,
        files: Arc<OpenFiles>,
        registration: Arc<Registration>,
        write_back: Arc<WriteBack>,
        retry_pause: Duration,
    ) -> Self {
        Self { client, tasks, files, registration, write_back, retry_pause }
    }

    pub async fn test_lock(&self, handle: Handle, wanted: Lock) -> Result<Option<Lock>> {
        let file = self.files.file_of(handle)?;
        let _turn = file.turn.lock().await;
        Ok(self.read_record_for(&file, handle, wanted).await?.err())
    }

    pub async fn try_lock(self: &Arc<Self>, handle: Handle, wanted: Lock) -> Result<()> {
        self.grant(handle, wanted, None).await
    }

    pub async fn wait_lock(
        self: &Arc<Self>,
        handle: Handle,
        wanted: Lock,
        interrupted: impl Future<Output = ()> + Send,
    ) -> Result<()> {
        let file = self.files.file_of(handle)?;
        if wanted.start > wanted.end {
            return Err(Error::Invalid);
        }
        let waiting = async {
            let mut place =
                QueuePlace::new(&self.client, &self.tasks, &self.registration, file.ino, wanted);
            loop {
                let unlocked = pin!(file.unlocked.notified());
                self.files.handle(handle)?.file.state.lock().require_no_lost_lock(Some(handle))?;
                if place.is_due().await? {
                    match self.grant(handle, wanted, place.key.as_ref()).await {
                        Err(Error::WouldBlock) => {}
                        outcome => return outcome.map(|()| place.key = None),
                    }
                }
                place.wait(unlocked).await?;
            }
        };
        unless(interrupted, waiting).await.unwrap_or(Err(Error::Interrupted))
    }

    pub async fn unlock(
        self: &Arc<Self>,
        handle: Handle,
        owner: u64,
        start: u64,
        end: u64,
    ) -> Result<()> {
        if start > end {
            return Err(Error::Invalid);
        }
        let file = self.files.file_of(handle)?;
        self.release_locks(&file, |locks, _| locks.without(owner, start, end)).await
    }

    pub async fn unlock_handle(self: &Arc<Self>, handle: Handle) -> Result<()> {
        let file = self.files.file_of(handle)?;
        self.release_locks(&file, |locks, _| locks.without_handle(handle)).await
    }

    pub async fn is_locked_elsewhere(&self, ino: Ino) -> Result<bool> {
        let table = records::read::<LockTable>(&self.client, &keys::locks(ino)).await?;
        for holder in table.into_iter().flat_map(|table| table.value.0.into_keys()) {
            if holder != self.registration.id() && self.registration.is_live(holder).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The grant also gives up the waiter's `place`, if it has one.
    async fn grant(
        self: &Arc<Self>,
        handle: Handle,
        wanted: Lock,
        place: Option<&Key>,
    ) -> Result<()> {
        let file = self.files.file_of(handle)?;
        let _turn = file.turn.lock().await;
        let mut backoff = ConflictBackoff::new(&self.client);
        loop {
            let record = self.read_record_for(&file, handle, wanted).await?;
            let record = record.map_err(|_| Error::WouldBlock)?;
            let (me, mine) = (record.me, record.mine.with(handle, wanted));
            if record.others.ranges() + mine.all.ranges() > limits::LOCKS_PER_FILE {
                return Err(Error::TooManyLocks);
            }
            // Turning an exclusive lock into a shared one lets readers in.
            self.write_back.commit_buffers(&file, None).await?;
            let write = record.write(file.ino, mine.all.clone());
            if self.commit_locks(&file, place.into_iter().fold(write, queue::leave)).await? {
                let mut state = file.state.lock();
                state.note_granted(mine, me);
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
            Some(keep(state.locks(), state.is_closed()))
                .filter(|kept| kept.all != state.locks().all)
        };
        if fewer().is_none() {
            return Ok(());
        }
        let _turn = file.turn.lock().await;
        let flushed = self.write_back.commit_buffers(file, None).await.map(drop);
        let Some(kept) = fewer() else { return flushed };
        if kept.all.ranges() > limits::LOCKS_PER_FILE {
            return Err(Error::TooManyLocks);
        }
        file.state.lock().keep_locks(kept);
        let unpublished = InDoubt::new(|| self.publish_locks_later(file.clone()));
        self.publish_locks(file).await?;
        unpublished.dismiss();
        file.unlocked.notify_waiters();
        flushed
    }

    /// The caller holds the file's turn.
    async fn read_record(&self, file: &OpenFile) -> Result<LockRecord> {
        let table = records::read::<LockTable>(&self.client, &keys::locks(file.ino)).await?;
        let version = table.as_ref().map(|table| table.version);
        let mut others = table.map(|table| table.value).unwrap_or_default();
        let me = self.registration.id();
        let recorded = others.0.remove(&me).is_some();
        let mut state = file.state.lock();
        if let Some(holder) = state.lock_holder().filter(|&holder| holder != me || !recorded) {
            state.lose_locks_of(holder);
        }
        Ok(LockRecord { version, others, me, mine: state.locks().clone() })
    }

    /// The record without dead mounts' locks that are in the way, or a live lock that is.
    async fn read_record_for(
        &self,
        file: &OpenFile,
        handle: Handle,
        wanted: Lock,
    ) -> Result<std::result::Result<LockRecord, Lock>> {
        if wanted.start > wanted.end {
            return Err(Error::Invalid);
        }
        let mut record = self.read_record(file).await?;
        file.state.lock().require_no_lost_lock(Some(handle))?;
        if let Some(held) =
            record.mine.all.excluding(wanted).find(|held| held.owner != wanted.owner)
        {
            return Ok(Err(held));
        }
        for (holder, locks) in record.others.0.clone() {
            if let Some(held) = locks.excluding(wanted).next() {
                if self.registration.is_live(holder).await? {
                    return Ok(Err(Lock { pid: 0, ..held }));
                }
                record.others.0.remove(&holder);
            }
        }
        Ok(Ok(record))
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
            let record = self.read_record(file).await?;
            let mine = record.mine.all.clone();
            if records::try_commit(&self.client, record.write(file.ino, mine)).await?.is_some() {
                return Ok(());
            }
            backoff.wait().await;
        }
    }

    /// The record may hold a lock that nobody here owns, and would for as long as this mount lives.
    fn publish_locks_later(self: &Arc<Self>, file: Arc<OpenFile>) {
        let locks = self.clone();
        self.tasks.spawn(async move {
            loop {
                let turn = file.turn.lock().await;
                // Under a snapshot even a release needs room.
                let published = locks.publish_locks(&file).await;
                if !matches!(published, Err(Error::Cluster(_) | Error::NoSpace)) {
                    return;
                }
                drop(turn);
                locks.tasks.sleep(locks.retry_pause).await;
            }
        });
    }
}

/// Removes the locks and waiters of mounts that are gone, from a file that a sweep came across.
pub async fn drop_dead_locks(client: &Client, registration: &Registration, ino: Ino) -> Result<()> {
    while let Some(old) = records::read::<LockTable>(client, &keys::locks(ino)).await? {
        let mut new = old.value.clone();
        for &holder in old.0.keys() {
            if !registration.is_live(holder).await? {
                new.0.remove(&holder);
            }
        }
        let settled = new == old.value && !new.0.is_empty();
        let write = write_table(ino, Some(old.version), &new);
        if settled || records::try_commit(client, write).await?.is_some() {
            break;
        }
    }
    queue::drop_dead_waiters(client, registration, ino).await
}
