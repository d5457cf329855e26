//! The records of the registry of mounts.

use serde::{Deserialize, Serialize};

use super::Value;
use crate::{Timestamp, Workload};

/// One registration of one mount. A mount that was evicted comes back under a new id.
pub type MountId = u64;

/// A mount's entry in the registry, rewritten by each heartbeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountRecord {
    pub host: String,
    pub mount_point: String,
    pub since: Timestamp,
    /// False once it was evicted or has left. The record stays until a sweep has cleaned up.
    pub live: bool,
    pub beat: u64,
    /// Each of its blobs with a lower serial number has been owned by a file, or is deleted.
    pub blobs_settled: u64,
}

impl MountRecord {
    /// `blobs_settled` of a mount that left with no blob in doubt.
    pub const ALL_SETTLED: u64 = u64::MAX;
}

impl Value for MountRecord {
    const NAME: &'static str = "mount";

    fn is_valid(&self) -> bool {
        self.since.is_valid()
    }
}

/// What a mount says of itself beside its record. Mounts of version 0.1.0 write none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountNote {
    pub version: String,
    /// The object stores that it cannot use, and why.
    pub troubles: Vec<(u16, String)>,
    /// The object stores that hold, or are being sent, blobs that it is about to commit.
    pub writing_to: Vec<u16>,
    /// Its client's id, if the nodes can tell by that whether it is still there.
    pub client: Option<u64>,
    /// What is wrong with paths that it uses all the same.
    pub paths: Vec<bizur::Trouble>,
    pub workload: Workload,
}

impl Value for MountNote {
    const NAME: &'static str = "mount note";
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::keys;

    #[test]
    fn a_note_is_pinned() {
        let troubles = vec![(1, "x".into())];
        let workload = Workload {
            operations: vec![("o".into(), bizur::Tally { count: 4, micros: 5 })],
            processes: vec![("p".into(), 6)],
        };
        let (version, writing_to, client) = ("0.2".into(), vec![2], Some(3));
        let note = MountNote { version, troubles, writing_to, client, paths: vec![], workload };
        let bytes = b"\x01\x030.2\x01\x01\x01x\x01\x02\x01\x03\0\x01\x01o\x04\x05\x01\x01p\x06";
        assert_eq!(note.encode(), &bytes[..]);
        assert_eq!(keys::note(7).bytes(), &b"v\0\0\0\0\0\0\0\x07"[..]);
        assert_eq!(keys::note(7).bucket(), keys::mount(7).bucket());
    }
}
