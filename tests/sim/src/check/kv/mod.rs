//! The key-value store as a sorted map, with transactions and scans.

mod calls;
#[cfg(test)]
mod tests;
mod workload;

use std::collections::BTreeMap;
use std::fmt::{self, Display};

pub use calls::Reading;
pub use workload::{Session, Workload};

use super::{Model, listed};

/// A key. Those of one bucket and one `index / SHELF_KEYS` share a prefix: they are a shelf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot {
    pub bucket: u16,
    pub index: u8,
}

const SHELF_KEYS: u8 = 2;

impl Slot {
    fn shelf(self) -> (u16, u8) {
        (self.bucket, self.index / SHELF_KEYS)
    }
}

/// A record as a caller saw it. Every value is a number, so every key can be a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seen {
    pub slot: Slot,
    pub value: i64,
    pub version: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Condition {
    Version(Slot, u64),
    Value(Slot, i64),
    Absent(Slot),
    Present(Slot),
    ShelfEmpty(Slot),
}

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Put(Slot, i64),
    Delete(Slot),
    Add(Slot, i64),
}

#[derive(Clone, Debug)]
pub enum Op {
    /// An atomic read of keys in one bucket.
    Get(Vec<Slot>),
    /// A read of one key that prefetches its shelf.
    Lookup(Slot),
    /// A scan of this key's shelf.
    Scan(Slot),
    /// A read of all keys in all buckets, under this name.
    Snapshot(String),
    Commit {
        conditions: Vec<Condition>,
        changes: Vec<Change>,
        primary: Option<u16>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The records that exist, of those asked for.
    Found(Vec<Seen>),
    /// The records that were written.
    Committed(Vec<Seen>),
    Refused(usize),
}

/// The model.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SortedMap {
    cells: BTreeMap<Slot, Cell>,
}

/// A deleted key keeps its cell, so that its version can be seen to grow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Cell {
    value: Option<i64>,
    /// The newest version that anyone has been told.
    version: u64,
    /// Written since then by a call whose outcome is unknown.
    untold: bool,
}

impl SortedMap {
    fn value(&self, slot: Slot) -> Option<i64> {
        self.cells.get(&slot)?.value
    }

    fn present(&self) -> impl Iterator<Item = Slot> {
        self.cells.iter().filter(|(_, cell)| cell.value.is_some()).map(|(&slot, _)| slot)
    }

    fn holds(&self, condition: Condition) -> bool {
        match condition {
            Condition::Version(slot, version) => self.cells.get(&slot).is_some_and(|cell| {
                cell.value.is_some() && !cell.untold && cell.version == version
            }),
            Condition::Value(slot, value) => self.value(slot) == Some(value),
            Condition::Absent(slot) => self.value(slot).is_none(),
            Condition::Present(slot) => self.value(slot).is_some(),
            Condition::ShelfEmpty(slot) => self.present().all(|key| key.shelf() != slot.shelf()),
        }
    }

    fn apply(&mut self, change: Change) {
        let (slot, value) = match change {
            Change::Put(slot, value) => (slot, Some(value)),
            Change::Delete(slot) => (slot, None),
            Change::Add(slot, amount) => (slot, Some(self.value(slot).unwrap_or(0) + amount)),
        };
        let cell = self.cells.entry(slot).or_default();
        (cell.value, cell.untold) = (value, value.is_some());
    }

    /// Checks records against the state, and learns the versions that were untold.
    fn observe(mut self, records: &[Seen]) -> Option<SortedMap> {
        for seen in records {
            let cell = self.cells.get_mut(&seen.slot)?;
            let version_fits = match cell.untold {
                true => seen.version > cell.version,
                false => seen.version == cell.version,
            };
            if cell.value != Some(seen.value) || !version_fits {
                return None;
            }
            (cell.version, cell.untold) = (seen.version, false);
        }
        Some(self)
    }

    fn read(&self, asked: impl Fn(Slot) -> bool, outcome: Option<&Outcome>) -> Option<SortedMap> {
        let Some(Outcome::Found(records)) = outcome else { return None };
        let complete =
            self.present().filter(|&slot| asked(slot)).eq(records.iter().map(|r| r.slot));
        complete.then(|| self.clone().observe(records))?
    }
}

impl Model for SortedMap {
    type Op = Op;
    type Outcome = Outcome;

    fn only_reads(outcome: &Outcome) -> bool {
        !matches!(outcome, Outcome::Committed(_))
    }

    fn step(&self, op: &Op, outcome: Option<&Outcome>) -> Option<SortedMap> {
        match op {
            Op::Get(slots) => self.read(|slot| slots.contains(&slot), outcome),
            Op::Lookup(asked) => self.read(|slot| slot == *asked, outcome),
            Op::Scan(asked) => self.read(|slot| slot.shelf() == asked.shelf(), outcome),
            Op::Snapshot(_) => self.read(|_| true, outcome),
            Op::Commit { conditions, changes, .. } => {
                let written = match outcome {
                    Some(Outcome::Refused(index)) => {
                        return (!self.holds(*conditions.get(*index)?)).then(|| self.clone());
                    }
                    Some(Outcome::Found(_)) => return None,
                    Some(Outcome::Committed(written)) => written.as_slice(),
                    None => &[],
                };
                if !conditions.iter().all(|&condition| self.holds(condition)) {
                    return None;
                }
                let mut next = self.clone();
                changes.iter().for_each(|&change| next.apply(change));
                next.observe(written)
            }
        }
    }
}

impl Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b{}.k{}", self.bucket, self.index)
    }
}

impl Display for Seen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}@{}", self.slot, self.value, self.version)
    }
}

impl Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Condition::Version(slot, version) => write!(f, "{slot}@{version}"),
            Condition::Value(slot, value) => write!(f, "{slot}=={value}"),
            Condition::Absent(slot) => write!(f, "no {slot}"),
            Condition::Present(slot) => write!(f, "some {slot}"),
            Condition::ShelfEmpty(slot) => write!(f, "empty shelf of {slot}"),
        }
    }
}

impl Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Change::Put(slot, value) => write!(f, "put {slot}={value}"),
            Change::Delete(slot) => write!(f, "delete {slot}"),
            Change::Add(slot, amount) => write!(f, "add {amount} to {slot}"),
        }
    }
}

impl Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Op::Get(slots) => write!(f, "get {}", listed(slots)),
            Op::Lookup(slot) => write!(f, "look up {slot}"),
            Op::Scan(slot) => write!(f, "scan the shelf of {slot}"),
            Op::Snapshot(name) => write!(f, "snapshot {name}"),
            Op::Commit { conditions, changes, primary } => {
                write!(f, "{}", listed(changes))?;
                if !conditions.is_empty() {
                    write!(f, " if {}", listed(conditions))?;
                }
                primary.map_or(Ok(()), |bucket| write!(f, ", decided in b{bucket}"))
            }
        }
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Outcome::Found(records) => write!(f, "[{}]", listed(records)),
            Outcome::Committed(records) => write!(f, "committed [{}]", listed(records)),
            Outcome::Refused(index) => write!(f, "refused by condition {index}"),
        }
    }
}
