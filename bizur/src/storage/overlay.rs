//! Scanning stored records through changes that the storage has not seen yet.

use std::io;

use bytes::Bytes;

/// Visits what `scan_below` yields, as if the ordered `changes` had been applied to it.
pub(crate) fn scan_overlaid<'a>(
    changes: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    scan_below: impl FnOnce(&mut dyn FnMut(Bytes, Bytes) -> bool) -> io::Result<()>,
) -> io::Result<()> {
    let mut changes = changes.peekable();
    let copy = Bytes::copy_from_slice;
    let mut offer = |key, value: Option<Bytes>| value.is_none_or(|value| visit(key, value));
    let mut wants_more = true;
    scan_below(&mut |key, value| {
        while wants_more && let Some(earlier) = changes.next_if(|change| *change.0 < *key) {
            wants_more = offer(copy(earlier.0), earlier.1.map(copy));
        }
        let newer = changes.next_if(|change| *change.0 == *key);
        wants_more =
            wants_more && offer(key, newer.map_or(Some(value), |change| change.1.map(copy)));
        wants_more
    })?;
    while wants_more && let Some((key, value)) = changes.next() {
        wants_more = offer(copy(key), value.map(copy));
    }
    Ok(())
}
