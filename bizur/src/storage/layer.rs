//! The changes that one journal holds, in key order.
//!
//! Each commit adds to this before it is acknowledged, and most of it is never read: nobody asks for
//! a bucket's head, or for the records of a shard that another node leads. So keys are kept in
//! sections, and a section is put in order only when it is first read. One plain ordered map takes
//! about a third more instructions for each write.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};
use std::ops::Range;
use std::sync::OnceLock;

use smallvec::SmallVec;

#[derive(Default)]
pub(super) struct Layer {
    sections: BTreeMap<u32, Section>,
    /// Keys and values, in the order in which they came.
    bytes: Vec<u8>,
}

type ByteRange = Range<u32>;
/// `None` is a delete.
type SectionIndex = BTreeMap<SmallVec<[u8; 32]>, Option<ByteRange>>;

#[derive(Default)]
struct Section {
    /// The keys and values that came before there was an index.
    log: Vec<(ByteRange, Option<ByteRange>)>,
    index: OnceLock<SectionIndex>,
}

/// The first bytes, which say what a key is and of which shard. They sort as their keys do.
fn section_of(key: &[u8]) -> u32 {
    (0..3).fold(0, |section, at| section << 8 | u32::from(key.get(at).copied().unwrap_or(0)))
}

/// Sorts as the key does, and spares most comparisons of the whole.
fn beginning(key: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0)))
}

impl Layer {
    /// An empty one with this one's memory. Each fresh page would cost a commit a fault.
    pub(super) fn recycled(mut self) -> Self {
        self.bytes.clear();
        Self { sections: BTreeMap::new(), bytes: self.bytes }
    }

    pub(super) fn extend<'a>(
        &mut self,
        changes: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) {
        let mut keep = |bytes: &[u8]| {
            let start = self.bytes.len() as u32;
            self.bytes.extend_from_slice(bytes);
            start..self.bytes.len() as u32
        };
        for (key, value) in changes {
            let section = self.sections.entry(section_of(key)).or_default();
            match section.index.get_mut() {
                Some(index) => _ = index.insert(SmallVec::from_slice(key), value.map(&mut keep)),
                None => section.log.push((keep(key), value.map(&mut keep))),
            }
        }
    }

    /// `None` if the key is unchanged, `Some(None)` if it is deleted.
    pub(super) fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.index(self.sections.get(&section_of(key))?).get(key).map(|range| self.value(range))
    }

    /// Builds no index.
    pub(super) fn all(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.sections.values().flat_map(|section| match section.index.get() {
            Some(index) => index.iter().map(|(key, range)| (&**key, self.value(range))).collect(),
            None => {
                let latest_first = section.log.iter().rev().map(|(key, it)| (self.at(key), it));
                let mut changes =
                    Vec::from_iter(latest_first.map(|(key, it)| ((beginning(key), key), it)));
                changes.sort_by_key(|(key, _)| *key);
                changes.dedup_by_key(|(key, _)| *key);
                Vec::from_iter(changes.into_iter().map(|((_, key), it)| (key, self.value(it))))
            }
        })
    }

    pub(super) fn range<'a>(
        &'a self,
        from: &'a [u8],
        to: &'a [u8],
    ) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> {
        // A map panics at a reversed range.
        let to = to.max(from);
        let sections = self.sections.range(section_of(from)..=section_of(to));
        let in_range = move |(_, section)| {
            self.index(section).range::<[u8], _>((Included(from), Excluded(to)))
        };
        sections.flat_map(in_range).map(|(key, range)| (&**key, self.value(range)))
    }

    fn index<'a>(&self, section: &'a Section) -> &'a SectionIndex {
        section.index.get_or_init(|| {
            let mut index = SectionIndex::new();
            for (key, value) in &section.log {
                index.insert(SmallVec::from_slice(self.at(key)), value.clone());
            }
            index
        })
    }

    fn value(&self, range: &Option<ByteRange>) -> Option<&[u8]> {
        range.as_ref().map(|range| self.at(range))
    }

    fn at(&self, range: &ByteRange) -> &[u8] {
        &self.bytes[range.start as usize..range.end as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_an_ordered_map_whenever_it_is_first_read() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut bytes = || {
                // Some begin alike for longer than `beginning` tells.
                let zeros = vec![0; random.choice([0, 0, 6]).unwrap()];
                [zeros, Vec::from_iter((0..random.usize(..6)).map(|_| random.u8(..3)))].concat()
            };
            let (mut layer, mut model) = (Layer::default(), BTreeMap::new());
            for step in 1..200 {
                let (key, value) = (bytes(), Some(bytes()).filter(|value| value.len() > 1));
                layer.extend([(&key[..], value.as_deref())].into_iter());
                model.insert(key, value);
                let expected = || model.iter().map(|(key, value)| (&key[..], value.as_deref()));
                assert!(layer.all().eq(expected()), "seed {seed}");
                if step % (seed + 1) == 0 {
                    let (one, other) = (bytes(), bytes());
                    assert_eq!(layer.get(&one), model.get(&one).map(Option::as_deref));
                    for (from, to) in [(&one[..], &other[..]), (&other, &one), (&one, &one)] {
                        let within = expected().filter(|(key, _)| (from..to).contains(key));
                        assert!(layer.range(from, to).eq(within), "seed {seed}");
                    }
                }
            }
        }
    }
}
