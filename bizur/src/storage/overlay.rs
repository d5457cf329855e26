//! Scanning stored records through changes that the store has not seen yet.

use std::io;

use bytes::Bytes;

/// Visits what `scan_below` yields, as if the ordered `changes` had been applied to it.
pub(crate) fn scan_overlaid<'a>(
    changes: impl Iterator<Item = (&'a Bytes, &'a Option<Bytes>)>,
    visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    scan_below: impl FnOnce(&mut dyn FnMut(Bytes, Bytes) -> bool) -> io::Result<()>,
) -> io::Result<()> {
    let mut changes = changes.peekable();
    let mut offer = |key, value: Option<Bytes>| value.is_none_or(|value| visit(key, value));
    let mut wants_more = true;
    scan_below(&mut |key, value| {
        while wants_more && let Some(earlier) = changes.next_if(|change| *change.0 < key) {
            wants_more = offer(earlier.0.clone(), earlier.1.clone());
        }
        let newer = changes.next_if(|change| *change.0 == key);
        wants_more = wants_more && offer(key, newer.map_or(Some(value), |change| change.1.clone()));
        wants_more
    })?;
    while wants_more && let Some((key, value)) = changes.next() {
        wants_more = offer(key.clone(), value.clone());
    }
    Ok(())
}
