//! Reading contents as this mount sees them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::stored::{Overlay, StoredContents};
use super::write_back::WriteBack;
use crate::open_files::{OpenFile, OpenHandle};
use crate::{Result, Seek};

/// Reads what is stored, with this mount's buffered writes laid over it.
pub struct FileReader {
    stored: Arc<StoredContents>,
    write_back: Arc<WriteBack>,
}

impl FileReader {
    pub fn new(stored: Arc<StoredContents>, write_back: Arc<WriteBack>) -> Self {
        Self { stored, write_back }
    }

    pub async fn read(&self, handle: &OpenHandle, offset: u64, len: usize) -> Result<Bytes> {
        self.write_back.commit_gathered(&handle.file).await;
        let buffered = |range: &Range<u64>| buffered_writes(handle, range);
        self.stored.read(handle.file.ino, &handle.read_ahead, (offset, len), buffered).await
    }

    pub async fn seek(&self, file: &OpenFile, offset: u64, wanted: Seek) -> Result<u64> {
        self.write_back.flush_file(file).await?;
        self.stored.seek(file.ino, offset, wanted).await
    }
}

fn buffered_writes(handle: &OpenHandle, range: &Range<u64>) -> Result<Overlay> {
    let (state, mut buffered) = (handle.file.state.lock(), Overlay::default());
    state.require_no_lost_lock(Some(handle.id))?;
    for buffer in state.placed_buffers() {
        buffered.data.overlay(buffer.data.window(range.clone()));
        buffered.end = buffered.end.max(buffer.data.span().end);
    }
    Ok(buffered)
}
