//! Walks the blobs that a node lists, and fetches anew those that its driver finds damaged.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::findings::Findings;
use crate::BlobId;
use crate::ids::{BucketId, ShardId, Slot};
use crate::protocol::outbox::Outbox;
use crate::protocol::repair::search::{Search, holders};
use crate::protocol::replica::Replica;
use crate::protocol::room;
use crate::protocol::view::View;
use crate::wire::{Cursor, Route};

const BATCH: usize = 32;
const IN_FLIGHT: usize = 2;
const FIRST_SLOT: Slot = Slot::Blobs(0);

pub struct BlobCheck {
    /// Those that are left, the present one last.
    shards: Vec<ShardId>,
    from: Cursor,
    is_batch_out: bool,
    wanted: BTreeMap<BlobId, Search>,
}

impl BlobCheck {
    pub fn new(shards: Vec<ShardId>) -> Self {
        let from = Cursor::start_of(FIRST_SLOT);
        Self { shards, from, is_batch_out: false, wanted: BTreeMap::new() }
    }

    pub fn is_done(&self) -> bool {
        self.shards.is_empty() && !self.is_batch_out && self.wanted.is_empty()
    }

    /// The batch is empty while many repairs are under way.
    pub fn next(&mut self, replica: &Replica, damaged: Vec<BlobId>) -> Vec<BlobId> {
        self.wanted.extend(damaged.into_iter().map(|id| (id, Search::default())));
        let mut batch = Vec::new();
        while batch.is_empty()
            && self.wanted.len() < BATCH
            && let Some(&shard) = self.shards.last()
        {
            let next = self.list(replica, shard, &mut batch);
            self.from = next.unwrap_or_else(|| {
                self.shards.pop();
                Cursor::start_of(FIRST_SLOT)
            });
        }
        self.is_batch_out = !batch.is_empty();
        batch
    }

    /// Returns where to go on, unless that was all of the shard.
    fn list(&self, replica: &Replica, shard: ShardId, batch: &mut Vec<BlobId>) -> Option<Cursor> {
        let slots = replica.versions_from(shard, self.from.slot).map(|(slot, _)| slot);
        slots.take_while(|slot| slot.holds_blobs()).find_map(|slot| {
            let from = if slot == self.from.slot { &self.from.key[..] } else { &[] };
            let mut next = None;
            replica.scan_rest(BucketId { shard, slot }, from, &mut |key, _| {
                if batch.len() < BATCH {
                    batch.extend(BlobId::from_bytes(key).filter(|id| !replica.is_writing(id)));
                } else {
                    next = Some(Cursor { slot, key });
                }
                next.is_none()
            });
            next
        })
    }

    pub fn ask(
        &mut self,
        view: &View,
        replica: &Replica,
        outbox: &mut Outbox,
        findings: &mut Findings,
    ) {
        let mut in_flight = 0;
        self.wanted.retain(|id, search| {
            if in_flight == IN_FLIGHT {
                return true;
            }
            if !replica.lists_blob(view.map(), id) {
                return false;
            }
            let holders = holders(view, BucketId::of_blob(id, view.map().shards()).shard, None);
            let is_hopeful =
                !view.disk().is_out_of_room() && search.advance(view, outbox, id, &holders);
            match is_hopeful {
                true => in_flight += 1,
                false => findings.note_lost(id.clone()),
            }
            is_hopeful
        });
    }

    pub fn handle_chased(&mut self, from: &Route, id: &BlobId) {
        self.wanted.get_mut(id).into_iter().for_each(|search| search.handle_chased(from));
    }

    /// Returns whether the next may be asked for.
    pub fn handle_answer(
        &mut self,
        view: &View,
        replica: &mut Replica,
        findings: &mut Findings,
        from: &Route,
        id: &BlobId,
        contents: Option<&Bytes>,
    ) -> bool {
        let Some(search) = self.wanted.get_mut(id) else { return false };
        match contents {
            None => search.handle_lack(from),
            // It is asked for again when the disk has caught up.
            Some(_) if !room::can_store_payloads(view, replica) => return false,
            Some(contents) if replica.lists_blob(view.map(), id) => {
                self.wanted.remove(id);
                replica.store_payload(id.clone(), contents.clone());
                findings.note_blob_repaired(id);
            }
            Some(_) => {}
        }
        true
    }
}
