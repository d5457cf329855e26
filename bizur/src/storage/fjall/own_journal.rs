//! fjall's own journal, in which format 1 kept the checkpoints that were not in tables yet.
//!
//! fjall takes any damage to it for a torn end, and cuts the file there. This reader only reads.

use std::borrow::Cow;
use std::io;
use std::path::Path;

use bytes::Buf;
use lsm_tree::SeqNo;
use xxhash_rust::xxh3::xxh3_64;

use crate::storage::files::{damage, numbered_names, read_around_errors};
use crate::storage::format1::OnDamage;
use crate::storage::layer::Layer;

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const TRAILER: &[u8] = b"FJL\x03";
/// The key of a delete that format 1 did not sync, and that means nothing.
const FILLER: &[u8] = "\u{ff}flush".as_bytes();

/// Adds the batches after `flushed`, which is the highest sequence number in the tables.
pub(super) fn read(
    records: &Path,
    flushed: Option<SeqNo>,
    changes: &mut Layer,
    on_damage: OnDamage,
) -> io::Result<()> {
    let numbers = numbered_names(records, ".jnl")?;
    if numbers.is_empty() {
        on_damage(damage("the journal in its `records` is gone"))?;
    }
    for name in numbers.iter().map(|number| format!("{number}.jnl")) {
        let file = read_around_errors(&records.join(&name))?;
        let (mut rest, mut skipped_bytes) = (&file[..], 0);
        while let Some(start) = rest.iter().position(|byte| *byte == START) {
            let Some((batch, after)) = FjallBatch::parse(&rest[start..]) else {
                skipped_bytes += start + 1;
                rest = &rest[start + 1..];
                continue;
            };
            // Only fillers share a sync with the next batch, and a crash may have kept that alone.
            let is_gap = !matches!(skipped_bytes + start, 0 | FILLER_BYTES | TWO_FILLERS_BYTES);
            if is_gap && Some(batch.seqno) > flushed {
                on_damage(damage(format!("its `records/{name}` has lost commits")))?;
            }
            for item in batch.items.iter().filter(|_| Some(batch.seqno) > flushed) {
                changes.extend([(item.key, item.value()?.as_deref())].into_iter());
            }
            (rest, skipped_bytes) = (after, 0);
        }
    }
    Ok(())
}

/// A batch's start and end take 13 bytes each, and an item's header 21.
const FILLER_BYTES: usize = 13 + 21 + FILLER.len() + 13;
const TWO_FILLERS_BYTES: usize = 2 * FILLER_BYTES;

struct FjallBatch<'a> {
    seqno: SeqNo,
    items: Vec<FjallItem<'a>>,
}

struct FjallItem<'a> {
    key: &'a [u8],
    is_delete: bool,
    stored: &'a [u8],
    /// If the stored value is compressed.
    value_bytes: Option<usize>,
}

impl<'a> FjallBatch<'a> {
    /// The batch that `bytes` start with, if it is whole, and what follows it.
    fn parse(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let mut rest = bytes.strip_prefix(&[START])?;
        let (count, seqno) = (rest.try_get_u32_le().ok()?, rest.try_get_u64_le().ok()?);
        let body = rest;
        let items = (0..count).map(|_| FjallItem::parse(&mut rest)).collect::<Option<_>>()?;
        let body = &body[..body.len() - rest.len()];
        rest = rest.strip_prefix(&[END])?;
        (rest.try_get_u64_le().ok()? == xxh3_64(body)).then_some(())?;
        Some((Self { seqno, items }, rest.strip_prefix(TRAILER)?))
    }
}

impl<'a> FjallItem<'a> {
    fn parse(rest: &mut &'a [u8]) -> Option<Self> {
        let mut header = rest.split_off(..21)?.strip_prefix(&[ITEM])?;
        let (is_delete, is_compressed) = (header.get_u8() != 0, header.get_u8() != 0);
        let (_keyspace, key_bytes) = (header.get_u64_le(), header.get_u16_le());
        let (value_bytes, stored_bytes) = (header.get_u32_le(), header.get_u32_le());
        let key = rest.split_off(..key_bytes as usize)?;
        let stored = rest.split_off(..stored_bytes as usize)?;
        let value_bytes = is_compressed.then_some(value_bytes as usize);
        Some(Self { key, is_delete, stored, value_bytes })
    }

    fn value(&self) -> io::Result<Option<Cow<'a, [u8]>>> {
        match self.value_bytes {
            _ if self.is_delete => Ok(None),
            None => Ok(Some(self.stored.into())),
            Some(bytes) => match lz4_flex::decompress(self.stored, bytes) {
                Ok(value) => Ok(Some(value.into())),
                Err(error) => Err(damage(format!("a value in `records` is garbled ({error})"))),
            },
        }
    }
}
