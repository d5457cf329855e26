//! Write buffers: bounded, committed in order, and never for long.
//!
//! A file has at most two. One fills while the other is committed, and keeps its bytes until then.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::buffer::{Buffer, Buffered, Placement};
use super::commit::{ContentsChange, Resize};
use super::uploads::Uploads;
use crate::filesystem::Mount;
use crate::layout::{Extents, Inode, Piece};
use crate::open_files::{OpenFile, OpenHandle};
use crate::{Error, Filesystem, Handle, Ino, Result, SetAttr};

/// About what one write costs in memory besides its bytes.
const PIECE_BYTES: usize = 128;

/// One file's buffer is committed when it holds this share of the whole budget. By default that is
/// as much as one commit can take.
const SHARE_PER_BUFFER: usize = 6;

/// With inline data at its largest, this many chunk records still fit one transaction.
const CHUNKS_PER_COMMIT: usize = 12;

type LossHandler = Box<dyn Fn(Ino, &Error) + Send + Sync>;

pub struct WriteBack {
    budget_bytes: usize,
    budget: Arc<Semaphore>,
    dirty: Mutex<BTreeMap<Ino, Arc<OpenFile>>>,
    became_dirty: Notify,
    on_loss: OnceLock<LossHandler>,
}

impl WriteBack {
    pub fn new(budget_bytes: usize) -> Self {
        let budget_bytes = budget_bytes.clamp(1, u32::MAX as usize >> 3);
        let budget = Arc::new(Semaphore::new(budget_bytes));
        let (dirty, became_dirty, on_loss) = Default::default();
        Self { budget_bytes, budget, dirty, became_dirty, on_loss }
    }
}

impl Filesystem {
    /// Calls `handler`, instead of logging, when writes are lost in the background. Only the first
    /// handler counts. It must not own the filesystem.
    pub fn on_loss(&self, handler: impl Fn(Ino, &Error) + Send + Sync + 'static) {
        self.mount.write_back.on_loss.get_or_init(|| Box::new(handler));
    }
}

impl Mount {
    /// Call it before reading the inode, or a commit in between hides the writes from both.
    pub fn buffered(&self, ino: Ino) -> Buffered {
        let Some(file) = self.files.get(ino) else { return Buffered(None) };
        let state = file.state.lock();
        let each = state.placed_buffers().map(|buffer| {
            (buffer.data.span().end, buffer.charge.num_permits() as u64, buffer.last_write.clone())
        });
        Buffered(each.reduce(|old, new| (old.0.max(new.0), old.1 + new.1, new.2)))
    }

    pub(super) async fn buffer_write(
        self: &Arc<Self>,
        handle: &OpenHandle,
        placement: Placement,
        data: Bytes,
    ) -> Result<()> {
        let (write_back, file) = (&self.write_back, &handle.file);
        if placement != Placement::AtEnd {
            // Or a reader could see this write without the appends that came before it.
            self.commit_gathered(file.ino).await;
        }
        let charge = self.charge(data.len() + PIECE_BYTES).await;
        let charged = loop {
            {
                let (now, mut state) = (self.timestamp(), file.state.lock());
                state.require_no_lost_lock(Some(handle.id))?;
                let Some(buffer) = &mut state.filling else {
                    let charged = charge.num_permits();
                    state.filling = Some(Buffer::new(placement, data, now, charge));
                    write_back.dirty.lock().insert(file.ino, file.clone());
                    write_back.became_dirty.notify_one();
                    break charged;
                };
                if let Some(offset) = buffer.offset_for(placement, data.len()) {
                    buffer.data.insert(offset, Piece::Inline(data));
                    buffer.last_write.note_write(now);
                    buffer.charge.merge(charge);
                    break buffer.charge.num_permits();
                }
            }
            self.commit_in_turn(file.clone()).await;
        };
        if charged >= write_back.budget_bytes / SHARE_PER_BUFFER {
            self.upload_ahead(file);
            // Waiting for the previous commit is what paces a fast writer.
            self.commit_in_turn(file.clone()).await;
        }
        Ok(())
    }

    /// Keeps the link busy while the previous buffer waits for its acknowledgements.
    fn upload_ahead(self: &Arc<Self>, file: &OpenFile) {
        let state = file.state.lock();
        let waiting = state.filling.as_ref().filter(|_| state.committing.is_some());
        if let Some(buffer) = waiting.filter(|buffer| !buffer.is_gathered) {
            let start = || Uploads::ahead_of_commit(self, file.ino, buffer.data.clone());
            buffer.uploads.lock().get_or_insert_with(start);
        }
    }

    /// Returns when the commit has begun.
    async fn commit_in_turn(self: &Arc<Self>, file: Arc<OpenFile>) {
        let turn = file.turn.clone().lock_owned().await;
        self.commit_in_background(file, turn);
    }

    /// Returns when what is buffered now is committed or lost. Dropping this cuts no commit short.
    pub(super) async fn commit_and_wait(self: &Arc<Self>, file: Arc<OpenFile>) {
        // The first turn may go to a buffer whose commit was dropped.
        self.commit_in_turn(file.clone()).await;
        self.commit_in_turn(file.clone()).await;
        drop(file.turn.lock().await);
    }

    async fn charge(self: &Arc<Self>, bytes: usize) -> OwnedSemaphorePermit {
        let budget = &self.write_back.budget;
        let bytes = bytes.min(self.write_back.budget_bytes) as u32;
        if let Ok(charge) = budget.clone().try_acquire_many_owned(bytes) {
            return charge;
        }
        self.commit_all_in_background();
        budget.clone().acquire_many_owned(bytes).await.expect("the budget is never closed")
    }

    pub async fn keep_writing_back(self: Arc<Self>) {
        loop {
            self.write_back.became_dirty.notified().await;
            while !self.write_back.dirty.lock().is_empty() {
                self.sleep(self.tuning.write_delay).await;
                self.commit_all_in_background();
            }
        }
    }

    fn commit_all_in_background(self: &Arc<Self>) {
        let dirty: Vec<_> = self.write_back.dirty.lock().values().cloned().collect();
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
        seal(&file);
        let mount = self.clone();
        self.spawn(async move {
            if let Err(error) = mount.commit_sealed(&file, None).await {
                match mount.write_back.on_loss.get() {
                    Some(handler) => handler(file.ino, &error),
                    None => tracing::warn!(ino = file.ino.0, %error, "buffered writes were lost"),
                }
            }
            drop(turn);
        });
    }

    /// Fails unless all that is buffered now gets committed, whether by this call or another.
    pub async fn flush_file(self: &Arc<Self>, file: &OpenFile) -> Result<()> {
        let earlier_losses = {
            let state = file.state.lock();
            if !state.is_dirty() {
                return Ok(());
            }
            state.losses.count()
        };
        let _turn = file.turn.lock().await;
        self.commit_buffers(file, None).await?;
        file.state.lock().losses.require_none_since(earlier_losses)
    }

    pub async fn flush_handle(self: &Arc<Self>, handle: &OpenHandle) -> Result<()> {
        let flushed = self.flush_file(&handle.file).await;
        handle.take_loss().and(flushed)
    }

    pub async fn flush_closing(self: &Arc<Self>, handle: &OpenHandle) -> Result<()> {
        let flushed = self.flush_file(&handle.file).await;
        handle.require_no_loss().and(flushed)
    }

    /// Changes attributes in the commit of the file's buffered writes, as `tar` and `cp -p` invite.
    /// `None` if there were no such writes, and so nothing was changed.
    pub async fn flush_with_attributes(
        self: &Arc<Self>,
        ino: Ino,
        change: SetAttr,
    ) -> Result<Option<Inode>> {
        let Some(file) = self.files.get_dirty(ino) else { return Ok(None) };
        let _turn = file.turn.lock().await;
        self.commit_buffers(&file, Some(change)).await
    }

    /// Commits a change after the buffered writes. Without a handle, it is refused if any that is
    /// open has lost its lock.
    pub(super) async fn change_in_turn(
        self: &Arc<Self>,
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
            (ContentsChange { lock_holder, ..change }, Uploads::new(self, file.ino));
        let changed = self.commit_change(file.ino, change, &uploads).await;
        if let (Err(Error::LockLost), Some(holder)) = (&changed, lock_holder) {
            file.state.lock().lose_locks_of(holder);
        }
        changed
    }

    /// Commits all that is buffered now. The caller holds the file's turn.
    pub async fn commit_buffers(
        self: &Arc<Self>,
        file: &OpenFile,
        attributes: Option<SetAttr>,
    ) -> Result<Option<Inode>> {
        // One is sealed already only if the future that was committing it has been dropped.
        let older = self.commit_sealed(file, None).await;
        seal(file);
        // Even after a failure, or an unlock would leave these writes to land without their lock.
        let newer = self.commit_sealed(file, attributes.filter(|_| older.is_ok())).await;
        older.and(newer)
    }

    async fn commit_sealed(
        self: &Arc<Self>,
        file: &OpenFile,
        attributes: Option<SetAttr>,
    ) -> Result<Option<Inode>> {
        let (buffer, lock_holder) = {
            let state = file.state.lock();
            (state.committing.clone(), state.lock_holder())
        };
        let mut outcome = Ok(None);
        if let Some(buffer) = buffer {
            let ahead = OptionFuture::from(buffer.uploads.lock().take());
            let ahead = ahead.await.and_then(|sent| sent.ok());
            let uploads = ahead.unwrap_or_else(|| Uploads::new(self, file.ino));
            let mut parts = self.split_for_commits(&buffer).into_iter().peekable();
            while let (Ok(_), Some(data)) = (&outcome, parts.next()) {
                let attributes = attributes.filter(|_| parts.peek().is_none());
                let modified = Some(buffer.last_write.clone());
                let change = ContentsChange {
                    data,
                    modified,
                    attributes,
                    lock_holder,
                    ..ContentsChange::default()
                };
                let start = || self.start_appending(file.ino, change.clone());
                outcome = match buffer.is_gathered {
                    true => buffer.appending.get_or_init(start).clone().await.map(Some),
                    false => self.commit_change(file.ino, change, &uploads).await.map(Some),
                };
                if let (Ok(Some(inode)), Some(next)) = (&outcome, &file.state.lock().filling) {
                    next.last_write.follow(&buffer.last_write, inode);
                }
            }
        }
        let mut state = file.state.lock();
        match (&outcome, lock_holder) {
            (Ok(_), _) => {}
            (Err(Error::LockLost), Some(holder)) => state.lose_locks_of(holder),
            (Err(error), _) => state.losses.record(error.clone()),
        }
        state.committing = None;
        if !state.is_dirty() {
            self.write_back.dirty.lock().remove(&file.ino);
        }
        outcome
    }

    fn split_for_commits(&self, Buffer { data, is_gathered, .. }: &Buffer) -> Vec<Extents> {
        if *is_gathered {
            return vec![data.clone()];
        }
        let part = |indexes: &[u64]| {
            let last = indexes[indexes.len() - 1];
            data.window(self.chunk_range(indexes[0]).start..self.chunk_range(last).end)
        };
        self.chunks_with_data(data).chunks(CHUNKS_PER_COMMIT).map(part).collect()
    }
}

/// Closes the filling buffer to new writes, unless an older one has yet to be committed.
fn seal(file: &OpenFile) {
    let mut state = file.state.lock();
    if state.committing.is_none() {
        state.committing = state.filling.take().map(Arc::new);
    }
}
