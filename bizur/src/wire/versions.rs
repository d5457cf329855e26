//! Versions of the protocol. A link speaks the newest that both its ends know.
//!
//! An unknown variant or one extra byte closes a connection. So a version only appends variants,
//! and [`Message::for_protocol`] keeps them off older links.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::{Answer, Message, Operation, PeerMessage, Question};
use crate::map::PlanChange;

/// The newest version that this release speaks.
pub const PROTOCOL_VERSION: u16 = 2;
/// The oldest.
pub const OLDEST_PROTOCOL: u16 = 1;

/// How far a cluster's upgrade has come. Both numbers only grow, so they need no consensus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Levels {
    /// Nodes that speak only older versions are shut out.
    pub floor: u16,
    /// Every member has stored this floor, so no older node can ever take part again.
    pub enabled: u16,
}

impl Default for Levels {
    fn default() -> Self {
        Self { floor: OLDEST_PROTOCOL, enabled: OLDEST_PROTOCOL }
    }
}

/// One node's part in agreeing on the levels.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Versions {
    pub speaks: u16,
    /// Already on its disk.
    pub levels: Levels,
    /// Which plan it takes the members from.
    pub plan_epoch: u64,
}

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
            _ => return None,
        }))
    }

    /// The version that introduced it.
    pub fn first_protocol(&self) -> u16 {
        let is_new_change = |change: &_| matches!(change, PlanChange::Reinstate { .. });
        let is_new = match self {
            Self::Peer { message: PeerMessage::ChangePlan(change), .. } => is_new_change(change),
            Self::Peer { message, .. } => matches!(
                message,
                PeerMessage::Pulse(..) | PeerMessage::AskVersions(_) | PeerMessage::Versions(_)
            ),
            Self::Request(request) => {
                matches!(&*request.operation, Operation::ChangePlan(change) if is_new_change(change))
            }
            Self::Question { question, .. } => matches!(question, Question::Health),
            Self::Answer { answer, .. } => matches!(answer, Answer::Health(..)),
            Self::NewestSeq(_) => true,
            _ => false,
        };
        if is_new { 2 } else { 1 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::encode;
    use crate::wire::{Heartbeat, Sighting, Vitals};

    fn peer(message: PeerMessage) -> Message {
        Message::Peer { cluster: 7, from: 8, to: 9, message }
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
        let vitals = Vitals { me, began_with: 2, you: Sighting::default(), newest_seq: 4 };
        let pulse = peer(PeerMessage::Pulse(heartbeat, vitals));
        assert_eq!(sent(&pulse, 1).unwrap(), [0, 7, 8, 9, 0, 1, 0, 0, 5, 0]);
        assert_eq!(sent(&pulse, 2).unwrap(), [0, 7, 8, 9, 6, 1, 0, 0, 5, 0, 1, 3, 2, 0, 0, 4]);

        let health = Message::Question { seq: 3, question: Question::Health };
        assert_eq!(sent(&health, 1).unwrap(), [11, 3, 0]);
        assert_eq!(sent(&health, 2).unwrap(), [11, 3, 5]);

        let versions = Versions { speaks: 2, levels: Levels::default(), plan_epoch: 6 };
        let reinstate = PlanChange::Reinstate { id: 4, epoch: 5 };
        for (message, bytes) in [
            (peer(PeerMessage::AskVersions(versions)), &[0, 7, 8, 9, 7, 2, 1, 1, 6][..]),
            (peer(PeerMessage::Versions(versions)), &[0, 7, 8, 9, 8, 2, 1, 1, 6]),
            (peer(PeerMessage::ChangePlan(reinstate)), &[0, 7, 8, 9, 5, 3, 4, 5]),
            (Message::NewestSeq(4), &[14, 4]),
        ] {
            assert_eq!((sent(&message, 1), sent(&message, 2).as_deref()), (None, Some(bytes)));
        }
    }
}
