//! Where an inode of a mount comes from. A command that is given a local path asks the mount.

use std::path::Path;

use fsmeta::Ino;
use serde::{Deserialize, Serialize};

/// An extended attribute that is neither stored nor listed.
pub const ORIGIN_ATTRIBUTE: &str = "bizurfs.origin";
const MOST_BYTES: usize = 64 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct MountOrigin {
    /// The name that `df` shows: for a cluster, its peers.
    pub source: String,
    pub is_in_cluster: bool,
    pub cluster: u64,
    pub volume: String,
    pub ino: Ino,
}

impl MountOrigin {
    /// `None` unless the path leads into a mount.
    pub fn of_path(path: &Path) -> Option<Self> {
        let mut value = vec![0; MOST_BYTES];
        let length = rustix::fs::getxattr(path, ORIGIN_ATTRIBUTE, &mut value[..]).ok()?;
        serde_json::from_slice(&value[..length]).ok()
    }

    pub(super) fn attribute_of(&self, ino: Ino) -> bytes::Bytes {
        serde_json::to_vec(&Self { ino, ..self.clone() }).unwrap_or_default().into()
    }
}
