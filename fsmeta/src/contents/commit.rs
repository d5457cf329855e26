//! The one way that contents change: blobs first, then a transaction on the inode's version.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bizur::{Client, Transaction};
use futures_util::future::join_all;

use super::capabilities::without_capabilities;
use super::chunks::Chunks;
use super::end_of;
use super::uploader::Uploader;
use crate::backlog::{Chore, ReclaimBacklog};
use crate::guesses::Guesses;
use crate::layout::{Blob, Extents, Garbage, Inode, LockTable, MountId, Value, keys};
use crate::open_files::WriteTime;
use crate::quotas::Quotas;
use crate::records::{self, Seen, Steps};
use crate::registry::Registration;
use crate::retry::ConflictBackoff;
use crate::uploads::Uploads;
use crate::{Error, Ino, Result, SetAttr, Timestamp};

/// How much one transaction clears: its steps have a limit.
const CLEARED_CHUNKS: usize = 256;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Resize {
    #[default]
    Keep,
    AtLeast(u64),
    To(u64),
}

/// What to do to a file. The default does nothing.
#[derive(Clone, Default)]
pub struct ContentsChange {
    pub data: Extents,
    /// The offsets in `data` count from wherever the file ends when this commits.
    pub at_end: bool,
    pub hole: Range<u64>,
    pub resize: Resize,
    pub modified: Option<WriteTime>,
    pub attributes: Option<SetAttr>,
    /// Commit only while this registration still has locks on the file.
    pub lock_holder: Option<MountId>,
}

impl ContentsChange {
    /// A change that so far only moves the file's times.
    pub fn at(now: Timestamp) -> Self {
        Self { modified: Some(WriteTime::new(now)), ..Self::default() }
    }
}

/// Chunks by index, as stored and as they are to be.
type Edits = BTreeMap<u64, (Extents, Extents)>;

/// A transaction, and what will be true if it commits.
struct PlannedCommit {
    transaction: Transaction,
    inode: Inode,
    added: BTreeSet<Blob>,
    dropped: Vec<Blob>,
    /// Where clearing stopped short.
    resume_at: Option<u64>,
}

/// Commits changes of contents, and lists what they free.
pub struct Committer {
    client: Client,
    chunks: Chunks,
    uploader: Arc<Uploader>,
    guesses: Arc<Guesses>,
    registration: Arc<Registration>,
    backlog: Arc<ReclaimBacklog>,
    quotas: Arc<Quotas>,
}

impl Committer {
    pub fn new(
        client: Client,
        chunks: Chunks,
        uploader: Arc<Uploader>,
        guesses: Arc<Guesses>,
        registration: Arc<Registration>,
        backlog: Arc<ReclaimBacklog>,
        quotas: Arc<Quotas>,
    ) -> Self {
        Self { client, chunks, uploader, guesses, registration, backlog, quotas }
    }

    /// For one change of the file, however many attempts and commits that takes.
    pub fn start_uploads(&self, ino: Ino) -> Uploads {
        Uploads::new(self.backlog.clone(), ino)
    }

    /// Drops the chunks that a truncation left beyond the end of a file.
    pub async fn finish_trimming(&self, ino: Ino) -> Result<()> {
        match self.commit(ContentsChange::default(), &self.start_uploads(ino)).await {
            Ok(_) | Err(Error::Stale) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Changes the file that `uploads` were started for.
    pub async fn commit(&self, mut change: ContentsChange, uploads: &Uploads) -> Result<Inode> {
        let ino = uploads.ino();
        let mut backoff = ConflictBackoff::new(&self.client);
        loop {
            let old = match self.guesses.take(ino) {
                Some(guess) if !change.data.is_empty() => guess,
                _ => records::read_inode(&self.client, ino).await?,
            };
            old.require_file()?;
            if old.trimming {
                // Or growing the file would bring the old bytes back.
                let trim =
                    ContentsChange { resize: Resize::To(old.size), ..ContentsChange::default() };
                if self.attempt(ino, &old, &trim, uploads).await?.is_none() {
                    backoff.wait().await;
                }
                continue;
            }
            if change.modified.is_none() {
                return Ok(old.value);
            }
            match self.attempt(ino, &old, &change, uploads).await? {
                Some((inode, Some(resume_at))) if !inode.trimming => change.hole.start = resume_at,
                Some((inode, _)) => return Ok(inode),
                None => {
                    if change.at_end {
                        // The end has probably moved, and the next attempt's blobs will differ.
                        uploads.give_up_if_many();
                    }
                    backoff.wait().await
                }
            }
        }
    }

    /// `None` after a conflict. Otherwise the new inode, and where clearing stopped short.
    async fn attempt(
        &self,
        ino: Ino,
        old: &Seen<Inode>,
        change: &ContentsChange,
        uploads: &Uploads,
    ) -> Result<Option<(Inode, Option<u64>)>> {
        let planned = self.plan(ino, old, change, uploads).await;
        let Some(plan) = self.chunks.unless_superseded(ino, old, planned).await? else {
            return Ok(None);
        };
        let PlannedCommit { mut transaction, inode, added, dropped, resume_at } = plan;

        if let Some(holder) = change.lock_holder {
            let table = records::read::<LockTable>(&self.client, &keys::locks(ino)).await?;
            let table = table.filter(|table| table.0.contains_key(&holder));
            let version = table.ok_or(Error::LockLost)?.version;
            transaction = transaction.require_version(keys::locks(ino), version);
        }
        let first_fence = transaction.condition_count();
        for writer in added.iter().map(|blob| blob.writer).collect::<BTreeSet<_>>() {
            transaction = transaction.require_absent(keys::fence(ino.bucket(), writer));
        }
        let garbage = dropped.first().map(keys::garbage);
        if let Some(key) = &garbage {
            transaction = transaction.put(key.clone(), Garbage(dropped).encode());
        }
        if change.data.is_empty() {
            transaction = transaction.even_when_full();
        }

        let leaves_work = garbage.is_some() || inode.trimming || inode.project().is_some();
        match self.backlog.commit_leaving_work(transaction, leaves_work).await {
            // Appenders take turns, so the next would seldom find it as it is now.
            Ok(_) if change.at_end => {}
            Ok(committed) => self.guesses.note_own_change(ino, inode, &committed),
            Err(bizur::Error::Refused { condition }) => {
                if condition >= first_fence {
                    // This mount was evicted. It needs a new id, and new blobs under that id.
                    self.registration.heartbeat().await?;
                }
                return Ok(None);
            }
            Err(error) => return Err(error.into()),
        }
        self.quotas.note_commit(ino, Some(old), &inode);
        uploads.mark_owned(&added);
        self.registration.settle_blobs(&added);
        if let Some(key) = garbage {
            self.backlog.add_chore(Chore::Garbage(key));
        }
        if inode.trimming {
            self.backlog.add_chore(Chore::Trim(ino));
        }
        Ok(Some((inode, resume_at)))
    }

    async fn plan(
        &self,
        ino: Ino,
        old: &Seen<Inode>,
        change: &ContentsChange,
        uploads: &Uploads,
    ) -> Result<PlannedCommit> {
        let mut inode = old.value;
        let (mut edits, resume_at) = match change.resize {
            Resize::To(size) if size < old.size || old.trimming => {
                let (edits, resume_at) = self.clearing(ino, old, size..u64::MAX).await?;
                inode.trimming = resume_at.is_some();
                (edits, resume_at)
            }
            _ if change.data.is_empty() => self.clearing(ino, old, change.hole.clone()).await?,
            _ if change.at_end => {
                let span = change.data.span();
                inode.size = end_of(old.size, span.end)?;
                let appended = Extents::of(old.size, change.data.to_bytes(span));
                (self.writing(ino, old, &appended).await?, None)
            }
            _ => (self.writing(ino, old, &change.data).await?, None),
        };
        inode.size = match change.resize {
            Resize::Keep => inode.size.max(change.data.span().end),
            Resize::AtLeast(size) => inode.size.max(size),
            Resize::To(size) => size,
        };
        let mut transaction = Transaction::new();
        if let Some(modified) = &change.modified {
            inode = modified.stamp(inode);
            transaction = without_capabilities(&self.client, ino, &mut inode, transaction).await?;
        }
        if let Some(attributes) = &change.attributes {
            inode.set(attributes, records::now(&self.client));
        }

        edits.retain(|_, (before, after)| before != after);
        let appended = if change.at_end { change.data.data_bytes() } else { 0 };
        // All run to their end: an abandoned upload could land after its stray blob was deleted.
        let stored = edits
            .iter_mut()
            .map(|(&index, (_, after))| self.uploader.store(uploads, index, after, appended));
        join_all(stored).await.into_iter().collect::<Result<()>>()?;

        let (mut added, mut dropped) = (BTreeSet::new(), Vec::new());
        for (index, (before, after)) in edits {
            let (had, has) = (before.blobs(), after.blobs());
            added.extend(has.difference(&had));
            dropped.extend(had.difference(&has));
            inode.data_bytes =
                inode.data_bytes.saturating_sub(before.data_bytes()) + after.data_bytes();
            transaction = if after.is_empty() {
                transaction.delete(keys::chunk(ino, index))
            } else if before.is_empty() {
                transaction.put(keys::chunk(ino, index), after.encode())
            } else {
                transaction.put_over(keys::chunk(ino, index), &before.encode(), after.encode())
            };
        }
        inode.blobs = inode.blobs.saturating_sub(dropped.len() as u64) + added.len() as u64;
        let transaction = transaction.update(ino, old, &inode);
        Ok(PlannedCommit { transaction, inode, added, dropped, resume_at })
    }

    async fn writing(&self, ino: Ino, inode: &Inode, data: &Extents) -> Result<Edits> {
        let indexes = self.chunks.with_data(data);
        // Chunks past the end do not exist, so a new file or a stream reads nothing.
        let may_exist =
            |index: &&u64| inode.data_bytes > 0 && self.chunks.range(**index).start < inode.size;
        let wanted: Vec<_> =
            indexes.iter().take_while(may_exist).map(|&index| keys::chunk(ino, index)).collect();
        let mut stored = Vec::new().into_iter();
        if !wanted.is_empty() {
            stored = records::read_together(&self.client, wanted).await?.records.into_iter();
        }
        let edit = |index| {
            let record = stored.next().flatten();
            let before =
                record.map(|record| self.chunks.decode(index, &record.value)).transpose()?;
            let before = before.unwrap_or_default();
            let mut after = before.clone();
            after.overlay(data.window(self.chunks.range(index)));
            Ok((index, (before, after)))
        };
        indexes.into_iter().map(edit).collect()
    }

    /// Clears as much of `range` as one transaction can, and says where the rest begins.
    async fn clearing(
        &self,
        ino: Ino,
        inode: &Inode,
        range: Range<u64>,
    ) -> Result<(Edits, Option<u64>)> {
        let mut edits = Edits::new();
        if range.is_empty() || inode.data_bytes == 0 {
            return Ok((edits, None));
        }
        let mut indexes = self.chunks.covering(&range);
        let mut blobs = 0;
        // Page on, since a page may hold only the first chunk, which may have nothing to clear.
        loop {
            let limit = (indexes.end - indexes.start).min(CLEARED_CHUNKS as u64) as usize;
            let (chunks, more) = self.chunks.scan(ino, indexes.start, limit).await?;
            for (index, before) in chunks {
                if index >= indexes.end {
                    return Ok((edits, None));
                }
                if edits.len() == CLEARED_CHUNKS || blobs >= Garbage::BLOBS {
                    return Ok((edits, Some(self.chunks.range(index).start)));
                }
                blobs += before.blobs().len();
                let mut after = before.clone();
                after.clear(range.clone());
                edits.insert(index, (before, after));
                indexes.start = index + 1;
            }
            if !more || indexes.is_empty() {
                return Ok((edits, None));
            }
        }
    }
}
