//! The checksums at the end of a large blob, with which a part of it can be verified by itself.
//!
//! No extent refers to them, so a release that knows nothing of them takes them for dead bytes. Nor
//! does anything say that a blob has them: the end of one that has none simply fails to match.

use std::ops::Range;

use bytes::Bytes;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Blob;

const BLOCK_BYTES: u32 = 4096;
const SUM_BYTES: u32 = 8;

/// Blobs with less data are read whole.
const LEAST_BYTES: u32 = 72 << 10;

/// Where the blocks and their sums lie in one blob.
#[derive(Clone, Copy)]
pub struct BlockSums {
    data_bytes: u32,
    /// Ties the sums to the blob's name. An earlier blob that shows through a lost write would
    /// otherwise match its own.
    seed: u64,
}

impl BlockSums {
    /// `data` as it is stored under the name of `blob`.
    pub fn append(blob: &Blob, data: Bytes) -> Bytes {
        let sums = u32::try_from(data.len()).ok().and_then(|len| Self::over(blob, len));
        let Some(sums) = sums else { return data };
        let mut contents = Vec::with_capacity(sums.location().end as usize);
        contents.extend_from_slice(&data);
        for (index, block) in (0..).zip(data.chunks(BLOCK_BYTES as usize)) {
            contents.extend_from_slice(&sums.sum(index, block));
        }
        contents.into()
    }

    /// `None` if the blob's size shows that it has none.
    pub fn of(blob: &Blob) -> Option<Self> {
        let blocks = blob.size.div_ceil(BLOCK_BYTES + SUM_BYTES);
        let sums = Self::over(blob, blob.size.checked_sub(blocks * SUM_BYTES)?)?;
        (sums.location().end == blob.size).then_some(sums)
    }

    fn over(blob: &Blob, data_bytes: u32) -> Option<Self> {
        let size = data_bytes.checked_add(data_bytes.div_ceil(BLOCK_BYTES) * SUM_BYTES)?;
        (data_bytes >= LEAST_BYTES && size as usize <= bizur::limits::BLOB_BYTES)
            .then(|| Self { data_bytes, seed: xxh3_64(&blob.name()) })
    }

    pub fn location(self) -> Range<u32> {
        self.data_bytes..self.data_bytes + self.data_bytes.div_ceil(BLOCK_BYTES) * SUM_BYTES
    }

    /// The numbers of the blocks that hold `bytes`, unless those reach past the data.
    pub fn blocks_covering(self, bytes: &Range<u32>) -> Option<Range<u32>> {
        (bytes.end <= self.data_bytes)
            .then(|| bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES))
    }

    pub fn bytes_of(self, blocks: &Range<u32>) -> Range<u32> {
        blocks.start * BLOCK_BYTES..self.data_bytes.min(blocks.end * BLOCK_BYTES)
    }

    /// Cuts `data` into these blocks, if each matches its place in `sums`.
    pub fn verify(self, blocks: &Range<u32>, data: &Bytes, sums: &[u8]) -> Option<Vec<Bytes>> {
        (data.len() == self.bytes_of(blocks).len()).then_some(())?;
        let sums = sums.as_chunks().0;
        let verified = |(index, block): (u32, &[u8])| {
            (sums.get(index as usize) == Some(&self.sum(index, block)))
                .then(|| data.slice_ref(block))
        };
        blocks.clone().zip(data.chunks(BLOCK_BYTES as usize)).map(verified).collect()
    }

    fn sum(self, index: u32, block: &[u8]) -> [u8; SUM_BYTES as usize] {
        xxh3_64_with_seed(block, self.seed.wrapping_add(index.into())).to_be_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Ino;

    const BLOB: Blob =
        Blob { store: 0, ino: Ino(2), chunk: 3, writer: 4, serial: 5, size: 0, checksum: 0 };

    fn stored(len: u32) -> (Blob, Bytes) {
        let contents = BlockSums::append(&BLOB, vec![7; len as usize].into());
        (Blob { size: contents.len() as u32, ..BLOB }, contents)
    }

    #[test]
    fn the_size_tells_where_the_sums_are() {
        for len in [LEAST_BYTES, LEAST_BYTES + 1, (1 << 20) - 1, 1 << 20, (1 << 20) + 1] {
            let (blob, _) = stored(len);
            assert_eq!(BlockSums::of(&blob).unwrap().location(), len..blob.size);
        }
        for len in [0, 1, LEAST_BYTES - 1, bizur::limits::BLOB_BYTES as u32] {
            assert_eq!(stored(len).0.size, len);
        }
        for size in [0, 1, 7, LEAST_BYTES, 20 * 4104 + 8, u32::MAX] {
            assert!(BlockSums::of(&Blob { size, ..BLOB }).is_none(), "{size}");
        }
    }

    #[test]
    fn the_encoding_is_pinned() {
        let (blob, contents) = stored(LEAST_BYTES + 1);
        assert_eq!(blob.size, LEAST_BYTES + 1 + 19 * 8);
        assert_eq!(xxh3_64(&contents), 11_957_666_257_103_077_127);
    }

    #[test]
    fn a_block_matches_only_its_own_place_in_its_own_blob() {
        let (blob, contents) = stored(LEAST_BYTES + 10);
        let slice = |range: Range<u32>| contents.slice(range.start as usize..range.end as usize);
        let layout = BlockSums::of(&blob).unwrap();
        let blocks = layout.blocks_covering(&(LEAST_BYTES - 1..LEAST_BYTES + 1)).unwrap();
        let (data, sums) = (slice(layout.bytes_of(&blocks)), slice(layout.location()));
        assert_eq!(layout.verify(&blocks, &data, &sums).unwrap(), [vec![7; 4096], vec![7; 10]]);

        let flipped = [&[6], &data[1..]].concat().into();
        assert_eq!(layout.verify(&blocks, &flipped, &sums), None);
        assert_eq!(layout.verify(&blocks, &data.slice(..4096), &sums), None);
        assert_eq!(layout.verify(&blocks, &data, &sums[..sums.len() - 1]), None);
        assert_eq!(layout.verify(&(0..1), &slice(0..4096), &sums[8..]), None);
        let successor = BlockSums::of(&Blob { serial: 6, ..blob }).unwrap();
        assert_eq!(successor.verify(&blocks, &data, &sums), None);
        assert_eq!(layout.blocks_covering(&(0..LEAST_BYTES + 11)), None);
    }
}
