//! Joins the pieces of an append that went through the page cache.
//!
//! A file that is opened with `O_APPEND` bypasses that cache, but one that gets the flag from
//! `fcntl` does not. The kernel then cuts a write where its first page ends, and another mount's
//! append could land between the pieces. Only the caller's system call shows that more will follow.

use bytes::Bytes;
use fsmeta::{Error, Result};
use parking_lot::Mutex;

use super::caller::Caller;

const PAGE_BYTES: u64 = 4096;

/// A first piece that we have acknowledged, or why it was lost.
#[derive(Default)]
pub struct SplitAppend(Mutex<Option<Result<Bytes>>>);

impl SplitAppend {
    pub fn hold(&self, piece: Bytes) {
        *self.0.lock() = Some(Ok(piece));
    }

    /// The kernel makes a short write of the failure, so the next call has to report it.
    pub fn lose(&self, error: Error) {
        *self.0.lock() = Some(Err(error));
    }

    pub fn take(&self) -> Result<Option<Bytes>> {
        self.0.lock().take().transpose()
    }

    pub fn require_no_loss(&self) -> Result<()> {
        self.0.lock().clone().transpose().map(drop)
    }
}

pub async fn is_first_piece(caller: Caller, offset: u64, length: u64) -> bool {
    if offset.is_multiple_of(PAGE_BYTES) || !(offset + length).is_multiple_of(PAGE_BYTES) {
        return false;
    }
    caller.system_call().await.is_some_and(|call| {
        [libc::SYS_write, libc::SYS_pwrite64].contains(&call.number)
            && call.arguments.get(2).is_some_and(|&whole| whole > length)
    })
}
