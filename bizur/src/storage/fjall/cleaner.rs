//! Gives back the space of deleted records, a few tables at a time.
//!
//! Only writes drive compaction, and a tombstone is far smaller than what it deletes. So after many
//! deletes a pass estimates what is live in each table, copies that out of the emptier ones and
//! drops them. It never needs more room than one such step: an ordinary compaction that finds none
//! is undone.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use lsm_tree::{AbstractTree, InternalValue, KeyRange, SeqNo, Slice, Table, TableId};
use rustc_hash::FxHashMap;

use super::manifest::find_in;
use super::to_io;
use super::tree::{Compactor, Tree};
use crate::storage::SEAL;

/// Twice the largest reserve. With less free, smaller gains are worth the work.
const AMPLE_BYTES: u64 = 4 << 30;
const LEAST_DELETES: u64 = 64;
/// The most that one step copies. It makes a single table.
const STEP_BYTES: u64 = 48 << 20;
/// A table's records are looked up at this distance.
const SAMPLE_BYTES: u64 = 16 << 10;
const TURN: Duration = Duration::from_secs(2);
/// A pass reads the whole tree, so the next one waits this many times as long as it took.
const REST_FACTOR: u32 = 4;

#[derive(Default)]
pub(super) struct Cleaner {
    pass: Option<Pass>,
    rests_until: Option<Instant>,
}

#[derive(Default)]
struct Pass {
    usage: FxHashMap<TableId, TableUsage>,
    surveyed_for: Duration,
    /// A compaction that finds no room fills the disk first. So the next waits until this is free.
    compaction_needs_bytes: u64,
}

/// Bytes of keys and values.
#[derive(Clone, Copy, Default)]
struct TableUsage {
    live: u64,
    dead: u64,
    tombstones: u64,
}

impl Cleaner {
    /// Takes one turn. `deletes` counts those since the last pass began.
    pub(super) fn work(
        &mut self,
        tree: &Tree,
        deletes: &AtomicU64,
        free_bytes: u64,
    ) -> io::Result<()> {
        let (started, is_tight) = (Instant::now(), free_bytes < AMPLE_BYTES);
        let enough = if is_tight { 0 } else { tree.lsm.approximate_len() as u64 / 16 };
        if self.pass.is_none()
            && self.rests_until.is_none_or(|until| until <= started)
            && deletes.load(Ordering::Relaxed) >= enough.max(LEAST_DELETES)
        {
            deletes.store(0, Ordering::Relaxed);
            self.pass = Some(Pass::default());
        }
        let (room, gain) = (STEP_BYTES.min(free_bytes / 2), if is_tight { 8 } else { 3 });
        let is_worthwhile = |kept, freed| kept <= room && freed > (kept + freed) / gain;
        while let Some(pass) = self.pass.as_mut().filter(|_| started.elapsed() < TURN) {
            if !pass.step(tree, free_bytes, is_worthwhile)? {
                self.rests_until = Some(Instant::now() + pass.surveyed_for * REST_FACTOR);
                self.pass = None;
            }
        }
        Ok(())
    }
}

impl Pass {
    /// Returns whether more is to be done.
    fn step(
        &mut self,
        tree: &Tree,
        free_bytes: u64,
        is_worthwhile: impl Fn(u64, u64) -> bool,
    ) -> io::Result<bool> {
        let compactor = tree.compactor();
        let may_compact = free_bytes >= self.compaction_needs_bytes;
        if may_compact && compactor.step()? {
            return Ok(true);
        }
        if compactor.has_lacked_room() {
            self.compaction_needs_bytes = free_bytes.saturating_mul(2).max(STEP_BYTES);
        }
        let tables = tree.tables();
        if let Some(table) = tables.iter().find(|table| !self.usage.contains_key(&table.id())) {
            let started = Instant::now();
            self.usage.insert(table.id(), survey(tree, table)?);
            self.surveyed_for += started.elapsed();
            return Ok(true);
        }

        let all = self.sum(tables.iter());
        if is_worthwhile(all.live, all.dead + all.tombstones) {
            drop(tables);
            return compactor.merge_all().map(|_| false);
        }
        // The oldest tables first: they are the narrowest, and hold most of what is dead.
        let ranges = tables.iter().rev().map(|table| &table.metadata.key_range);
        let chosen = ranges.filter(|range| **range.max() < *SEAL).find(|range| {
            let usage = self.sum(tables.iter().filter(|table| is_within(table, range)));
            is_worthwhile(usage.live + usage.tombstones, usage.dead)
        });
        let chosen = chosen.cloned();
        drop(tables);
        let Some(range) = chosen else { return Ok(!may_compact && compactor.step()?) };
        compactor.if_room(|_| rewrite(tree, &compactor, &range))
    }

    fn sum<'a>(&self, tables: impl Iterator<Item = &'a Table>) -> TableUsage {
        let usages = tables.filter_map(|table| self.usage.get(&table.id()));
        usages.fold(TableUsage::default(), |sum, usage| TableUsage {
            live: sum.live + usage.live,
            dead: sum.dead + usage.dead,
            tombstones: sum.tombstones + usage.tombstones,
        })
    }
}

fn is_within(table: &Table, range: &KeyRange) -> bool {
    range.contains_range(&table.metadata.key_range)
}

fn is_live(tree: &Tree, item: &InternalValue) -> io::Result<bool> {
    let latest = tree.lsm.get_internal_entry(&item.key.user_key, SeqNo::MAX).map_err(to_io)?;
    Ok(latest.is_some_and(|latest| latest.key.seqno == item.key.seqno))
}

fn survey(tree: &Tree, table: &Table) -> io::Result<TableUsage> {
    let (mut usage, mut unsampled) = (TableUsage::default(), 0);
    for item in table.scan().map_err(to_io)? {
        let item = item.map_err(to_io)?;
        let bytes = (item.key.user_key.len() + item.value.len()) as u64;
        *(if item.is_tombstone() { &mut usage.tombstones } else { &mut unsampled }) += bytes;
        if unsampled >= SAMPLE_BYTES {
            let share = if is_live(tree, &item)? { &mut usage.live } else { &mut usage.dead };
            *share += std::mem::take(&mut unsampled);
        }
    }
    usage.live += unsampled;
    Ok(usage)
}

/// Replaces the tables within `range` by one that has only what they still decide.
fn rewrite(tree: &Tree, compactor: &Compactor, range: &KeyRange) -> io::Result<()> {
    let writer = tree.writer();
    let (dropped, staying): (Vec<_>, Vec<_>) =
        tree.tables().into_iter().partition(|table| is_within(table, range));
    let hides_a_value = |key: &Slice| {
        for table in &staying {
            if find_in(table, key)?.is_some_and(|item| !item.is_tombstone()) {
                return Ok(tree.get(key)?.is_none());
            }
        }
        io::Result::Ok(false)
    };
    // With the seal, the new table reaches beyond the range.
    let mut kept = BTreeMap::from([(Slice::from(SEAL), tree.get(SEAL)?)]);
    for table in &dropped {
        for item in table.scan().map_err(to_io)? {
            let item = item.map_err(to_io)?;
            if item.is_tombstone() && hides_a_value(&item.key.user_key)? {
                kept.insert(item.key.user_key, None);
            } else if !item.is_tombstone() && is_live(tree, &item)? {
                kept.insert(item.key.user_key, Some(item.value));
            }
        }
    }
    writer.add(kept.into_iter())?;
    // Had the estimate been so wrong that several tables were made, some would lie within it.
    if tree.tables().iter().filter(|table| is_within(table, range)).count() == dropped.len() {
        compactor.drop_within(range)?;
    }
    Ok(())
}
