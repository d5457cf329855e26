//! A guest sends a real node messages of every kind, and its neighbours stay unchanged and unread.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use super::lone_node::LoneNode;
use crate::codec::{decode, encode, encode_record};
use crate::ids::{BucketId, ClientId, ShardId, Slot, TransactionId};
use crate::map::PlanChange;
use crate::reserved::{HISTORY, RESERVED_END, ROSTER, catalogue_key, history_in, tallies_of};
use crate::wire::*;
use crate::{Access, BlobId, Grant, Link, Roster};

const OWN: u8 = 2;
const NEIGHBOURS: [u8; 4] = [0, 1, 3, u8::MAX];
/// In all that the neighbours have stored, now and in their snapshots.
const PRIVATE: &[u8] = b"private";
const BUCKETS: [BucketId; 2] =
    [BucketId::CATALOGUES, BucketId { shard: 1, slot: Slot::Records(0) }];
const MESSAGES_PER_VISIT: usize = 60;

fn key(space: u8) -> Bytes {
    Bytes::from(vec![space, b'k'])
}

fn cut_of(space: u8) -> AtCut {
    AtCut { space, id: (1 + u64::from(space)) << 40 }
}

fn put(key: Bytes, value: impl Into<Bytes>) -> Operation {
    Operation::Commit(Commit { edits: vec![(key, Edit::Put(value.into()))], ..Commit::default() })
}

impl LoneNode {
    /// As a holder of the secret.
    fn call(&mut self, bucket: BucketId, operation: Operation) -> Option<Outcome> {
        let request = self.address(bucket, operation)?;
        let seq = request.seq;
        self.deliver(Message::Request(request));
        self.sent.iter().rev().find_map(|message| match message {
            Message::Reply(reply) if reply.seq == seq => Some(reply.outcome.clone()),
            _ => None,
        })
    }

    fn store(&mut self, bucket: BucketId, key: Bytes, value: impl Into<Bytes>) {
        let outcome = self.call(bucket, put(key, value));
        assert!(matches!(outcome, Some(Outcome::Applied(_))), "{outcome:?}");
    }

    fn cut(&mut self, shard: ShardId, AtCut { space, id }: AtCut) {
        let mut ask =
            |asked| self.call(BucketId { shard, slot: Slot::Control }, Operation::Cuts(asked));
        let held = ask(CutRequest::Hold { space, attempt: id, for_ms: 1_000 });
        let Some(Outcome::Held { token, .. }) = held else { panic!("{held:?}") };
        let cut = ask(CutRequest::Cut { token, id, bars_version_1: false });
        assert!(matches!(cut, Some(Outcome::Done)), "{cut:?}");
    }

    fn with_neighbours(access: Access) -> (Self, Grant) {
        let (mut node, mut roster) = (Self::with_records(), Roster::default());
        roster.add_volume("own", OWN).unwrap();
        roster.add_credential("guest", "own", access).unwrap();
        node.store(BucketId::CATALOGUES, ROSTER.into(), encode_record(&roster));
        for bucket in BUCKETS {
            // A link from this value leads to a neighbour's key.
            node.store(bucket, key(OWN), "k");
            for space in NEIGHBOURS {
                node.store(bucket, key(space), PRIVATE);
                node.cut(bucket.shard, cut_of(space));
                node.store(bucket, key(space), [PRIVATE, b" still"].concat());
            }
        }
        let cluster = node.address(BUCKETS[0], Operation::Remind).unwrap().cluster;
        let grant = roster.grant_of(cluster, "guest").unwrap();
        node.deliver_under(&grant, Message::GetMap);
        node.pass_time();
        (node, grant)
    }

    /// All that the guest must not change.
    fn protected(&mut self, grant: &Grant) -> String {
        let own = (grant.access == Access::ReadOnly).then_some(OWN);
        let mut operations = Vec::new();
        for space in NEIGHBOURS.into_iter().chain(own) {
            let read =
                Read::range(vec![space].into(), vec![space, b'z'].into(), 99, Link::default());
            operations.push(Operation::Read { read: read.clone(), lease: false });
            operations.push(Operation::ReadAt { read, at: cut_of(space) });
        }
        let reserved = Read::range(ROSTER.into(), RESERVED_END.into(), 99, Link::default());
        operations.push(Operation::Read { read: reserved, lease: false });
        let mut found = String::new();
        for bucket in BUCKETS {
            for operation in &operations {
                found += &match self.call(bucket, operation.clone()) {
                    Some(Outcome::Read { rows, .. }) => format!("{rows:?}\n"),
                    other => format!("{other:?}\n"),
                };
            }
        }
        self.deliver(Message::GetMap);
        found + &format!("{:?}", self.sent.last())
    }
}

/// Draws messages that are a guest's own in most of their fields.
struct Guest {
    rng: Rng,
    client: ClientId,
}

impl Guest {
    fn usually<T>(&mut self, own: T, others: impl IntoIterator<Item = T>) -> T {
        let other = self.rng.choice(Vec::from_iter(others)).filter(|_| self.rng.u8(..4) == 0);
        other.unwrap_or(own)
    }

    fn space(&mut self) -> u8 {
        self.usually(OWN, NEIGHBOURS)
    }

    fn key(&mut self) -> Bytes {
        let space = self.space();
        let reserved = [ROSTER.into(), HISTORY.into(), RESERVED_END.into(), Bytes::new()];
        let of_space = [catalogue_key(space), history_in(space), tallies_of(space)];
        let edges = [vec![space], vec![space.wrapping_add(1)], vec![space, b'z']].map(Bytes::from);
        self.usually(key(space), reserved.into_iter().chain(of_space).chain(edges))
    }

    fn read(&mut self) -> Read {
        let target = match self.rng.bool() {
            true => Target::Keys(vec![self.key(), self.key()]),
            false => Target::Range { from: self.key(), to: self.key(), limit: 99 },
        };
        let prefix = Bytes::from(vec![self.space()]);
        Read { target, link: Link { len: 1, prefixes: vec![prefix] } }
    }

    fn at(&mut self) -> AtCut {
        cut_of(self.space())
    }

    fn bucket(&mut self) -> BucketId {
        let slot = self.usually(Slot::Records(0), [Slot::Blobs(0), Slot::Control]);
        BucketId { shard: self.rng.u16(..2), slot }
    }

    fn client(&mut self) -> ClientId {
        self.usually(self.client, [1])
    }

    fn transaction(&mut self) -> TransactionId {
        TransactionId { stamp: self.usually(9, [u64::MAX]), client: self.client() }
    }

    fn blob(&mut self) -> BlobId {
        BlobId::of(&key(self.space()), b"blob")
    }

    fn commit(&mut self) -> Commit {
        let (id, primary) = (self.transaction(), self.bucket());
        let patience_ms = self.usually(9, [u32::MAX]);
        let phases = [
            Phase::Prepare { id, primary, patience_ms },
            Phase::PrepareInTurn { id, primary, patience_ms },
            Phase::Decide { id, participants: vec![primary] },
        ];
        let edit = self.usually(Edit::Put("kept".into()), [Edit::Delete, Edit::Add(1)]);
        let condition = self.rng.bool().then(|| (self.key(), Test::Present));
        Commit {
            conditions: Vec::from_iter(condition),
            edits: vec![(self.key(), edit)],
            phase: self.usually(Phase::Alone, phases),
            ..Commit::default()
        }
    }

    fn operation(&mut self) -> Operation {
        let (space, from) = (self.space(), Bytes::new());
        match self.rng.u8(..14) {
            0 | 1 => Operation::Read { read: self.read(), lease: self.rng.bool() },
            2 => Operation::Walk { prefix: self.key(), from },
            3 => Operation::Resolve { id: self.transaction(), commit: self.rng.bool() },
            4 => Operation::ChangePlan(PlanChange::Add { id: 9, address: "x".parse().unwrap() }),
            5 => Operation::Cuts(CutRequest::Keep { space, through: u64::MAX, ids: vec![] }),
            6 => Operation::Cuts(CutRequest::Hold { space, attempt: 9, for_ms: u32::MAX }),
            7 => Operation::ReadAt { read: self.read(), at: self.at() },
            8 => Operation::WalkAt { prefix: self.key(), from, at: self.at() },
            9 => self.any(),
            _ => Operation::Commit(self.commit()),
        }
    }

    /// Of any kind that exists, so that new ones are sent too.
    fn any<T: serde::de::DeserializeOwned>(&mut self) -> T {
        loop {
            let kind = self.rng.u8(..32);
            for _ in 0..20 {
                let fields = std::iter::repeat_with(|| self.usually(0, [1, OWN]));
                let bytes = Vec::from_iter([kind].into_iter().chain(fields.take(60)));
                if let Some(valid) = (1..bytes.len()).find_map(|end| decode(&bytes[..end]).ok()) {
                    return valid;
                }
            }
        }
    }

    fn message(&mut self, node: &mut LoneNode) -> Message {
        let request = node.address(self.bucket(), self.operation()).expect("the node leads");
        let (client, cluster) = (self.client(), request.cluster);
        let Some(Message::Pong(Pong { node: to, .. })) =
            node.sent.iter().rfind(|it| matches!(it, Message::Pong(_))).cloned()
        else {
            panic!("no pong");
        };
        match self.rng.u8(..20) {
            0 => Message::GetPayload(self.blob()),
            1 => Message::GetExcerpt(Excerpt { id: self.blob(), range: 0..1 }),
            2 => Message::Question { seq: 1, question: self.any() },
            3 => Message::Cleared { primary: self.bucket(), id: self.transaction() },
            4 => {
                let query = RosterQuery { run: 0, asked_at: Duration::ZERO, known_version: 0 };
                Message::Peer { cluster, from: to, to, message: PeerMessage::AskRoster(query) }
            }
            5 => {
                let leg = self.usually(Leg::ToNode, [Leg::ToRelay, Leg::ToClient]);
                Relayed::wrap(client, to, leg, &self.message(node))
            }
            6..10 => self.any(),
            _ => Message::Request(Request { client, ..request }),
        }
    }
}

fn betrays(message: &Message) -> bool {
    match message {
        Message::Payload { id, .. } | Message::Excerpt { excerpt: Excerpt { id, .. }, .. } => {
            id.name().first() != Some(&OWN)
        }
        Message::Peer { .. } | Message::Answer { answer: Answer::Digests { .. }, .. } => true,
        _ => encode(message).windows(PRIVATE.len()).any(|it| it == PRIVATE),
    }
}

#[derive(Debug, Default)]
struct Visits {
    kinds: BTreeSet<u8>,
    admitted: usize,
    that_read: Vec<u64>,
    that_changed: Vec<u64>,
}

fn visit(seeds: u64, deliver: impl Fn(&mut LoneNode, &Grant, Message) -> bool) -> Visits {
    let mut visits = Visits::default();
    for seed in 0..seeds {
        let access = if seed % 3 == 0 { Access::ReadOnly } else { Access::ReadWrite };
        let (mut node, grant) = LoneNode::with_neighbours(access);
        let mut guest = Guest { rng: Rng::with_seed(seed), client: grant.client_id(7) };
        let before = node.protected(&grant);
        assert!(before.contains("private still") && before.contains("private\""), "{before}");
        node.sent.clear();
        for _ in 0..MESSAGES_PER_VISIT {
            let message = guest.message(&mut node);
            visits.kinds.insert(encode(&message)[0]);
            visits.admitted += usize::from(deliver(&mut node, &grant, message));
        }
        node.pass_time();
        assert!(node.fault.is_none(), "seed {seed}: {:?}", node.fault);
        visits.that_read.extend(node.sent.iter().any(betrays).then_some(seed));
        visits.that_changed.extend((node.protected(&grant) != before).then_some(seed));
    }
    visits
}

#[test]
fn no_message_under_a_credential_reads_or_changes_another_volume() {
    let visits = visit(200, LoneNode::deliver_under);
    assert!(visits.that_read.is_empty() && visits.that_changed.is_empty(), "{visits:?}");
    let last_kind = encode(&Message::Barred { cluster: 0, reason: String::new() })[0];
    assert!((0..=last_kind).all(|kind| visits.kinds.contains(&kind)), "{visits:?}");
    assert!(visits.admitted > 200 * MESSAGES_PER_VISIT / 20, "{visits:?}");
}

impl LoneNode {
    fn ask_under(&mut self, grant: &Grant, commit: Commit) {
        let request = self.address(BUCKETS[1], Operation::Commit(commit)).unwrap();
        let request = Request { client: grant.client_id(7), ..request };
        assert!(self.deliver_under(grant, Message::Request(request)));
    }
}

fn own_put(value: &'static str, phase: Phase) -> Commit {
    Commit { edits: vec![(key(OWN), Edit::Put(value.into()))], phase, ..Commit::default() }
}

fn preparing(grant: &Grant, stamp: u64) -> Phase {
    let id = TransactionId { stamp, client: grant.client_id(7) };
    Phase::Prepare { id, primary: BUCKETS[0], patience_ms: 3_000 }
}

#[test]
fn a_write_that_a_guest_has_kept_waiting_ends_with_its_credential() {
    for is_revoked in [false, true] {
        let (mut node, grant) = LoneNode::with_neighbours(Access::ReadWrite);
        node.ask_under(&grant, own_put("in the way", preparing(&grant, 9)));
        node.ask_under(&grant, own_put("late", Phase::Alone));
        if is_revoked {
            let mut roster = Roster::default();
            roster.add_volume("own", OWN).unwrap();
            roster.add_credential("guest", "own", Access::ReadWrite).unwrap();
            roster.remove_credential("guest").unwrap();
            node.store(BucketId::CATALOGUES, ROSTER.into(), encode_record(&roster));
        }
        (0..6).for_each(|_| node.pass_time());
        let read = Read { target: Target::Keys(vec![key(OWN)]), link: Link::default() };
        let found = format!("{:?}", node.call(BUCKETS[1], Operation::Read { read, lease: false }));
        assert!(found.contains(if is_revoked { "b\"k\"" } else { "late" }), "{found}");
    }
}

#[test]
fn a_guests_highest_stamp_leaves_the_others_a_higher_one() {
    let (mut node, grant) = LoneNode::with_neighbours(Access::ReadWrite);
    for stamp in [FAR_FUTURE + (1 << 20), FAR_FUTURE + (1 << 20) + 1] {
        node.ask_under(&grant, own_put("value", preparing(&grant, stamp)));
    }
}

#[test]
fn contents_are_not_copied_for_each_of_many_edits() {
    let mut node = LoneNode::with_records();
    let edits = vec![(BlobId::of(&key(OWN), b"").to_bytes(), Edit::Delete); 9];
    let commit = Commit { edits, payload: Some("large".into()), ..Commit::default() };
    let outcome = node.call(BucketId { shard: 0, slot: Slot::Blobs(0) }, Operation::Commit(commit));
    assert!(matches!(outcome, Some(Outcome::Rejected(_))), "{outcome:?}");
}

#[test]
fn the_same_messages_do_both_under_the_secret() {
    let visits = visit(20, |node, _, message| {
        // Those that would stop the node, or take its shards.
        let is_spared = matches!(&message, Message::Map(_) | Message::Relayed(_))
            || matches!(&message, Message::Request(it) if it.bucket.slot == Slot::Control
                || matches!(*it.operation, Operation::ChangePlan(_)));
        if !is_spared {
            node.deliver(message);
        }
        !is_spared
    });
    assert!(visits.that_read.len() > 10 && visits.that_changed.len() > 10, "{visits:?}");
}
