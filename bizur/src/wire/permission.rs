//! What a guest may send. No match of a [`Permit`] has a wildcard, so a new message cannot slip through.

use super::{
    Commit, LeaseMessage, Leg, Message, Operation, Phase, Question, Read, Request, Target,
};
use crate::ids::{BucketId, ClientId, Slot, TransactionId};
use crate::key::prefix_end;
use crate::limits::TRANSACTION_BUCKETS;
use crate::reserved::{catalogue_key, history_in, tallies_of};
use crate::{Access, BlobId, Grant};

/// Microseconds until the year 4253. No guest's clock counts for more.
pub const FAR_FUTURE: u64 = 1 << 56;
/// Clients skip ahead to the highest number that any has used, and would have none left after a
/// guest's `u64::MAX`. Beyond [`FAR_FUTURE`], a guest's lead over the others is at most this.
const LONGEST_LEAD: u64 = 1 << 20;
/// An intent keeps other volumes from leasing its bucket.
const MOST_PATIENCE_MS: u32 = 20_000;

/// A guest, and what a node knows that bears on its messages.
pub struct Permit<'a> {
    pub grant: &'a Grant,
    pub shards: u16,
    pub newest_seq: u64,
}

impl Permit<'_> {
    /// Whether the message can neither show nor change anything outside the guest's volume.
    pub fn covers(&self, message: &Message) -> bool {
        match message {
            Message::Request(request) => self.covers_request(request),
            Message::Ping { client } => client.is_none_or(|client| self.grant.owns(client)),
            Message::GetMap => true,
            Message::Lease { client, message } => {
                self.grant.owns(*client)
                    && match message {
                        LeaseMessage::Renew { .. }
                        | LeaseMessage::Released(_)
                        | LeaseMessage::Goodbye => true,
                        LeaseMessage::Renewed { .. } | LeaseMessage::Recall(_) => false,
                    }
            }
            Message::Cleared { id, .. } => self.owns_transaction(id),
            Message::Finished { client, .. } => self.grant.owns(*client),
            Message::GetPayload(id) | Message::ChasePayload(id) => self.owns_blob(id),
            Message::GetExcerpt(excerpt) => self.owns_blob(&excerpt.id),
            Message::Question { question, .. } => match question {
                Question::Lists(id) => self.owns_blob(id),
                // The checksum guards against damage, not against a forger.
                Question::Heal { id, .. } => self.may_write() && self.owns_blob(id),
                Question::Status
                | Question::Health
                | Question::Digests { .. }
                | Question::Recopy { .. } => false,
            },
            // The next node takes it from this one, and so on trust.
            Message::Relayed(relayed) => {
                relayed.leg == Leg::ToRelay
                    && self.grant.owns(relayed.client)
                    && relayed.unwrap().is_some_and(|inner| {
                        speaker(&inner).is_none_or(|it| it == relayed.client) && self.covers(&inner)
                    })
            }
            Message::Peer { .. }
            | Message::Reply(_)
            | Message::Pong(_)
            | Message::Map(_)
            | Message::Payload { .. }
            | Message::Answer { .. }
            | Message::Postscript { .. }
            | Message::PayloadChased(_)
            | Message::Excerpt { .. }
            | Message::Barred { .. } => false,
        }
    }

    /// The same with no bound on sequence numbers and stamps.
    pub fn unnumbered(&self) -> Self {
        Self { newest_seq: u64::MAX - LONGEST_LEAD, ..*self }
    }

    fn covers_request(&self, request: &Request) -> bool {
        let space = self.grant.volume.keyspace;
        let (own, records) = ([space], !request.bucket.slot.holds_blobs());
        let is_allowed = match &*request.operation {
            Operation::Read { read, .. } | Operation::ReadInSession { read, .. } => {
                let of_snapshots = || [catalogue_key(space), history_in(space), tallies_of(space)];
                self.reads_within(read, &own)
                    || (records && of_snapshots().iter().any(|it| self.reads_within(read, it)))
            }
            Operation::Walk { prefix, .. } => {
                self.owns_key(prefix) || (records && prefix.starts_with(&tallies_of(space)))
            }
            Operation::ReadAt { read, at } => at.space == space && self.reads_within(read, &own),
            Operation::WalkAt { prefix, at, .. } => at.space == space && self.owns_key(prefix),
            Operation::Commit(commit) => self.covers_commit(commit),
            Operation::Resolve { id, .. } => self.owns_transaction(id),
            Operation::Remind => true,
            Operation::ChangePlan(_) | Operation::Cuts(_) => false,
        };
        is_allowed
            && self.grant.owns(request.client)
            && self.is_plausible(request.seq)
            && self.exists(request.bucket)
    }

    fn covers_commit(&self, Commit { conditions, edits, phase, .. }: &Commit) -> bool {
        let holds_records = |it: &BucketId| !it.slot.holds_blobs() && self.exists(*it);
        let is_own_phase = match phase {
            Phase::Alone => true,
            Phase::Prepare { id, primary, patience_ms }
            | Phase::PrepareInTurn { id, primary, patience_ms } => {
                self.owns_transaction(id)
                    && holds_records(primary)
                    && *patience_ms <= MOST_PATIENCE_MS
            }
            Phase::Decide { id, participants } => {
                self.owns_transaction(id)
                    && participants.len() < TRANSACTION_BUCKETS
                    && participants.iter().all(holds_records)
            }
        };
        self.may_write()
            && is_own_phase
            && conditions.iter().all(|(key, _)| self.owns_key(key))
            && edits.iter().all(|(key, _)| self.owns_key(key))
    }

    fn reads_within(&self, Read { target, link }: &Read, prefix: &[u8]) -> bool {
        link.prefixes.iter().all(|prefix| self.owns_key(prefix))
            && match target {
                Target::Keys(keys) => keys.iter().all(|key| key.starts_with(prefix)),
                Target::Range { from, to, .. } => {
                    from.starts_with(prefix) && *to <= prefix_end(prefix)
                }
            }
    }

    fn may_write(&self) -> bool {
        self.grant.access == Access::ReadWrite
    }

    fn owns_key(&self, key: &[u8]) -> bool {
        key.first() == Some(&self.grant.volume.keyspace)
    }

    fn owns_blob(&self, id: &BlobId) -> bool {
        self.owns_key(id.name())
    }

    fn owns_transaction(&self, id: &TransactionId) -> bool {
        self.may_write() && self.grant.owns(id.client) && self.is_plausible(id.stamp)
    }

    fn is_plausible(&self, number: u64) -> bool {
        number <= self.newest_seq.max(FAR_FUTURE) + LONGEST_LEAD
    }

    fn exists(&self, bucket: BucketId) -> bool {
        bucket.shard < self.shards
            && match bucket.slot {
                Slot::Records(_) => bucket.public(self.shards).is_some(),
                Slot::Blobs(index) => index < Slot::BLOB_SLOTS,
                Slot::Control => false,
            }
    }
}

/// The client that a node would remember on account of this message.
pub fn speaker(message: &Message) -> Option<ClientId> {
    match *message {
        Message::Request(Request { client, .. }) | Message::Lease { client, .. } => Some(client),
        Message::Ping { client } => client,
        Message::Relayed(ref relayed) => Some(relayed.client),
        _ => None,
    }
}
