//! Which bytes of a file are where.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Blob, Value};
use crate::limits;

/// A run of bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Piece {
    Inline(Bytes),
    Stored { blob: Blob, offset: u32, len: u32 },
}

impl Piece {
    pub fn len(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Stored { len, .. } => u64::from(*len),
        }
    }

    fn slice(&self, from: u64, to: u64) -> Self {
        match *self {
            Self::Inline(ref bytes) => Self::Inline(bytes.slice(from as usize..to as usize)),
            Self::Stored { blob, offset, .. } => {
                Self::Stored { blob, offset: offset + from as u32, len: (to - from) as u32 }
            }
        }
    }
}

/// Pieces by their offset in the file; they never overlap, and what lies between reads as zeros.
/// It is the record of one chunk, and also the shape of a write buffer and of a read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extents(BTreeMap<u64, Piece>);

impl Value for Extents {
    const NAME: &'static str = "chunk";

    fn is_valid(&self) -> bool {
        let mut free_from = 0;
        self.iter().all(|(start, piece)| {
            let within_blob = match *piece {
                Piece::Inline(_) => true,
                Piece::Stored { blob, offset, len } => {
                    blob.size as usize <= bizur::limits::BLOB_BYTES
                        && offset.checked_add(len).is_some_and(|end| end <= blob.size)
                }
            };
            let apart = start >= free_from;
            free_from = start.saturating_add(piece.len());
            within_blob && apart && piece.len() > 0 && free_from <= limits::FILE_BYTES
        })
    }
}

impl Extents {
    pub fn of(offset: u64, data: Bytes) -> Self {
        let mut extents = Self::default();
        extents.insert(offset, Piece::Inline(data));
        extents
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &Piece)> {
        self.0.iter().map(|(&start, piece)| (start, piece))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// From the first byte to the last.
    pub fn span(&self) -> Range<u64> {
        let start = self.0.first_key_value().map_or(0, |(&start, _)| start);
        start..self.0.last_key_value().map_or(0, |(start, piece)| start + piece.len())
    }

    pub fn data_bytes(&self) -> u64 {
        self.0.values().map(Piece::len).sum()
    }

    pub fn inline_bytes(&self) -> u64 {
        self.inline().map(|(_, bytes)| bytes.len() as u64).sum()
    }

    pub fn inline(&self) -> impl Iterator<Item = (u64, &Bytes)> {
        self.iter().filter_map(|(start, piece)| match piece {
            Piece::Inline(bytes) => Some((start, bytes)),
            Piece::Stored { .. } => None,
        })
    }

    pub fn blobs(&self) -> BTreeSet<Blob> {
        let blobs = self.0.values().filter_map(|piece| match piece {
            Piece::Inline(_) => None,
            Piece::Stored { blob, .. } => Some(*blob),
        });
        blobs.collect()
    }

    /// For each blob, from the first of its bytes that a piece uses to the last.
    pub fn blob_ranges(&self) -> BTreeMap<Blob, Range<u32>> {
        let mut ranges = BTreeMap::new();
        for piece in self.0.values() {
            if let Piece::Stored { blob, offset, len } = *piece {
                let range = ranges.entry(blob).or_insert(offset..offset);
                *range = range.start.min(offset)..range.end.max(offset + len);
            }
        }
        ranges
    }

    /// The store does not count: two addresses may lead to the same objects.
    pub fn owns(&self, blob: &Blob) -> bool {
        self.blobs().iter().any(|owned| Blob { store: blob.store, ..*owned } == *blob)
    }

    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &Piece)> {
        let first = self.0.range(..=range.start).next_back().map_or(0, |(&start, _)| start);
        let pieces = self.0.range(first..).map(|(&start, piece)| (start, piece));
        pieces
            .take_while(move |&(start, _)| start.max(range.start) < range.end)
            .filter(move |(start, piece)| start + piece.len() > range.start)
    }

    /// The first offset at or after `offset` that a piece covers.
    pub fn next_data(&self, offset: u64) -> Option<u64> {
        self.overlapping(offset..u64::MAX).next().map(|(start, _)| start.max(offset))
    }

    /// The first offset at or after `offset` that no piece covers.
    pub fn next_hole(&self, offset: u64) -> u64 {
        self.overlapping(offset..u64::MAX).fold(offset, |hole, (start, piece)| {
            if start <= hole { start + piece.len() } else { hole }
        })
    }

    /// The part that lies in `range`.
    pub fn window(&self, range: Range<u64>) -> Self {
        let pieces = self.overlapping(range.clone()).map(|(start, piece)| {
            let (from, to) = (start.max(range.start), (start + piece.len()).min(range.end));
            (from, piece.slice(from - start, to - start))
        });
        Self(pieces.collect())
    }

    pub fn clear(&mut self, range: Range<u64>) {
        let hit: Vec<u64> = self.overlapping(range.clone()).map(|(start, _)| start).collect();
        for start in hit {
            let Some(piece) = self.0.remove(&start) else { continue };
            if start < range.start {
                self.0.insert(start, piece.slice(0, range.start - start));
            }
            if range.end < start + piece.len() {
                self.0.insert(range.end, piece.slice(range.end - start, piece.len()));
            }
        }
    }

    pub fn insert(&mut self, offset: u64, piece: Piece) {
        if piece.len() > 0 {
            self.clear(offset..offset + piece.len());
            self.0.insert(offset, piece);
        }
    }

    /// Lays `newer` on top.
    pub fn overlay(&mut self, newer: Self) {
        for (offset, piece) in newer.0 {
            self.insert(offset, piece);
        }
    }

    /// Joins inline pieces that touch.
    pub fn coalesce(&mut self) {
        let mut runs: Vec<(Range<u64>, usize)> = Vec::new();
        for (start, bytes) in self.inline() {
            let end = start + bytes.len() as u64;
            match runs.last_mut() {
                Some((run, pieces)) if run.end == start => (run.end, *pieces) = (end, *pieces + 1),
                _ => runs.push((start..end, 1)),
            }
        }
        for (run, _) in runs.into_iter().filter(|&(_, pieces)| pieces > 1) {
            self.insert(run.start, Piece::Inline(self.to_bytes(run)));
        }
    }

    /// The inline bytes in `range`, with zeros for all else. One whole piece is not copied.
    pub fn to_bytes(&self, range: Range<u64>) -> Bytes {
        let len = (range.end - range.start) as usize;
        let window = self.window(range.clone());
        if let Some((_, whole)) = window.inline().next().filter(|(_, bytes)| bytes.len() == len) {
            return whole.clone();
        }
        let mut joined = Vec::with_capacity(len);
        for (start, bytes) in window.inline() {
            joined.resize((start - range.start) as usize, 0);
            joined.extend_from_slice(bytes);
        }
        joined.resize(len, 0);
        joined.into()
    }

    /// The inline pieces, end to end: the contents of the blob for [`Self::move_inline_to`].
    pub fn packed_inline(&self) -> Bytes {
        match &self.inline().map(|(_, bytes)| bytes.clone()).collect::<Vec<_>>()[..] {
            [only] => only.clone(),
            pieces => pieces.concat().into(),
        }
    }

    pub fn move_inline_to(&mut self, blob: Blob) {
        let mut offset = 0;
        for piece in self.0.values_mut().filter(|piece| matches!(piece, Piece::Inline(_))) {
            let len = piece.len() as u32;
            *piece = Piece::Stored { blob, offset, len };
            offset += len;
        }
    }

    /// Replaces the references to a blob by its verified contents, which are given from `start` on.
    pub fn fill_from(&mut self, source: &Blob, start: u32, contents: &Bytes) {
        for piece in self.0.values_mut() {
            if let Piece::Stored { blob, offset, len } = *piece
                && blob == *source
            {
                let offset = (offset - start) as usize;
                *piece = Piece::Inline(contents.slice(offset..offset + len as usize));
            }
        }
    }
}
