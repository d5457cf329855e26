//! Messages about one bucket: which writes a member accepts, and how it catches up.

use bytes::Bytes;

use super::{Parts, Shard};
use crate::BlobId;
use crate::ids::{BucketId, BucketVersion};
use crate::protocol::outbox::Peer;
use crate::protocol::repair::{Pulled, Urgency, source};
use crate::protocol::replica::Lane;
use crate::protocol::room::has_room_for;
use crate::protocol::view::View;
use crate::wire::{BucketMessage, Patch, Write};

impl Shard {
    pub fn handle_bucket_message(
        &mut self,
        view: &View,
        parts: &mut Parts,
        from: Peer,
        bucket: BucketId,
        message: BucketMessage,
    ) {
        let Parts { replica, outbox, office, .. } = parts;
        match message {
            BucketMessage::ReplicaWrite { write, payloads } if write.bucket == bucket => {
                self.handle_write(view, parts, from, &write, &payloads);
            }
            BucketMessage::PatchedWrite(patched) if patched.outline.bucket == bucket => {
                let (base, version) = (patched.outline.base, patched.outline.version);
                let is_at_base = base == replica.version(bucket);
                let apply = |key: &_, patch: &Patch| patch.apply(&replica.get(bucket, key)?.value);
                if let Some(write) = is_at_base.then(|| patched.complete(apply)).flatten() {
                    self.handle_write(view, parts, from, &write, &[]);
                } else if self.lacks(view, parts, &from, bucket, version) {
                    parts.puller(view).catch_up(bucket, from, version, Urgency::Awaited);
                }
            }
            BucketMessage::Expect { version, urgent } => {
                if self.lacks(view, parts, &from, bucket, version) {
                    let urgency = if urgent { Urgency::Awaited } else { Urgency::Background };
                    parts.puller(view).catch_up(bucket, from, version, urgency);
                }
            }
            BucketMessage::Fetch { id, have, copy } => {
                let fetched = source::fetch(replica, bucket, have, copy);
                let answer = BucketMessage::Fetched { id, fetched };
                source::answer(view, replica, outbox, &from, bucket, answer);
            }
            BucketMessage::ChaseFetch { id } => {
                let answer = BucketMessage::FetchChased { id };
                source::answer(view, replica, outbox, &from, bucket, answer);
            }
            BucketMessage::FetchChased { id } => parts.puller(view).handle_fetch_chased(bucket, id),
            BucketMessage::Fetched { id, fetched } => {
                parts.puller(view).handle_fetched(bucket, id, fetched)
            }
            BucketMessage::AckWrite { version } => {
                if let Some(leader) = self.leader_mut() {
                    leader.handle_ack(
                        view,
                        replica,
                        outbox,
                        office,
                        from.id,
                        (bucket.slot, version),
                    );
                }
            }
            message => {
                if let Some(leader) = self.leader_mut() {
                    leader.handle_settlement(office, from, bucket.slot, message);
                }
            }
        }
    }

    fn handle_write(
        &mut self,
        view: &View,
        parts: &mut Parts,
        from: Peer,
        write: &Write,
        payloads: &[(BlobId, Bytes)],
    ) {
        let (bucket, version) = (write.bucket, write.version);
        if !self.lacks(view, parts, &from, bucket, version)
            || parts.replica.is_backlogged(Lane::of(bucket.slot))
            || (!payloads.is_empty() && view.disk().is_out_of_room())
        {
            return;
        }
        let Parts { replica, outbox, repair, .. } = parts;
        if write.base == replica.version(bucket) && has_room_for(view, replica, write) {
            repair.abort(view, replica, bucket);
            replica.apply(write, payloads);
            outbox.acknowledge(view, replica, &from, bucket, version);
        } else {
            let urgency =
                if bucket.slot.holds_blobs() { Urgency::Background } else { Urgency::Awaited };
            parts.puller(view).catch_up(bucket, from, version, urgency);
        }
    }

    /// Whether the replica should take `version` from this leader. It acknowledges one that it has.
    fn lacks(
        &mut self,
        view: &View,
        parts: &mut Parts,
        from: &Peer,
        bucket: BucketId,
        version: BucketVersion,
    ) -> bool {
        if !self.heed(view, parts, from, version.ballot) || !view.is_involved_in(self.id) {
            return false;
        }
        let held = parts.replica.version(bucket);
        if version <= held {
            // A delayed write may arrive after its successors.
            parts.outbox.acknowledge(view, &parts.replica, from, bucket, held);
        }
        version > held
    }

    pub fn handle_pulled(&mut self, view: &View, parts: &mut Parts, pulled: &Pulled) {
        let held = parts.replica.version(pulled.bucket);
        if let Some(leader) = self.leader_mut() {
            leader.handle_pulled(&mut parts.office.agenda, pulled);
        } else if held.ballot == self.vote.promised {
            parts.outbox.acknowledge(view, &parts.replica, &pulled.source, pulled.bucket, held);
        }
    }
}
