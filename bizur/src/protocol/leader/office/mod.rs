//! What all of a node's leaders share.

mod admission;
mod agenda;
mod allowance;
mod clients;
mod quickest;

pub use self::admission::{Admission, Charge, Errand};
pub use self::agenda::Agenda;
pub use self::allowance::{Allowance, spend};
pub use self::clients::Clients;
use self::quickest::Quickest;

#[derive(Default)]
pub struct Office {
    pub admission: Admission,
    pub agenda: Agenda,
    pub clients: Clients,
    pub quickest: Quickest,
    pub counts: LeaderCounts,
}

/// Since the node started.
#[derive(Clone, Copy, Default)]
pub struct LeaderCounts {
    pub elections: u64,
    pub writes: u64,
    pub reads: u64,
    pub recalls: u64,
}
