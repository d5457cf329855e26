//! Write buffers: bounded, committed in order, and never for long.
//!
//! A file has at most two. One fills while the other is committed, and keeps its bytes until then.

mod gathering;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bizur::Client;
use bytes::Bytes;
use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};

use super::chunks::Chunks;
use super::commit::{Committer, ContentsChange, Resize};
use super::uploader::Uploader;
use crate::layout::{Extents, Inode};
use crate::open_files::{Buffer, OpenFile, OpenHandle, Placement};
use crate::quota_account::QuotaClaim;
use crate::tasks::Tasks;
use crate::uploads::Uploads;
use crate::{Error, Handle, Ino, Result, SetAttr, Tuning, records};

/// About what one write costs in memory besides its bytes.
const PIECE_BYTES: usize = 128;

/// One file's buffer is committed when it holds this share of the whole budget. By default that is
/// as much as one commit can take.
const SHARE_PER_BUFFER: usize = 6;

/// With inline data at its largest, this many chunk records still fit one transaction.
const CHUNKS_PER_COMMIT: usize = 12;

type LossHandler = Box<dyn Fn(Ino, &Error) + Send + Sync>;

/// Decides when buffered writes are committed, and keeps all other changes of a file behind them.
pub struct WriteBack {
    client: Client,
    tasks: Tasks,
    chunks: Chunks,
    uploader: Arc<Uploader>,
    committer: Arc<Committer>,
    write_delay: Duration,
    budget_bytes: usize,
    budget: Arc<Semaphore>,
    dirty: Mutex<BTreeMap<Ino, Arc<OpenFile>>>,
    became_dirty: Notify,
    on_loss: OnceLock<LossHandler>,
}

impl WriteBack {
    pub fn new(
        client: Client,
        tasks: Tasks,
        chunks: Chunks,
        uploader: Arc<Uploader>,
        committer: Arc<Committer>,
        tuning: &Tuning,
    ) -> Self {
        let budget_bytes = tuning.write_buffer_bytes.clamp(1, u32::MAX as usize >> 3);
        Self {
            client,
            tasks,
            chunks,
            uploader,
            committer,
            write_delay: tuning.write_delay,
            budget_bytes,
            budget: Arc::new(Semaphore::new(budget_bytes)),
            dirty: Mutex::default(),
            became_dirty: Notify::new(),
            on_loss: OnceLock::new(),
        }
    }

    /// Only the first handler counts.
    pub fn on_loss(&self, handler: LossHandler) {
        self.on_loss.get_or_init(|| handler);
    }

    pub async fn buffer_write(
        self: &Arc<Self>,
        handle: &OpenHandle,
        placement: Placement,
        data: Bytes,
        claim: QuotaClaim,
    ) -> Result<()> {
        let file = &handle.file;
        if placement != Placement::AtEnd {
            // Or a reader could see this write without the appends that came before it.
            self.commit_gathered(file).await;
        }
        let charge = self.charge(data.len() + PIECE_BYTES).await;
        let charged = loop {
            {
                let (now, mut state) = (records::now(&self.client), file.state.lock());
                state.require_no_lost_lock(Some(handle.id))?;
                let Some(buffer) = state.filling_mut() else {
                    let charged = charge.num_permits();
                    let mut buffer = Buffer::new(placement, data, now, charge);
                    buffer.hold(claim);
                    state.start_filling(buffer);
                    self.dirty.lock().insert(file.ino, file.clone());
                    self.became_dirty.notify_one();
                    break charged;
                };
                if let Some(offset) = buffer.offset_for(placement, data.len()) {
                    buffer.insert(offset, data, now, charge);
                    buffer.hold(claim);
                    break buffer.charged_bytes();
                }
            }
            self.commit_in_turn(file.clone()).await;
        };
        if charged >= self.budget_bytes / SHARE_PER_BUFFER {
            self.upload_ahead(file);
            // Waiting for the previous commit is what paces a fast writer.
            self.commit_in_turn(file.clone()).await;
        }
        Ok(())
    }

    /// Keeps the link busy while the previous buffer waits for its acknowledgements.
    fn upload_ahead(&self, file: &OpenFile) {
        let state = file.state.lock();
        let waiting = state.filling().filter(|_| state.sealed().is_some());
        if let Some(buffer) = waiting.filter(|buffer| !buffer.is_gathered) {
            buffer.upload_once(|| self.start_uploading(file.ino, buffer.data.clone()));
        }
    }

    fn start_uploading(&self, ino: Ino, data: Extents) -> oneshot::Receiver<Uploads> {
        let (sender, receiver) = oneshot::channel();
        let (uploader, uploads) = (self.uploader.clone(), self.committer.start_uploads(ino));
        self.tasks.spawn(async move {
            uploader.upload_ahead(&uploads, &data).await;
            drop(sender.send(uploads));
        });
        receiver
    }

    /// Returns when the commit has begun.
    async fn commit_in_turn(self: &Arc<Self>, file: Arc<OpenFile>) {
        let turn = file.turn.clone().lock_owned().await;
        self.commit_in_background(file, turn);
    }

    /// Returns when what is buffered now is committed or lost. Dropping this cuts no commit short.
    async fn commit_and_wait(self: &Arc<Self>, file: &Arc<OpenFile>) {
        // The first turn may go to a buffer whose commit was dropped.
        self.commit_in_turn(file.clone()).await;
        self.commit_in_turn(file.clone()).await;
        drop(file.turn.lock().await);
    }

    async fn charge(self: &Arc<Self>, bytes: usize) -> OwnedSemaphorePermit {
        let budget = &self.budget;
        let bytes = bytes.min(self.budget_bytes) as u32;
        if let Ok(charge) = budget.clone().try_acquire_many_owned(bytes) {
            return charge;
        }
        self.commit_all_in_background();
        budget.clone().acquire_many_owned(bytes).await.expect("the budget is never closed")
    }

    pub async fn keep_writing_back(self: Arc<Self>) {
        loop {
            self.became_dirty.notified().await;
            while !self.dirty.lock().is_empty() {
                self.tasks.sleep(self.write_delay).await;
                self.commit_all_in_background();
            }
        }
    }

    fn commit_all_in_background(self: &Arc<Self>) {
        let dirty: Vec<_> = self.dirty.lock().values().cloned().collect();
        for file in dirty {
            // A busy file stays listed, for the next round.
            if let Ok(turn) = file.turn.clone().try_lock_owned() {
                self.commit_in_background(file, turn);
            }
        }
    }

    fn commit_in_background(
        self: &Arc<Self>,
        file: Arc<OpenFile>,
        turn: tokio::sync::OwnedMutexGuard<()>,
    ) {
        // Now, so that the next write starts a new buffer rather than waits for this one.
        file.state.lock().seal();
        let write_back = self.clone();
        self.tasks.spawn(async move {
            if let Err(error) = write_back.commit_sealed(&file, None).await {
                match write_back.on_loss.get() {
                    Some(handler) => handler(file.ino, &error),
                    None => tracing::warn!(ino = file.ino.0, %error, "buffered writes were lost"),
                }
            }
            drop(turn);
        });
    }

    /// Fails unless all that is buffered now gets committed, whether by this call or another.
    pub async fn flush_file(&self, file: &OpenFile) -> Result<()> {
        let earlier_losses = {
            let state = file.state.lock();
            if !state.is_dirty() {
                return Ok(());
            }
            state.losses().count()
        };
        let _turn = file.turn.lock().await;
        self.commit_buffers(file, None).await?;
        file.state.lock().losses().require_none_since(earlier_losses)
    }

    pub async fn flush_handle(&self, handle: &OpenHandle) -> Result<()> {
        let flushed = self.flush_file(&handle.file).await;
        handle.take_loss().and(flushed)
    }

    pub async fn flush_closing(&self, handle: &OpenHandle) -> Result<()> {
        let flushed = self.flush_file(&handle.file).await;
        handle.require_no_loss().and(flushed)
    }

    /// Changes attributes in the commit of the file's buffered writes, as `tar` and `cp -p` invite.
    /// `None` if there were no such writes, and so nothing was changed.
    pub async fn flush_with_attributes(
        &self,
        file: &OpenFile,
        change: SetAttr,
    ) -> Result<Option<Inode>> {
        let _turn = file.turn.lock().await;
        self.commit_buffers(file, Some(change)).await
    }

    /// Commits a change after the buffered writes. Without a handle, it is refused if any that is
    /// open has lost its lock.
    pub async fn change_in_turn(
        &self,
        file: &OpenFile,
        handle: Option<Handle>,
        change: ContentsChange,
    ) -> Result<Inode> {
        let _turn = file.turn.lock().await;
        match self.commit_buffers(file, None).await {
            // Truncating is a way out of a full disk. The writers hear of their loss.
            Err(Error::NoSpace) if matches!(change.resize, Resize::To(_)) => {}
            committed => drop(committed?),
        }
        let lock_holder = {
            let state = file.state.lock();
            state.require_no_lost_lock(handle)?;
            state.lock_holder()
        };
        let (change, uploads) =
            (ContentsChange { lock_holder, ..change }, self.committer.start_uploads(file.ino));
        let changed = self.committer.commit(change, &uploads).await;
        if let (Err(Error::LockLost), Some(holder)) = (&changed, lock_holder) {
            file.state.lock().lose_locks_of(holder);
        }
        changed
    }

    /// Commits all that is buffered now. The caller holds the file's turn.
    pub async fn commit_buffers(
        &self,
        file: &OpenFile,
        attributes: Option<SetAttr>,
    ) -> Result<Option<Inode>> {
        // One is sealed already only if the future that was committing it has been dropped.
        let older = self.commit_sealed(file, None).await;
        file.state.lock().seal();
        // Even after a failure, or an unlock would leave these writes to land without their lock.
        let newer = self.commit_sealed(file, attributes.filter(|_| older.is_ok())).await;
        older.and(newer)
    }

    async fn commit_sealed(
        &self,
        file: &OpenFile,
        attributes: Option<SetAttr>,
    ) -> Result<Option<Inode>> {
        let (buffer, lock_holder) = {
            let state = file.state.lock();
            (state.sealed().cloned(), state.lock_holder())
        };
        let mut outcome = Ok(None);
        if let Some(buffer) = buffer {
            let ahead = OptionFuture::from(buffer.take_uploads());
            let ahead = ahead.await.and_then(|sent| sent.ok());
            let uploads = ahead.unwrap_or_else(|| self.committer.start_uploads(file.ino));
            let mut parts = self.split_for_commits(&buffer).into_iter().peekable();
            while let (Ok(_), Some(data)) = (&outcome, parts.next()) {
                let attributes = attributes.filter(|_| parts.peek().is_none());
                let modified = Some(buffer.last_write().clone());
                let change = ContentsChange {
                    data,
                    modified,
                    attributes,
                    lock_holder,
                    ..ContentsChange::default()
                };
                let start = || self.start_appending(file.ino, change.clone());
                outcome = match buffer.is_gathered {
                    true => buffer.append_once(start).await.map(Some),
                    false => self.committer.commit(change, &uploads).await.map(Some),
                };
                if let (Ok(Some(inode)), Some(next)) = (&outcome, file.state.lock().filling()) {
                    next.last_write().follow(buffer.last_write(), inode);
                }
            }
        }
        let mut state = file.state.lock();
        state.end_commit(outcome.as_ref().err(), lock_holder);
        if !state.is_dirty() {
            self.dirty.lock().remove(&file.ino);
        }
        outcome
    }

    fn split_for_commits(&self, Buffer { data, is_gathered, .. }: &Buffer) -> Vec<Extents> {
        if *is_gathered {
            return vec![data.clone()];
        }
        let part = |indexes: &[u64]| {
            let last = indexes[indexes.len() - 1];
            data.window(self.chunks.range(indexes[0]).start..self.chunks.range(last).end)
        };
        self.chunks.with_data(data).chunks(CHUNKS_PER_COMMIT).map(part).collect()
    }
}
