//! The scrub: finds what has rotted unread, and repairs it while good copies exist.
//!
//! In a pass the node's driver reads every blob that the node lists, and the node compares each of
//! its buckets with the other members'. Each node looks after its own copies.

mod blobs;
mod comparison;
mod findings;

use std::time::Duration;

use bytes::Bytes;

use self::blobs::BlobCheck;
use self::comparison::Comparison;
use self::findings::Findings;
use super::outbox::Outbox;
use super::repair::Repair;
use super::replica::Replica;
use super::view::View;
use crate::BlobId;
use crate::wire::{Answer, Route, ScrubReport};

#[derive(Default)]
pub struct Scrub {
    pass: Option<(BlobCheck, Comparison)>,
    findings: Findings,
    finished_at: Option<Duration>,
    keeps_damaged_files: bool,
}

impl Scrub {
    pub fn begin(&mut self, view: &View) {
        // From a random shard on, so that a node that restarts often still gets to them all.
        let mut shards = Vec::from_iter(0..view.map().shards());
        let first = view.random().usize(0..=shards.len());
        shards.rotate_left(first);
        self.findings.begin_pass();
        self.pass = Some((BlobCheck::new(shards.clone()), Comparison::new(shards)));
    }

    pub fn is_running(&self) -> bool {
        self.pass.is_some()
    }

    pub fn tick(
        &mut self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        repair: &mut Repair,
    ) {
        let Some((blobs, comparison)) = &mut self.pass else { return };
        blobs.ask(view, replica, outbox, &mut self.findings);
        comparison.tick();
        comparison.advance(view, replica, outbox, repair, &mut self.findings);
        if blobs.is_done() && comparison.is_done() {
            self.findings.end_pass();
            (self.pass, self.finished_at) = (None, Some(view.now()));
        }
    }

    /// Takes the blobs of the last batch that had no intact contents, and gives the next batch.
    pub fn next_blobs(&mut self, replica: &Replica, damaged: Vec<BlobId>) -> Vec<BlobId> {
        self.pass.as_mut().map_or_else(Vec::new, |(blobs, _)| blobs.next(replica, damaged))
    }

    /// `contents` have been checked.
    pub fn handle_payload(
        &mut self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        from: &Route,
        id: &BlobId,
        contents: Option<&Bytes>,
    ) {
        if let Some((blobs, _)) = &mut self.pass
            && blobs.handle_answer(view, replica, &mut self.findings, from, id, contents)
        {
            blobs.ask(view, replica, outbox, &mut self.findings);
        }
    }

    pub fn handle_payload_chased(&mut self, from: &Route, id: &BlobId) {
        self.pass.iter_mut().for_each(|(blobs, _)| blobs.handle_chased(from, id));
    }

    /// Returns whether it was awaited. [`Scrub::compare`] then goes on from it.
    pub fn handle_answer(&mut self, from: &Route, seq: u64, answer: Answer) -> bool {
        self.pass.as_mut().is_some_and(|(_, it)| it.handle_answer(from, seq, answer))
    }

    pub fn compare(
        &mut self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        repair: &mut Repair,
    ) {
        if let Some((_, comparison)) = &mut self.pass {
            comparison.advance(view, replica, outbox, repair, &mut self.findings);
        }
    }

    /// Only for reports: the driver has files set aside until a pass finds nothing missing.
    pub fn note_damaged_files(&mut self, are_kept: bool) {
        self.keeps_damaged_files = are_kept;
    }

    /// A client has brought a good copy.
    pub fn note_healed(&mut self, id: &BlobId) {
        self.findings.note_blob_repaired(id);
    }

    pub fn report(&self, view: &View, replica: &Replica) -> ScrubReport {
        ScrubReport {
            age: self.finished_at.map(|at| view.now().saturating_sub(at)),
            repaired: self.findings.repaired(),
            lost_blobs: self
                .findings
                .lost_blobs()
                .filter(|id| replica.lists_blob(view.map(), id))
                .count() as u64,
            differing_buckets: self.findings.differing_buckets() as u64,
            keeps_damaged_files: self.keeps_damaged_files,
        }
    }
}
