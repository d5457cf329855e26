//! A name in a request of the kernel.

use std::sync::Arc;

use fsmeta::Ino;

use super::directories::DentryPlace;
use super::paths::Subject;

#[derive(Clone)]
pub struct RequestedName {
    /// The directory's inode.
    pub parent: Ino,
    pub bytes: Arc<[u8]>,
    pub place: DentryPlace,
}

impl RequestedName {
    /// `node` is the id under which the kernel knows the directory `parent`.
    pub fn new(parent: Ino, node: u64, name: &[u8]) -> Self {
        Self { parent, bytes: name.into(), place: DentryPlace::new(node, name) }
    }

    pub fn subject(&self) -> Subject {
        Subject { node: self.place.parent, name: Some(self.bytes.clone()) }
    }
}
