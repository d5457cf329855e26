//! Volumes, and what a client may do in one.

use serde::{Deserialize, Serialize};

use crate::ids::ClientId;

/// The bits of a guest's client id that are its own. The others are its credential's serial.
const OWN_ID_BITS: u32 = 40;
pub(crate) const MOST_SERIALS: u32 = 1 << (ClientId::BITS - OWN_ID_BITS);

/// A key space with a name, which the nodes can keep a client in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub(crate) name: String,
    /// Unlike the name and the key space, this is never used again.
    pub(crate) serial: u32,
    pub(crate) keyspace: u8,
}

impl Volume {
    /// The name of key space 1, which every cluster has.
    pub const DEFAULT: &str = "default";

    pub(crate) fn default_volume() -> Self {
        Self { name: Self::DEFAULT.into(), serial: 0, keyspace: 1 }
    }

    /// What its maker called it.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn is_default(&self) -> bool {
        self.serial == 0
    }

    /// Mixed into its bucket numbers. Programs have their favourite buckets, and the users of a
    /// bucket share its leases.
    pub(crate) fn salt(&self) -> u16 {
        if self.is_default() { 0 } else { u16::from(self.keyspace).wrapping_mul(0x9e37) }
    }
}

/// What a [`Grant`] allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Access {
    /// Reading the volume and its snapshots.
    ReadOnly,
    /// Also changing its records and blobs.
    ReadWrite,
    /// All that the secret allows, until the volume's deletion begins.
    Administration,
    /// The same, until it ends.
    Deletion,
}

/// Access to one volume of one cluster. [`Secret::credential`](crate::Secret::credential) signs it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub(crate) cluster: u64,
    /// Of its credential, or for a holder of the secret that of its volume.
    pub(crate) serial: u32,
    pub(crate) volume: Volume,
    pub(crate) access: Access,
}

impl Grant {
    /// The volume that a client with this grant works in, whatever its options say.
    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    /// What it may do.
    pub fn access(&self) -> Access {
        self.access
    }

    /// Whether its holder is a *guest*: one who lacks the secret, and whose messages the nodes check.
    pub fn is_for_a_guest(&self) -> bool {
        matches!(self.access, Access::ReadOnly | Access::ReadWrite)
    }

    /// An id that shows whose client it is, so that no guest can speak for another client.
    pub(crate) fn client_id(&self, random: u64) -> ClientId {
        ClientId::from(self.serial) << OWN_ID_BITS | random >> (ClientId::BITS - OWN_ID_BITS)
    }

    pub(crate) fn owns(&self, client: ClientId) -> bool {
        client >> OWN_ID_BITS == self.serial.into()
    }
}
