//! A name in a request of the kernel.

use std::sync::Arc;

use fsmeta::Ino;

use super::directories::Place;
use super::paths::Subject;

pub struct Name {
    /// The directory's inode.
    pub parent: Ino,
    pub bytes: Arc<[u8]>,
    pub place: Place,
}

impl Name {
    /// `node` is the id under which the kernel knows the directory `parent`.
    pub fn new(parent: Ino, node: u64, name: &[u8]) -> Self {
        Self { parent, bytes: name.into(), place: Place::new(node, name) }
    }

    pub fn subject(&self) -> Subject {
        Subject { node: self.place.parent, name: Some(self.bytes.clone()) }
    }
}
