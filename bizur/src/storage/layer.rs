//! The changes that one journal holds, in key order.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Range;

/// Each commit adds to this before it is acknowledged, and cache misses are most of the cost. So
/// values are appended to one buffer, and most comparisons of keys follow no pointer.
#[derive(Default)]
pub(super) struct Layer {
    /// `None` is a delete.
    index: BTreeMap<Key, Option<Range<u32>>>,
    values: Vec<u8>,
}

#[derive(PartialEq, Eq)]
struct Key {
    /// The first bytes, padded with zeros. They hold all of a bucket's name.
    start: u64,
    bytes: Box<[u8]>,
}

impl Key {
    const START_BYTES: usize = size_of::<u64>();

    fn new(bytes: &[u8]) -> Self {
        let mut start = [0; Self::START_BYTES];
        start.iter_mut().zip(bytes).for_each(|(padded, byte)| *padded = *byte);
        Self { start: u64::from_be_bytes(start), bytes: bytes.into() }
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        self.start.cmp(&other.start).then_with(|| match (self.bytes.len(), other.bytes.len()) {
            (ours, theirs) if ours.min(theirs) <= Self::START_BYTES => ours.cmp(&theirs),
            _ => self.bytes.cmp(&other.bytes),
        })
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Layer {
    pub(super) fn extend<'a>(
        &mut self,
        changes: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) {
        for (key, value) in changes {
            let place = value.map(|value| {
                let start = self.values.len() as u32;
                self.values.extend_from_slice(value);
                start..self.values.len() as u32
            });
            self.index.insert(Key::new(key), place);
        }
    }

    /// `None` if the key is unchanged, `Some(None)` if it is deleted.
    pub(super) fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.index.get(&Key::new(key)).map(|place| self.value(place))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.index.iter().map(|(key, place)| (&*key.bytes, self.value(place)))
    }

    pub(super) fn range(
        &self,
        from: &[u8],
        to: &[u8],
    ) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        let changes = self.index.range(Key::new(from)..Key::new(to));
        changes.map(|(key, place)| (&*key.bytes, self.value(place)))
    }

    fn value(&self, place: &Option<Range<u32>>) -> Option<&[u8]> {
        place.as_ref().map(|place| &self.values[place.start as usize..place.end as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_bytes_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut key = || Vec::from_iter((0..random.usize(..12)).map(|_| random.u8(..9) / 8));
        for _ in 0..10_000 {
            let (a, b) = (key(), key());
            assert_eq!(Key::new(&a).cmp(&Key::new(&b)), a.cmp(&b), "{a:?} {b:?}");
        }
    }
}
