//! What can go wrong for a client.

use crate::Address;

/// The result of a client call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A change has certainly not been applied unless this is [`Error::Unknown`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A condition of the transaction was false.
    #[error("condition {condition} of the transaction was false")]
    Refused {
        /// Which one, counted from 0 in the order added.
        condition: usize,
    },
    /// The change may have been applied, or may yet be.
    #[error("no majority answered in time, so the change may or may not have happened")]
    Unknown,
    /// No majority answered within the timeout. A retry may help.
    #[error("no majority answered in time")]
    Unavailable,
    /// A replica's disk is nearly full. Deleting still works.
    #[error("a node's disk is full; delete something or give it more room")]
    NoSpace,
    /// One of the [`limits`](crate::limits) was exceeded.
    #[error("{what}: over the limit of {limit}")]
    TooLarge {
        /// The quantity that was too large.
        what: &'static str,
        /// Its greatest allowed value.
        limit: usize,
    },
    /// An add met a value that is not 8 bytes long.
    #[error("the key does not hold an 8-byte counter")]
    NotACounter,
    /// The contents offered, or every stored copy, do not match the blob's id.
    #[error("no intact copy of the blob exists")]
    CorruptBlob,
    /// No node answered.
    #[error("cannot reach the cluster: {0}")]
    Unreachable(String),
    /// This node holds another secret.
    #[error("{0} has a different secret")]
    WrongSecret(Address),
    /// A node speaks another version of the protocol.
    #[error("{0}")]
    Incompatible(String),
    /// The cluster declined the request, for this reason.
    #[error("{0}")]
    Rejected(String),
    /// The snapshot was deleted, or never taken.
    #[error("there is no such snapshot")]
    NoSuchSnapshot,
    /// The name is taken.
    #[error("a snapshot of that name exists")]
    SnapshotExists,
    /// The client reads a snapshot, or its credential is read-only.
    #[error("this is read-only")]
    ReadOnly,
    /// The cluster has no volume of this name.
    #[error("there is no volume {0:?}")]
    NoSuchVolume(String),
    /// No credential of this name is in force.
    #[error("there is no credential {0:?}")]
    NoSuchCredential(String),
    /// The client has a credential, and the call is administration.
    #[error("this needs the cluster's secret; a credential does not allow it")]
    NeedsSecret,
    /// The nodes will never serve this client again: its credential or its volume has gone.
    #[error("{0}")]
    Barred(String),
}
