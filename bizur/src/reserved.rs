//! The keys that the store keeps for itself, in record buckets beside its users' keys.
//!
//! Every short prefix belongs to some key space, so these hide behind an unlikely one in the last.
//! Scans pass over them unless they stay within them.

use bytes::Bytes;

const RESERVED: &[u8] = b"\xff\0bizur:";
pub const RESERVED_END: &[u8] = b"\xff\0bizur;";

pub const ROSTER: &[u8] = b"\xff\0bizur:a";
pub const CATALOGUES: &[u8] = b"\xff\0bizur:c";
pub const HISTORY: &[u8] = b"\xff\0bizur:h";
const TALLIES: &[u8] = b"\xff\0bizur:t";

/// The longest key of a history row.
pub const HISTORY_KEY_BYTES: usize = HISTORY.len() + 2 * (crate::limits::KEY_BYTES + 1) + 10;

pub fn is_reserved(key: &[u8]) -> bool {
    key.starts_with(RESERVED)
}

/// The key space of a user's key.
pub fn space_of(key: &[u8]) -> Option<u8> {
    key.first().copied().filter(|_| !is_reserved(key))
}

/// The parts of a range that a scan of it shows.
pub fn shown_parts<'a>(from: &'a [u8], to: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let is_within = from >= RESERVED && to <= RESERVED_END;
    let below = if is_within { (from, to) } else { (from, to.min(RESERVED)) };
    [below, (from.max(RESERVED_END), to)].into_iter().filter(|(from, to)| from < to)
}

pub fn catalogue_key(space: u8) -> Bytes {
    [CATALOGUES, &[space]].concat().into()
}

/// What precedes the history rows of `key`, and of no other. These sort as their keys do.
pub fn history_of(key: &[u8]) -> Vec<u8> {
    let mut row = HISTORY.to_vec();
    for &byte in key {
        row.push(byte);
        if byte == 0 {
            row.push(u8::MAX);
        }
    }
    row.extend([0, 0]);
    row
}

/// What precedes the history rows of all keys in a key space other than 0.
pub fn history_in(space: u8) -> Bytes {
    [HISTORY, &[space]].concat().into()
}

/// The row for what `key` held at the cut `until`.
pub fn history_key(key: &[u8], until: u64) -> Bytes {
    let mut row = history_of(key);
    row.extend(until.to_be_bytes());
    row.into()
}

pub fn parse_history_key(row: &[u8]) -> Option<(Bytes, u64)> {
    let (escaped, until) = row.strip_prefix(HISTORY)?.split_last_chunk()?;
    let (mut key, mut bytes) = (Vec::new(), escaped.strip_suffix(&[0, 0])?.iter());
    while let Some(&byte) = bytes.next() {
        key.push(byte);
        if byte == 0 {
            bytes.next();
        }
    }
    Some((key.into(), u64::from_be_bytes(*until)))
}

pub fn tallies_of(space: u8) -> Bytes {
    [TALLIES, &[space]].concat().into()
}

/// Counts the bytes of a bucket's history rows for one cut.
pub fn tally_key(space: u8, until: u64) -> Bytes {
    [TALLIES, &[space], &until.to_be_bytes()].concat().into()
}

/// The number that a tally's key ends with, or its value is.
pub fn last_number(bytes: &[u8]) -> u64 {
    bytes.last_chunk().map_or(0, |number| u64::from_be_bytes(*number))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_keys_are_pinned() {
        assert_eq!(ROSTER, b"\xff\0bizur:a");
        assert_eq!(catalogue_key(1), b"\xff\0bizur:c\x01"[..]);
        assert_eq!(tally_key(1, 9), b"\xff\0bizur:t\x01\0\0\0\0\0\0\0\x09"[..]);
        assert_eq!(
            history_key(b"\x01\0k", 9),
            b"\xff\0bizur:h\x01\0\xffk\0\0\0\0\0\0\0\0\0\x09"[..]
        );
        assert_eq!(history_key(&[0; crate::limits::KEY_BYTES + 1], 9).len(), HISTORY_KEY_BYTES);
    }

    #[test]
    fn only_a_scan_within_them_shows_them() {
        let parts = |from, to| Vec::from_iter(shown_parts(from, to));
        assert_eq!(parts(b"a", b"b"), [(&b"a"[..], &b"b"[..])]);
        assert_eq!(
            parts(b"\xff", b"\xff\x01"),
            [(&b"\xff"[..], RESERVED), (RESERVED_END, b"\xff\x01")]
        );
        assert_eq!(parts(HISTORY, b"\xff\x01"), [(RESERVED_END, &b"\xff\x01"[..])]);
        assert_eq!(parts(CATALOGUES, HISTORY), [(CATALOGUES, HISTORY)]);
    }

    fn row() -> impl Strategy<Value = (Vec<u8>, u64)> {
        (vec(prop_oneof![Just(0), Just(1), Just(u8::MAX)], 0..5), any::<u64>())
    }

    proptest! {
        #[test]
        fn history_rows_sort_by_key_and_then_by_cut(one in row(), other in row()) {
            let (first, second) = (history_key(&one.0, one.1), history_key(&other.0, other.1));
            prop_assert_eq!(first.cmp(&second), one.cmp(&other));
            prop_assert_eq!(parse_history_key(&first), Some((one.0.into(), one.1)));
        }
    }
}
