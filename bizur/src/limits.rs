//! The sizes past which a request is refused with [`Error::TooLarge`](crate::Error::TooLarge).

/// The longest key.
pub const KEY_BYTES: usize = 1024;
/// The longest value.
pub const VALUE_BYTES: usize = 256 << 10;
/// All keys and values of one transaction.
pub const TRANSACTION_BYTES: usize = 1 << 20;
/// Conditions plus changes of one transaction, and keys of one read.
pub const TRANSACTION_STEPS: usize = 1024;
/// Buckets that one transaction tests or changes.
pub const TRANSACTION_BUCKETS: usize = 16;
/// Prefixes of one [`Link`](crate::Link).
pub const LINK_PREFIXES: usize = 8;
/// The longest blob.
pub const BLOB_BYTES: usize = 4 << 20;
/// The longest name of a blob.
pub const BLOB_NAME_BYTES: usize = 64;
/// The longest message. A connection that announces a longer one is closed.
pub const FRAME_BYTES: usize = 16 << 20;
/// Requests that one client has under way. Further ones wait their turn.
pub const REQUESTS_IN_FLIGHT: usize = 4096;
/// Snapshots of one key space.
pub const SNAPSHOTS: usize = 1024;
/// The longest name of a snapshot.
pub const SNAPSHOT_NAME_BYTES: usize = 128;
/// Credentials that are in force.
pub const CREDENTIALS: usize = 1024;
/// The longest name of a volume or a credential.
pub const ROSTER_NAME_BYTES: usize = 64;

pub(crate) fn check(what: &'static str, size: usize, limit: usize) -> crate::Result<()> {
    if size > limit { Err(crate::Error::TooLarge { what, limit }) } else { Ok(()) }
}
