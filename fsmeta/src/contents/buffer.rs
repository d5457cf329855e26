//! Writes to one file that will be committed together.

use std::sync::OnceLock;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::gathering::Appending;
use super::uploads::Uploads;
use super::write_time::WriteTime;
use crate::layout::Extents;
use crate::{Attr, Timestamp};

/// Gathered appends must fit one transaction.
const GATHERED_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    At(u64),
    AtEnd,
}

pub struct Buffer {
    pub data: Extents,
    /// It holds appends, and their offsets count from wherever the file will end.
    pub is_gathered: bool,
    pub(super) appending: OnceLock<Appending>,
    /// Its blobs, if they left while it waited for its turn.
    pub(super) uploads: Mutex<Option<oneshot::Receiver<Uploads>>>,
    pub(super) last_write: WriteTime,
    /// Overwritten bytes stay charged, since the remains of a write keep all of it in memory.
    pub(super) charge: OwnedSemaphorePermit,
}

impl Buffer {
    pub(super) fn new(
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
        }
    }

    /// Where such a write goes in `data`, if it can share this buffer's commit.
    pub(super) fn offset_for(&self, placement: Placement, len: usize) -> Option<u64> {
        match placement {
            Placement::At(offset) => (!self.is_gathered).then_some(offset),
            Placement::AtEnd => Some(self.data.span().end)
                .filter(|&end| self.is_gathered && end + len as u64 <= GATHERED_BYTES),
        }
    }
}

/// What buffered writes add to a file's attributes: their end, their amount and their time.
pub struct Buffered(pub(super) Option<(u64, u64, WriteTime)>);

impl Buffered {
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
