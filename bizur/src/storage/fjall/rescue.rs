//! Reads the tables where they lie, with or without their list, and damaged ones block by block.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::path::Path;

use bytes::Bytes;
use lsm_tree::coding::Decode;
use lsm_tree::file::MAGIC_BYTES;
use lsm_tree::merge::Merger;
use lsm_tree::mvcc_stream::MvccStream;
use lsm_tree::table::block::decoder::ParsedItem;
use lsm_tree::table::block::{BlockType, Header};
use lsm_tree::table::{Block, DataBlock};
use lsm_tree::{BoxedIterator, CompressionType, InternalValue, SeqNo, Slice, Table};

use super::manifest::{Manifest, Opener, TABLES};
use super::{own_journal, to_io, tree_path};
use crate::storage::files::{damage, is_exhaustion, numbered_names, read_around_errors};
use crate::storage::format1::OnDamage;
use crate::storage::layer::Layer;
use crate::storage::remains::Remains;

const CACHE_BYTES: u64 = 64 << 20;

/// Of all that these hold for a key, the highest sequence number counts.
#[derive(Default)]
pub(crate) struct RescuedTables {
    whole: Vec<Table>,
    /// From the whole blocks of damaged tables.
    scraps: BTreeMap<Slice, InternalValue>,
}

impl RescuedTables {
    pub(crate) fn open(records: &Path, on_damage: OnDamage) -> io::Result<Self> {
        let (tree, opener) = (tree_path(records), Opener::new(CACHE_BYTES));
        let mut rescued = Self::default();
        let manifest = Manifest::read(&tree).map(Some).or_else(|e| on_damage(e).map(|()| None))?;
        let listed = || manifest.iter().flat_map(Manifest::tables);
        let mut trusts_list = manifest.is_some();
        for table in listed() {
            match table.check_whole(&mut |_| true).and_then(|_| opener.open(&table.path)) {
                Ok(table) => rescued.whole.push(table),
                Err(error) => {
                    trusts_list &= table.path.exists();
                    let kind = error.kind();
                    let loss = "some records may be missing, out of date or back from deletion";
                    on_damage(if is_exhaustion(&error) {
                        error
                    } else {
                        io::Error::new(kind, format!("{error}; {loss}"))
                    })?;
                    rescued.take_blocks(&table.path);
                }
            }
        }

        // Others are left over from a compaction, unless the list is older than they are.
        let known = rescued.highest_seqno().filter(|_| trusts_list);
        for id in numbered_names(&tree.join(TABLES), "")? {
            let path = tree.join(TABLES).join(id.to_string());
            if listed().any(|table| table.id == id) {
                continue;
            }
            match opener.open(&path).and_then(read_through) {
                Ok(table) if Some(table.get_highest_seqno()) > known => rescued.whole.push(table),
                Err(error) if is_exhaustion(&error) => return Err(error),
                Err(_) if !trusts_list => {
                    on_damage(damage(format!("table {id} in `records` is not whole")))?;
                    rescued.take_blocks(&path);
                }
                _ => {}
            }
        }
        Ok(rescued)
    }

    pub(crate) fn read_own_journals(
        &self,
        records: &Path,
        changes: &mut Layer,
        on_damage: OnDamage,
    ) -> io::Result<()> {
        own_journal::read(records, self.highest_seqno(), changes, on_damage)
    }

    fn highest_seqno(&self) -> Option<SeqNo> {
        let scraps = self.scraps.values().map(|item| item.key.seqno);
        self.whole.iter().map(Table::get_highest_seqno).chain(scraps).max()
    }

    fn take_blocks(&mut self, table: &Path) {
        let file = read_around_errors(table).unwrap_or_default();
        let mut rest = &file[..];
        while let Some(start) = rest.array_windows().position(|it| *it == MAGIC_BYTES) {
            let Some((block, after)) = whole_block(&rest[start..]) else {
                rest = &rest[start + 1..];
                continue;
            };
            rest = after;
            if block.header.block_type != BlockType::Data {
                continue;
            }
            let block = DataBlock::new(block);
            for item in block.iter().map(|item| item.materialize(block.as_slice())) {
                let held = self.scraps.get(&item.key.user_key);
                if held.is_none_or(|held| held.key.seqno < item.key.seqno) {
                    self.scraps.insert(item.key.user_key.clone(), item);
                }
            }
        }
    }
}

fn read_through(table: Table) -> io::Result<Table> {
    table.iter().try_for_each(|item| item.map(drop)).map_err(to_io)?;
    Ok(table)
}

/// The block that `bytes` start with, and what follows it.
fn whole_block(bytes: &[u8]) -> Option<(Block, &[u8])> {
    let mut rest = bytes;
    let header = Header::decode_from(&mut rest).ok()?;
    let stored = rest.split_off(..header.data_length as usize)?;
    // Only the table's description says whether it is compressed, and that may be lost.
    let length = header.uncompressed_length as usize;
    let compression = match lz4_flex::decompress(stored, length) {
        Ok(unpacked) if unpacked.len() == length => CompressionType::Lz4,
        _ => (stored.len() == length).then_some(CompressionType::None)?,
    };
    Some((Block::from_reader(&mut &*bytes, compression).ok()?, rest))
}

impl Remains for RescuedTables {
    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        if from >= to {
            return Ok(());
        }
        let bounds = (Bound::Included(from), Bound::Excluded(to));
        let range = || Slice::from(from)..Slice::from(to);
        let scraps = self.scraps.range(range()).map(|(_, item)| Ok(item.clone()));
        let mut sources: Vec<BoxedIterator> = vec![Box::new(scraps)];
        for table in &self.whole {
            if table.metadata.key_range.overlaps_with_bounds(&bounds) {
                sources.push(Box::new(table.range(range())));
            }
        }
        for item in MvccStream::new(Merger::new(sources)) {
            let (item, copy) = (item.map_err(to_io)?, Bytes::copy_from_slice);
            if !item.is_tombstone() && !visit(copy(&item.key.user_key), copy(&item.value)) {
                break;
            }
        }
        Ok(())
    }
}
