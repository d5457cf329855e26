//! What all takers of a run know of its snapshots, and which answers that allows.

use std::collections::BTreeMap;

use bizur::{Catalogue, SnapshotId};

use crate::check::{Model, Moment};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// Its taker has had no answer, and may never.
    Taking,
    Taken,
    /// Somebody has begun to delete it.
    Deleting,
    /// Deleted, or refused to its taker.
    Gone,
}

pub(super) struct Known<M: Model> {
    pub(super) taker: u32,
    pub(super) stage: Stage,
    pub(super) began: Moment,
    /// From when it was first known to exist.
    pub(super) found: Option<(SnapshotId, Moment)>,
    pub(super) deletes: usize,
    /// What its first reader saw.
    pub(super) contents: Option<M::Outcome>,
}

/// No name is used twice.
#[derive(Default)]
pub(super) struct Ledger<M: Model>(BTreeMap<String, Known<M>>);

pub(super) type Stages = BTreeMap<String, Stage>;

impl<M: Model> Ledger<M> {
    /// Returns its name.
    pub(super) fn begin(&mut self, taker: u32, began: Moment) -> String {
        let name = format!("s{}", self.0.len());
        let known =
            Known { taker, stage: Stage::Taking, began, found: None, deletes: 0, contents: None };
        self.0.insert(name.clone(), known);
        name
    }

    pub(super) fn get(&mut self, name: &str) -> &mut Known<M> {
        self.0.get_mut(name).unwrap_or_else(|| panic!("nobody took a snapshot {name}"))
    }

    pub(super) fn advance(&mut self, name: &str, stage: Stage) {
        let known = self.get(name);
        known.stage = known.stage.max(stage);
    }

    pub(super) fn note_found(&mut self, name: &str, id: SnapshotId, now: Moment) {
        let first = self.get(name).found.get_or_insert((id, now)).0;
        assert_eq!(first, id, "snapshot {name} has two ids");
        self.advance(name, Stage::Taken);
    }

    pub(super) fn begin_delete(&mut self, name: &str) {
        self.get(name).deletes += 1;
        self.advance(name, Stage::Deleting);
    }

    /// Those that have existed and may still.
    pub(super) fn living(&self) -> Vec<String> {
        let lives = |known: &Known<M>| matches!(known.stage, Stage::Taken | Stage::Deleting);
        self.0.iter().filter(|(_, known)| lives(known)).map(|(name, _)| name.clone()).collect()
    }

    pub(super) fn stages(&self) -> Stages {
        self.0.iter().map(|(name, known)| (name.clone(), known.stage)).collect()
    }

    /// Checks a catalogue whose read began at the stages `before`, and learns from it.
    pub(super) fn note_catalogue(&mut self, before: &Stages, catalogue: &Catalogue, now: Moment) {
        let listed = catalogue.snapshots();
        assert!(listed.is_sorted_by(|older, newer| older.id < newer.id), "{catalogue:?}");
        for snapshot in listed {
            let name = &snapshot.name;
            let is_refused =
                matches!(self.get(name), Known { stage: Stage::Gone, found: None, .. });
            assert!(!is_refused, "snapshot {name} was refused, but is listed");
            assert_ne!(before.get(name), Some(&Stage::Gone), "snapshot {name} is listed again");
            self.note_found(name, snapshot.id, now);
        }
        for (name, &stage) in before {
            if stage >= Stage::Taken && catalogue.named(name).is_none() {
                self.note_absence(name);
            }
        }
    }

    /// Of one that has existed.
    pub(super) fn note_absence(&mut self, name: &str) {
        assert!(self.get(name).stage >= Stage::Deleting, "snapshot {name} is lost");
        self.advance(name, Stage::Gone);
    }
}
