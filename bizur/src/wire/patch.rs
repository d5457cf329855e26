//! A value that is sent as its difference from the one that it replaces.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// About what a part costs in a message. A run is kept only if it is longer than two of them.
const PART_BYTES: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Patch {
    parts: Vec<Part>,
    /// Of the new value, so that a receiver whose old one differs finds out.
    checksum: u64,
    /// Only the sender has it, for receivers that cannot use the patch.
    #[serde(skip)]
    pub value: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Part {
    Kept { start: u32, len: u32 },
    New(Bytes),
}

impl Patch {
    /// `None` unless it saves half. It finds changes in place, and one insertion or removal.
    pub fn between(old: &[u8], new: &Bytes) -> Option<Self> {
        let (mut parts, mut new_from, mut at) = (Vec::new(), 0, 0);
        while at < new.len() {
            let starts = [Some(at), (at + old.len()).checked_sub(new.len())].into_iter().flatten();
            let runs = starts.map(|start| (shared_len(old.get(start..), &new[at..]), start));
            let Some((len, start)) = runs.max().filter(|&(len, _)| len > 2 * PART_BYTES) else {
                at += 1;
                continue;
            };
            parts.extend((new_from < at).then(|| Part::New(new.slice(new_from..at))));
            parts.push(Part::Kept { start: start.try_into().ok()?, len: len.try_into().ok()? });
            at += len;
            new_from = at;
        }
        parts.extend((new_from < at).then(|| Part::New(new.slice(new_from..))));
        let patch = Self { parts, checksum: xxh3_64(new), value: new.clone() };
        (patch.sent_bytes() < new.len() / 2).then_some(patch)
    }

    /// The new value, if the patch fits `old`.
    pub fn apply(&self, old: &[u8]) -> Option<Bytes> {
        let len = Some(self.value_len()).filter(|&len| len <= crate::limits::VALUE_BYTES)?;
        let mut value = Vec::with_capacity(len);
        for part in &self.parts {
            value.extend_from_slice(match part {
                &Part::Kept { start, len } => old.get(start as usize..)?.get(..len as usize)?,
                Part::New(bytes) => bytes,
            });
        }
        (xxh3_64(&value) == self.checksum).then(|| value.into())
    }

    /// The length of the new value. Empty parts count too, so that this bounds their number.
    pub fn value_len(&self) -> usize {
        let len = |part: &Part| match part {
            Part::Kept { len, .. } => *len as usize,
            Part::New(bytes) => bytes.len(),
        };
        let total = self.parts.iter().map(len).fold(0, usize::saturating_add);
        total.max(self.parts.len() * PART_BYTES)
    }

    fn sent_bytes(&self) -> usize {
        let new_len = |part: &Part| if let Part::New(bytes) = part { bytes.len() } else { 0 };
        self.parts.iter().map(|part| PART_BYTES + new_len(part)).sum::<usize>() + PART_BYTES
    }
}

/// How many leading bytes are the same.
fn shared_len(old: Option<&[u8]>, new: &[u8]) -> usize {
    let old = old.unwrap_or_default();
    let words = old.as_chunks::<16>().0.iter().zip(new.as_chunks::<16>().0);
    let whole = 16 * words.take_while(|(old, new)| old == new).count();
    whole + old[whole..].iter().zip(&new[whole..]).take_while(|(old, new)| old == new).count()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{decode, encode};

    #[test]
    fn an_edit_travels_as_little_more_than_its_own_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let kinds_of_byte = random.u8(1..);
            let len = random.usize(2000..9000);
            let old: Vec<u8> = (0..len).map(|_| random.u8(..kinds_of_byte)).collect();
            let mut new = old.clone();
            new[3] = !new[3];
            let at = random.usize(..=len);
            let removed = at..len.min(at + random.usize(..300));
            new.splice(removed, (0..random.usize(..300)).map(|_| random.u8(..)));

            let sent = encode(&Patch::between(&old, &new.clone().into()).unwrap());
            assert!(sent.len() < 380, "{} bytes", sent.len());
            let received: Patch = decode(&sent).unwrap();
            assert_eq!(received.value_len(), new.len());
            assert_eq!(received.apply(&old).unwrap(), new);
        }
    }

    #[test]
    fn a_patch_fits_no_other_value_and_an_unrelated_value_gets_none() {
        let (old, new) = (vec![1; 500], Bytes::from(vec![1; 600]));
        let patch = Patch::between(&old, &new).unwrap();
        assert_eq!(patch.apply(&old[1..]), None);
        assert_eq!(patch.apply(&[&[2], &old[1..]].concat()), None);
        assert!(Patch::between(&[2; 500], &new).is_none() && Patch::between(&[], &new).is_none());
    }

    #[test]
    fn a_patch_that_claims_too_much_is_not_applied() {
        let parts = vec![Part::Kept { start: 0, len: 1 << 16 }; 1 << 16];
        let patch = Patch { parts, checksum: 0, value: Bytes::new() };
        assert_eq!(patch.apply(&[0; 1 << 16]), None);
    }
}
