//! Asking a replica for a blob's contents, or for some of them.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Message;
use crate::BlobId;

/// Some bytes of a blob. The node cannot verify them, so the asker must.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Excerpt {
    pub id: BlobId,
    pub range: Range<u32>,
}

impl Excerpt {
    /// `None` if they are not all within the blob.
    pub fn bytes(&self) -> Option<Range<usize>> {
        let (start, end) = (self.range.start as usize, self.range.end as usize);
        (start <= end && end <= self.id.size()).then_some(start..end)
    }

    pub fn of(&self, whole: &Bytes) -> Option<Bytes> {
        self.bytes().filter(|bytes| bytes.end <= whole.len()).map(|bytes| whole.slice(bytes))
    }
}

/// What a node is to read for somebody.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Wanted {
    Whole(BlobId),
    Excerpt(Excerpt),
}

impl Wanted {
    pub fn answer(self, contents: Option<Bytes>) -> Message {
        match self {
            Self::Whole(id) => Message::Payload { id, contents },
            Self::Excerpt(excerpt) => Message::Excerpt { excerpt, contents },
        }
    }
}
