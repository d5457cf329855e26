//! Versions of the protocol. A link speaks the newest that both its ends know.
//!
//! An unknown variant or one extra byte closes a connection. So a version only appends variants,
//! and [`Message::for_protocol`] keeps them off older links.

use std::borrow::Cow;

use super::{
    Answer, BucketMessage, Message, Operation, Outcome, PeerMessage, Phase, Question, Request,
};
use crate::map::PlanChange;

impl Message {
    /// What to send in its place on a link of that version, if anything.
    pub fn for_protocol(&self, protocol: u16) -> Option<Cow<'_, Self>> {
        if self.first_protocol() <= protocol {
            return Some(Cow::Borrowed(self));
        }
        Some(Cow::Owned(match *self {
            Self::Peer { cluster, from, to, message: PeerMessage::Pulse(ref heartbeat, _) } => {
                Self::Peer { cluster, from, to, message: PeerMessage::Heartbeat(heartbeat.clone()) }
            }
            Self::Question { seq, question: Question::Health } => {
                Self::Question { seq, question: Question::Status }
            }
            Self::ChasePayload(ref id) => Self::GetPayload(id.clone()),
            Self::Peer {
                cluster,
                from,
                to,
                message: PeerMessage::Bucket(bucket, BucketMessage::PatchedWrite(ref patched)),
            } => {
                let write = patched.complete(|_, patch| Some(patch.value.clone()))?.into();
                let whole = BucketMessage::ReplicaWrite { write, payloads: Vec::new() };
                Self::Peer { cluster, from, to, message: PeerMessage::Bucket(bucket, whole) }
            }
            Self::Request(ref request) => {
                let operation = match &*request.operation {
                    Operation::Commit(commit) => {
                        let mut commit = commit.without_patches();
                        if let Some((id, primary, patience_ms)) = commit.phase.intent() {
                            commit.phase = Phase::Prepare { id, primary, patience_ms };
                        }
                        Operation::Commit(commit)
                    }
                    Operation::ReadInSession { read, .. } => {
                        Operation::Read { read: read.clone(), lease: true }
                    }
                    _ => return None,
                };
                Self::Request(Request { operation: operation.into(), ..request.clone() })
            }
            _ => return None,
        }))
    }

    /// The version that introduced it.
    pub fn first_protocol(&self) -> u16 {
        let is_new_change = |change: &_| matches!(change, PlanChange::Reinstate { .. });
        let is_new = match self {
            Self::Peer { message: PeerMessage::ChangePlan(change), .. } => is_new_change(change),
            Self::Peer { message: PeerMessage::Bucket(_, message), .. } => {
                matches!(
                    message,
                    BucketMessage::ChaseFetch { .. }
                        | BucketMessage::FetchChased { .. }
                        | BucketMessage::PatchedWrite(_)
                )
            }
            Self::Peer { message, .. } => matches!(
                message,
                PeerMessage::Pulse(..)
                    | PeerMessage::AskVersions(_)
                    | PeerMessage::Versions(_)
                    | PeerMessage::AskRoster(_)
                    | PeerMessage::Roster { .. }
            ),
            Self::Request(request) => match &*request.operation {
                Operation::ChangePlan(change) => is_new_change(change),
                Operation::Commit(commit) => {
                    commit.has_patches() || matches!(commit.phase, Phase::PrepareInTurn { .. })
                }
                Operation::Read { .. } | Operation::Walk { .. } | Operation::Resolve { .. } => {
                    false
                }
                _ => true,
            },
            Self::Reply(reply) => matches!(
                reply.outcome,
                Outcome::Resend
                    | Outcome::Misfit
                    | Outcome::Kept { .. }
                    | Outcome::Held { .. }
                    | Outcome::Slots(_)
                    | Outcome::CutGone
            ),
            Self::Question { question, .. } => matches!(question, Question::Health),
            Self::Answer { answer, .. } => matches!(answer, Answer::Health(..)),
            Self::Postscript { .. }
            | Self::Barred { .. }
            | Self::Relayed(_)
            | Self::ChasePayload(_)
            | Self::PayloadChased(_)
            | Self::GetExcerpt(_)
            | Self::Excerpt { .. } => true,
            _ => false,
        };
        if is_new { 2 } else { 1 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::encode;
    use crate::ids::{Ballot, BucketId, Slot, TransactionId};
    use crate::wire::*;
    use crate::{Link, Record, Version};

    fn peer(message: PeerMessage) -> Message {
        Message::Peer { cluster: 7, from: 8, to: 9, message }
    }

    const BUCKET: BucketId = BucketId { shard: 1, slot: Slot::Control };

    fn about_bucket(message: BucketMessage) -> Message {
        peer(PeerMessage::Bucket(BUCKET, message))
    }

    fn request(operation: Operation) -> Request {
        Request {
            cluster: 7,
            client: 2,
            seq: 3,
            bucket: BUCKET,
            ballot: Ballot::default(),
            carried_over: false,
            shard_floor: 0,
            bucket_floor: 0,
            operation: operation.into(),
            is_of_version_1: false,
        }
    }

    fn sent(message: &Message, protocol: u16) -> Option<Vec<u8>> {
        message.for_protocol(protocol).map(|message| encode(&*message))
    }

    #[test]
    fn each_new_message_is_pinned_and_has_an_old_form_or_none() {
        let heartbeat = Heartbeat {
            hears_you: true,
            full: false,
            disk_stalled: false,
            map_digest: 5,
            leads: Vec::new(),
        };
        let me = Sighting { run: 1, commits: 3 };
        let condition = Condition { lag_micros: 5, unreachable: vec![6], is_busy: true };
        let you = Sighting::default();
        let vitals = Vitals { me, began_with: 2, you, newest_seq: 4, condition };
        let pulse = peer(PeerMessage::Pulse(heartbeat, vitals.into()));
        assert_eq!(sent(&pulse, 1).unwrap(), [0, 7, 8, 9, 0, 1, 0, 0, 5, 0]);
        assert_eq!(
            sent(&pulse, 2).unwrap(),
            [0, 7, 8, 9, 6, 1, 0, 0, 5, 0, 1, 3, 2, 0, 0, 4, 5, 1, 6, 1]
        );

        let health = Message::Question { seq: 3, question: Question::Health };
        assert_eq!(sent(&health, 1).unwrap(), [11, 3, 0]);
        assert_eq!(sent(&health, 2).unwrap(), [11, 3, 5]);

        let versions = Versions { speaks: 2, levels: Levels::default(), plan_epoch: 6 };
        let reinstate = PlanChange::Reinstate { id: 4, epoch: 5 };
        let reminder = request(Operation::Remind);
        let excerpt = Excerpt { id: crate::BlobId::from_parts(b"n", 9, 8), range: 2..3 };
        let asked_at = std::time::Duration::new(5, 6);
        let query = RosterQuery { run: 4, asked_at, known_version: 3 };
        let roster = PeerMessage::Roster { query, version: 2, record: Some("r".into()) };
        for (message, bytes) in [
            (peer(PeerMessage::AskVersions(versions)), &[0, 7, 8, 9, 7, 2, 1, 1, 6][..]),
            (peer(PeerMessage::AskRoster(query)), &[0, 7, 8, 9, 9, 4, 5, 6, 3]),
            (peer(roster), &[0, 7, 8, 9, 10, 4, 5, 6, 3, 2, 1, 1, b'r']),
            (Message::Barred { cluster: 7, reason: "r".into() }, &[20, 7, 1, b'r']),
            (peer(PeerMessage::Versions(versions)), &[0, 7, 8, 9, 8, 2, 1, 1, 6]),
            (peer(PeerMessage::ChangePlan(reinstate)), &[0, 7, 8, 9, 5, 3, 4, 5]),
            (Message::Postscript { newest_seq: 4, stored_bytes: Some(5) }, &[14, 4, 1, 5]),
            (Relayed::wrap(2, 3, Leg::ToNode, &Message::GetMap), &[15, 2, 3, 1, 0, 1, 7]),
            (reminder.reply(Outcome::Resend), &[2, 3, 1, 0, 0, 12]),
            (reminder.reply(Outcome::Misfit), &[2, 3, 1, 0, 0, 13]),
            (Message::GetExcerpt(excerpt.clone()), &[18, 1, b'n', 9, 8, 2, 3]),
            (Wanted::Excerpt(excerpt).answer(None), &[19, 1, b'n', 9, 8, 2, 3, 0]),
            (Message::Request(reminder), &[1, 7, 2, 3, 1, 2, 0, 0, 0, 0, 0, 5]),
            (about_bucket(BucketMessage::ChaseFetch { id: 3 }), &[0, 7, 8, 9, 4, 1, 2, 8, 3]),
            (about_bucket(BucketMessage::FetchChased { id: 3 }), &[0, 7, 8, 9, 4, 1, 2, 9, 3]),
        ] {
            assert_eq!((sent(&message, 1), sent(&message, 2).as_deref()), (None, Some(bytes)));
        }

        let blob = crate::BlobId::of(b"name", b"contents");
        let [chase, chased] =
            [Message::ChasePayload, Message::PayloadChased].map(|it| it(blob.clone()));
        assert_eq!(sent(&chase, 1), sent(&Message::GetPayload(blob), 1));
        assert_eq!(sent(&chased, 1), None);
        assert_eq!([chase, chased].map(|message| sent(&message, 2).unwrap()[0]), [16, 17]);
    }

    #[test]
    fn the_messages_of_snapshots_are_pinned_and_stay_off_old_links() {
        let at = AtCut { space: 4, id: 5 };
        let token = HoldToken { ballot: Ballot { instance: 6, election: 7 }, number: 8 };
        let read = Read { target: Target::Keys(Vec::new()), link: Link::default() };
        let asking = |operation| Message::Request(request(operation));
        let cuts = |asked| asking(Operation::Cuts(asked));
        let reply = |outcome| request(Operation::Remind).reply(outcome);
        for (message, ending) in [
            (
                cuts(CutRequest::Keep { space: 4, through: 6, ids: vec![5] }),
                &[7, 0, 4, 6, 1, 5][..],
            ),
            (cuts(CutRequest::Hold { space: 4, attempt: 5, for_ms: 6 }), &[7, 1, 4, 5, 6]),
            (cuts(CutRequest::Cut { token, id: 5, bars_version_1: true }), &[7, 2, 6, 7, 8, 5, 1]),
            (cuts(CutRequest::Release { attempt: 5 }), &[7, 3, 5]),
            (cuts(CutRequest::Changed { at, since: 3 }), &[7, 4, 4, 5, 3]),
            (asking(Operation::ReadAt { read, at }), &[8, 0, 0, 0, 0, 4, 5]),
            (
                asking(Operation::WalkAt { prefix: "p".into(), from: "f".into(), at }),
                &[9, 1, b'p', 1, b'f', 4, 5],
            ),
            (reply(Outcome::Kept { newest: 5, can_hold: true }), &[14, 5, 1]),
            (reply(Outcome::Held { token, highest: 5 }), &[15, 6, 7, 8, 5]),
            (reply(Outcome::Slots(vec![Slot::Records(5)])), &[16, 1, 0, 5]),
            (reply(Outcome::CutGone), &[17]),
        ] {
            let bytes = sent(&message, 2).unwrap();
            assert!(
                bytes.ends_with(ending) && sent(&message, 1).is_none(),
                "{message:?}: {bytes:?}"
            );
        }
    }

    #[test]
    fn an_old_link_gets_whole_values_and_plain_reads() {
        let value = bytes::Bytes::from([[1; 90], [2; 90]].concat()).slice(..91);
        let patch = Patch::between(&[1; 90], &value).unwrap();
        let patch_bytes =
            [&[2, 0, 0, 90, 1, 1, 2][..], &encode(&xxhash_rust::xxh3::xxh3_64(&value))].concat();
        let asking = |operation| Message::Request(request(operation));
        let commit = |edit| {
            asking(Operation::Commit(Commit {
                edits: vec![("k".into(), edit)],
                ..Commit::default()
            }))
        };
        let write = Write {
            bucket: BUCKET,
            base: Default::default(),
            version: Default::default(),
            header: "h".into(),
            changes: vec![("k".into(), Some(Record { version: Version(4), value: value.clone() }))],
        };
        let patched = PatchedWrite::new(&write, vec![(0, patch.clone())]);
        let read = Read { target: Target::Keys(Vec::new()), link: Link::default() };
        let session = Session { ballot: Ballot::default(), number: 5 };

        let in_phase = |phase| asking(Operation::Commit(Commit { phase, ..Commit::default() }));
        let (id, primary, patience_ms) = (TransactionId { stamp: 4, client: 5 }, BUCKET, 6);
        for (new, old, ending) in [
            (
                in_phase(Phase::PrepareInTurn { id, primary, patience_ms }),
                in_phase(Phase::Prepare { id, primary, patience_ms }),
                vec![3, 4, 5, 1, 2, 6, 0, 0],
            ),
            (
                commit(Edit::Patch(patch)),
                commit(Edit::Put(value)),
                [&[b'k', 3][..], &patch_bytes, &[0, 0, 0]].concat(),
            ),
            (
                about_bucket(BucketMessage::PatchedWrite(patched.into())),
                about_bucket(BucketMessage::ReplicaWrite {
                    write: write.into(),
                    payloads: Vec::new(),
                }),
                [
                    &[10, 1, 2, 0, 0, 0, 0, 0, 0, 1, b'h', 1, 1, b'k', 1, 4, 0, 1, 0][..],
                    &patch_bytes,
                ]
                .concat(),
            ),
            (
                asking(Operation::ReadInSession { read: read.clone(), session }),
                asking(Operation::Read { read, lease: true }),
                vec![6, 0, 0, 0, 0, 0, 0, 5],
            ),
        ] {
            assert_eq!(sent(&new, 1), Some(encode(&old)));
            let bytes = sent(&new, 2).unwrap();
            assert!(bytes.ends_with(&ending), "{bytes:?}");
        }
    }
}
