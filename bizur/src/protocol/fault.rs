//! Why a node cannot go on.

use crate::Address;

/// Why a node cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("cannot read the node's data: {0}")]
    Storage(#[from] std::io::Error),
    #[error("a record makes no sense ({0})")]
    Corrupt(String),
    #[error(
        "it has gone back to an earlier state: it has {has} commits, but {witness} saw it with {had}"
    )]
    GoneBack { has: u64, had: u64, witness: Address },
    #[error(
        "this node founded cluster {ours:016x} by itself, but cluster {theirs:016x} has a member \
         at its address; to rejoin that one, move the data directory aside and start the node again"
    )]
    Supplanted { ours: u64, theirs: u64, peers: Vec<Address>, is_used: bool },
    #[error("{0} and {1} belong to different clusters; name nodes of one in --peers or --join")]
    MixedPeers(Address, Address),
    #[error(
        "the data directory belongs to another cluster ({ours:016x}) than its peers do \
         ({theirs:016x}); correct --peers, or use another --data"
    )]
    ForeignCluster { ours: u64, theirs: u64 },
    #[error("cannot found the cluster: {0}")]
    Founding(String),
}
