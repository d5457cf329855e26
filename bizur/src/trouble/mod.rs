//! What a node or a client finds wrong, for logs and for `status`.

mod log;

use std::fmt;

use serde::{Deserialize, Serialize};

pub(crate) use self::log::TroubleLog;
use crate::Address;

/// Something that is wrong just now, as one node or client sees it.
///
/// It is displayed as a phrase that follows the name of whoever sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trouble {
    /// What is wrong.
    pub kind: TroubleKind,
    /// The node at the other end, if it is about a path.
    pub peer: Option<Address>,
    /// The cause or a figure, if known.
    pub detail: Option<String>,
}

/// The kinds of [`Trouble`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TroubleKind {
    /// Nothing gets to the peer and back.
    Unreachable,
    /// A client reaches the peer only through another node.
    Relayed,
    /// The peer keeps falling silent.
    Unsteady,
    /// The path to the peer keeps losing packets.
    Lossy,
    /// A client finds the peer's disk down to its reserve.
    PeerFull,
    /// Too few members of some shards can be reached.
    NoMajority,
    /// The disk is down to its reserve.
    DiskFull,
    /// The disk has not finished a write for a second.
    DiskStalled,
    /// Even the disk's quickest syncs are slow.
    DiskSlow,
    /// The other nodes are much nearer to each other.
    Distant,
    /// Requests are turned away.
    Overloaded,
    /// The data directory does not survive a reboot.
    Volatile,
}

impl Trouble {
    pub(crate) fn new(kind: TroubleKind) -> Self {
        Self { kind, peer: None, detail: None }
    }

    pub(crate) fn towards(kind: TroubleKind, peer: &Address) -> Self {
        Self { peer: Some(peer.clone()), ..Self::new(kind) }
    }

    pub(crate) fn with(self, detail: impl Into<Option<String>>) -> Self {
        Self { detail: detail.into(), ..self }
    }

    /// What is true from when it begins, and from when it ends.
    fn phrases(&self) -> [String; 2] {
        let peer = self.peer.as_ref().map_or("", Address::as_str);
        let phrases = match self.kind {
            TroubleKind::Unreachable => ["cannot reach PEER", "reaches PEER again"],
            TroubleKind::Relayed => {
                ["reaches PEER only through another node", "needs no other node to reach PEER"]
            }
            TroubleKind::Unsteady => {
                ["finds PEER unsteady, and gives it no shards to lead", "finds PEER steady again"]
            }
            TroubleKind::Lossy => ["loses packets to PEER", "loses no more packets to PEER"],
            TroubleKind::PeerFull => ["finds the disk of PEER full", "finds room on PEER again"],
            TroubleKind::NoMajority => {
                ["reaches no majority of some shards", "reaches a majority of all its shards again"]
            }
            TroubleKind::DiskFull => ["has a full disk", "has room on its disk again"],
            TroubleKind::DiskStalled => {
                ["has a disk that does not answer", "has a disk that answers again"]
            }
            TroubleKind::DiskSlow => ["has a slow disk", "has a quick disk again"],
            TroubleKind::Distant => {
                ["is far from the others, and leaves the lead to them", "is near the others again"]
            }
            TroubleKind::Overloaded => {
                ["is overloaded, and makes clients wait", "keeps up with its clients again"]
            }
            TroubleKind::Volatile => {
                ["keeps its data on a tmpfs, which a reboot empties", "keeps its data on a disk"]
            }
        };
        phrases.map(|phrase| phrase.replace("PEER", peer))
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.phrases()[0])?;
        // It may come from another process, and must stay one line.
        let detail = self.detail.as_ref().map(|detail| detail.replace(char::is_control, " "));
        detail.map_or(Ok(()), |detail| write!(f, ": {detail}"))
    }
}
