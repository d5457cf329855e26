//! Writes to one file that will be committed together.

use std::sync::OnceLock;

use bytes::Bytes;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::write_time::WriteTime;
use crate::layout::{Extents, Inode, Piece};
use crate::quota_account::QuotaClaim;
use crate::uploads::Uploads;
use crate::{Attr, Result, Timestamp};

/// Gathered appends must fit one transaction.
const GATHERED_BYTES: u64 = 1 << 20;

/// The outcome of a commit that goes on whether or not anybody waits for it.
pub type Appending = Shared<BoxFuture<'static, Result<Inode>>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    At(u64),
    AtEnd,
}

pub struct Buffer {
    pub data: Extents,
    /// It holds appends, and their offsets count from wherever the file will end.
    pub is_gathered: bool,
    appending: OnceLock<Appending>,
    /// Its blobs, if they left while it waited for its turn.
    uploads: Mutex<Option<oneshot::Receiver<Uploads>>>,
    last_write: WriteTime,
    /// Overwritten bytes stay charged, since the remains of a write keep all of it in memory.
    charge: OwnedSemaphorePermit,
    claim: QuotaClaim,
}

impl Buffer {
    pub fn new(
        placement: Placement,
        data: Bytes,
        now: Timestamp,
        charge: OwnedSemaphorePermit,
    ) -> Self {
        let offset = if let Placement::At(offset) = placement { offset } else { 0 };
        Self {
            data: Extents::of(offset, data),
            is_gathered: placement == Placement::AtEnd,
            appending: OnceLock::new(),
            uploads: Mutex::default(),
            last_write: WriteTime::new(now),
            charge,
            claim: QuotaClaim::default(),
        }
    }

    /// Where such a write goes in `data`, if it can share this buffer's commit.
    pub fn offset_for(&self, placement: Placement, len: usize) -> Option<u64> {
        match placement {
            Placement::At(offset) => (!self.is_gathered).then_some(offset),
            Placement::AtEnd => Some(self.data.span().end)
                .filter(|&end| self.is_gathered && end + len as u64 <= GATHERED_BYTES),
        }
    }

    pub fn insert(
        &mut self,
        offset: u64,
        data: Bytes,
        now: Timestamp,
        charge: OwnedSemaphorePermit,
    ) {
        self.data.insert(offset, Piece::Inline(data));
        self.last_write.note_write(now);
        self.charge.merge(charge);
    }

    pub fn charged_bytes(&self) -> usize {
        self.charge.num_permits()
    }

    /// Keeps the room for a write that it has taken, until it is committed or lost.
    pub fn hold(&mut self, claim: QuotaClaim) {
        self.claim.merge(claim);
    }

    pub fn claimed_bytes(&self) -> u64 {
        self.claim.bytes()
    }

    pub fn last_write(&self) -> &WriteTime {
        &self.last_write
    }

    /// Calls `start`, unless its blobs have left already.
    pub fn upload_once(&self, start: impl FnOnce() -> oneshot::Receiver<Uploads>) {
        self.uploads.lock().get_or_insert_with(start);
    }

    pub fn take_uploads(&self) -> Option<oneshot::Receiver<Uploads>> {
        self.uploads.lock().take()
    }

    /// The commit of its appends, which only the first call starts.
    pub fn append_once(&self, start: impl FnOnce() -> Appending) -> Appending {
        self.appending.get_or_init(start).clone()
    }
}

/// What buffered writes add to a file's attributes: their end, their amount and their time.
#[derive(Default)]
pub struct Buffered(Option<(u64, u64, WriteTime)>);

impl Buffered {
    /// `buffers` come oldest first.
    pub(super) fn of<'a>(buffers: impl Iterator<Item = &'a Buffer>) -> Self {
        let each = buffers.map(|buffer| {
            (buffer.data.span().end, buffer.charged_bytes() as u64, buffer.last_write.clone())
        });
        Self(each.reduce(|old, new| (old.0.max(new.0), old.1 + new.1, new.2)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn apply_to(&self, attr: &mut Attr) {
        if let Some((end, bytes, time)) = &self.0 {
            attr.include_writes(*end, *bytes);
            time.show_in(attr);
        }
    }
}
