//! Reads at the leader. None of them goes around an intent.

use std::cell::Cell;

use bytes::Bytes;

use super::Leader;
use super::draft::{Draft, Verdict};
use super::office::{LeaderCounts, Office};
use super::past::{Effort, PastBucket};
use crate::ids::{BucketId, Slot, TransactionId};
use crate::key::prefix_end;
use crate::protocol::header::Intent;
use crate::protocol::replica::Replica;
use crate::protocol::view::View;
use crate::reserved::{HISTORY, history_key};
use crate::wire::{Cursor, Outcome, PAGE_BYTES, PAGE_ROWS, Read, Request, Route, Rows, Source};
use crate::{Link, Record};

struct GuardedBucket<'a> {
    replica: &'a Replica,
    bucket: BucketId,
    intents: &'a [Intent],
    met: Cell<Option<TransactionId>>,
}

impl GuardedBucket<'_> {
    fn is_clear_of_intents(&self, matches: impl Fn(&[u8]) -> bool) -> bool {
        let intent = self.intents.iter().find(|intent| intent.changes(&matches));
        intent.inspect(|intent| self.met.set(Some(intent.id))).is_none()
    }
}

impl Source for GuardedBucket<'_> {
    fn get(&self, key: &[u8]) -> Option<Option<Record>> {
        self.is_clear_of_intents(|changed| changed == key)
            .then(|| self.replica.get(self.bucket, key))
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut dyn FnMut(Bytes, Record) -> bool) {
        self.replica.scan_shown(self.bucket, from, to, visit);
    }

    fn is_certain(&self, from: &[u8], to: &[u8]) -> bool {
        let is_within = |key: &[u8]| from <= key && key < to;
        // An intent that commits also adds to its keys' history.
        self.is_clear_of_intents(|changed| match from.starts_with(HISTORY) {
            true => is_within(&history_key(changed, u64::MAX)),
            false => is_within(changed),
        })
    }
}

impl Leader {
    fn rows(
        &mut self,
        replica: &Replica,
        slot: Slot,
        intents: &[Intent],
        read: &Read,
    ) -> Option<Rows> {
        let source =
            GuardedBucket { replica, bucket: self.bucket(slot), intents, met: Cell::new(None) };
        let rows = read.answer(&source);
        if let Some(id) = source.met.get() {
            self.janitor.note_awaited(slot, id);
        }
        rows
    }

    /// `tenant` is the request, if it asks for a lease.
    pub(super) fn read(
        &mut self,
        view: &View,
        office: &mut Office,
        draft: &Draft,
        read: &Read,
        tenant: Option<(&Route, &Request)>,
    ) -> Verdict<Outcome> {
        let (slot, intents) = (draft.bucket.slot, &draft.header.intents);
        let Some(rows) = self.rows(draft.replica(), slot, intents, read) else {
            return Verdict::Park;
        };
        office.counts.reads += 1;
        let is_leasable_to =
            |client| !slot.holds_blobs() && intents.iter().all(|intent| intent.id.client == client);
        let tenant = tenant.filter(|(_, request)| is_leasable_to(request.client));
        let lease =
            tenant.and_then(|(route, request)| self.grant(view, office, slot, route, request));
        Verdict::Answer(Outcome::Read { rows, as_of: draft.header.latest, lease })
    }

    /// The paper's batched `IterateKeys`: one confirmation covers many buckets.
    pub(super) fn walk(
        &mut self,
        counts: &mut LeaderCounts,
        draft: &Draft,
        prefix: &Bytes,
        from: &Bytes,
        cut: Option<u64>,
    ) -> Verdict<Outcome> {
        let replica = draft.replica();
        let mut cursor = Cursor { slot: draft.bucket.slot, key: from.max(prefix).clone() };
        let mut intents = &draft.header.intents[..];
        let (mut rows, mut bytes, mut effort) = (Vec::new(), 0, Effort::default());
        let next = loop {
            let read = Read::range(
                cursor.key,
                prefix_end(prefix),
                PAGE_ROWS - rows.len(),
                Link::default(),
            );
            let past = cut.map(|cut| PastBucket::new(replica, self.bucket(cursor.slot), cut));
            let found = past.map(|past| past.answer(&read, &mut effort));
            let Some(found) = found.or_else(|| self.rows(replica, cursor.slot, intents, &read))
            else {
                return Verdict::Park;
            };
            bytes += found.rows.iter().map(|row| row.size_hint()).sum::<usize>();
            rows.extend(found.rows.into_iter().map(|row| (cursor.slot, row)));
            if let Some(key) = found.next {
                break Some(Cursor { slot: cursor.slot, key });
            }
            let Some(slot) = self.written_slot_after(replica, cursor.slot) else { break None };
            (cursor, intents) = (Cursor { slot, key: prefix.clone() }, &[]);
            let at_rest = !self.queues.is_busy(slot)
                && !self.needs_write_back(replica, slot)
                && !self.janitor.has_intents(slot);
            if !at_rest || rows.len() >= PAGE_ROWS || bytes >= PAGE_BYTES || effort.is_spent() {
                break Some(cursor);
            }
        };
        counts.reads += 1;
        Verdict::Answer(Outcome::Walked { rows, next })
    }

    fn written_slot_after(&self, replica: &Replica, after: Slot) -> Option<Slot> {
        let held = replica
            .versions_from(self.shard, after)
            .map(|(slot, _)| slot)
            .find(|&slot| slot > after);
        let elsewhere = self.unrecovered.range(after..).copied().find(|&slot| slot > after);
        held.into_iter().chain(elsewhere).min().filter(|slot| slot.same_kind(after))
    }
}
