//! The node's latest writes, kept in memory so that a replica a few behind catches up cheaply.

use std::collections::VecDeque;

use crate::codec::{decode, encode_into};
use crate::ids::BucketVersion;
use crate::wire::Write;

const MOST_BYTES: usize = 16 << 20;
const MOST_WRITES: usize = 1 << 16;

/// Names a write in [`Recent`]: they are numbered as they come.
pub type WriteNumber = u64;

#[derive(Default)]
pub struct Recent {
    writes: VecDeque<Remembered>,
    /// One after the other. An allocation for each would outlive its neighbours by far, and the
    /// holes between those make every other allocation a cache miss.
    encodings: VecDeque<u8>,
    forgotten: u64,
    forgotten_bytes: u64,
    scratch: Vec<u8>,
}

struct Remembered {
    /// Where its encoding begins, counting the forgotten ones.
    start: u64,
    bytes: usize,
    base: BucketVersion,
    /// The same bucket's write that led to `base`.
    previous: Option<WriteNumber>,
}

impl Recent {
    pub fn push(&mut self, write: &Write, previous: Option<WriteNumber>) -> WriteNumber {
        self.scratch.clear();
        encode_into(write, &mut self.scratch);
        let bytes = self.scratch.len();
        while (self.writes.len() == MOST_WRITES || self.encodings.len() + bytes > MOST_BYTES)
            && let Some(oldest) = self.writes.pop_front()
        {
            self.encodings.drain(..oldest.bytes);
            self.forgotten += 1;
            self.forgotten_bytes += oldest.bytes as u64;
        }
        let start = self.forgotten_bytes + self.encodings.len() as u64;
        // All of a ring comes to be used, so it must not double past the limit.
        let kept_bytes = self.encodings.len();
        self.encodings.reserve_exact((kept_bytes + bytes).next_power_of_two() - kept_bytes);
        self.encodings.extend(&self.scratch);
        self.writes.push_back(Remembered { start, bytes, base: write.base, previous });
        self.forgotten + self.writes.len() as u64 - 1
    }

    /// Of a bucket's writes up to `latest`: those that follow exactly `base`, up to about
    /// `limit_bytes`, and whether more follow.
    pub fn since(
        &self,
        latest: WriteNumber,
        base: BucketVersion,
        limit_bytes: usize,
    ) -> Option<(Vec<Write>, bool)> {
        let mut chain = vec![self.get(latest)?];
        while let Some(earliest) = chain.last().filter(|write| write.base != base) {
            chain.push(self.get(earliest.previous.filter(|_| earliest.base > base)?)?);
        }
        let (mut writes, mut bytes) = (Vec::new(), 0);
        while bytes < limit_bytes
            && let Some(write) = chain.pop()
        {
            writes.push(decode(&self.encoding_of(write)).ok()?);
            bytes += write.bytes;
        }
        Some((writes, !chain.is_empty()))
    }

    fn encoding_of(&self, write: &Remembered) -> Vec<u8> {
        let start = (write.start - self.forgotten_bytes) as usize;
        self.encodings.range(start..start + write.bytes).copied().collect()
    }

    fn get(&self, number: WriteNumber) -> Option<&Remembered> {
        self.writes.get(number.checked_sub(self.forgotten)? as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::{BucketId, Slot};

    fn version(counter: u64) -> BucketVersion {
        BucketVersion { counter, ..BucketVersion::default() }
    }

    /// Two buckets take turns, each stepping by two. Returns the second's latest write.
    fn fill(recent: &mut Recent, steps: u64, header_bytes: usize) -> WriteNumber {
        let mut latest = [None; 2];
        for (step, shard) in (0..steps).flat_map(|step| [(step, 0), (step, 1)]) {
            let write = Write {
                bucket: BucketId { shard, slot: Slot::Records(0) },
                base: version(2 * step),
                version: version(2 * step + 2),
                header: vec![step as u8; header_bytes].into(),
                changes: Vec::new(),
            };
            let latest = &mut latest[usize::from(shard)];
            *latest = Some(recent.push(&write, *latest));
        }
        latest[1].unwrap()
    }

    #[test]
    fn only_writes_that_follow_exactly_the_base_are_returned() {
        let mut recent = Recent::default();
        let latest = fill(&mut recent, 5, 100);
        let since = |base, limit_bytes| {
            let (writes, more) = recent.since(latest, version(base), limit_bytes)?;
            assert!(writes.iter().all(|write| write.bucket.shard == 1));
            Some((Vec::from_iter(writes.iter().map(|write| write.version.counter)), more))
        };
        assert_eq!(since(4, 1000), Some((vec![6, 8, 10], false)));
        assert_eq!(since(0, 150), Some((vec![2, 4], true)));
        assert_eq!((since(3, 1000), since(10, 1000)), (None, None));
    }

    #[test]
    fn the_oldest_are_forgotten_and_the_rest_are_kept() {
        for (steps, header_bytes) in [(30, 1_000_000), (MOST_WRITES as u64, 1)] {
            let mut recent = Recent::default();
            let latest = fill(&mut recent, steps, header_bytes);
            assert!(
                recent.encodings.capacity() <= MOST_BYTES && recent.writes.len() <= MOST_WRITES
            );
            assert!(recent.since(latest, version(0), usize::MAX).is_none());
            let (writes, _) = recent.since(latest, version(2 * (steps - 8)), usize::MAX).unwrap();
            let headers = (steps - 8..steps).map(|step| vec![step as u8; header_bytes]);
            assert!(writes.into_iter().map(|write| write.header).eq(headers));
        }
    }
}
