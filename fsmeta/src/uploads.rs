//! Keeping track of blobs from their upload to their commit.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::Ino;
use crate::backlog::{Chore, ReclaimBacklog};
use crate::layout::{Blob, MountId};
use crate::stores::WritingToStore;

const MANY_STRAYS: usize = 32;

/// The blobs written for one change of one file. Those that no commit is known to own when this is
/// dropped go to the reclaimer.
pub struct Uploads {
    backlog: Arc<ReclaimBacklog>,
    ino: Ino,
    /// Each with the fingerprint of its data, once its upload has finished.
    unowned: Mutex<Vec<(Blob, Option<u128>)>>,
    writing: Mutex<Vec<WritingToStore>>,
}

impl Uploads {
    pub fn new(backlog: Arc<ReclaimBacklog>, ino: Ino) -> Self {
        let (unowned, writing) = Default::default();
        Self { backlog, ino, unowned, writing }
    }

    pub fn ino(&self) -> Ino {
        self.ino
    }

    /// Keeps the store from being forgotten until these blobs are committed or given up.
    pub fn hold(&self, writing: WritingToStore) {
        self.writing.lock().push(writing);
    }

    pub fn note_started(&self, blob: Blob) {
        self.unowned.lock().push((blob, None));
    }

    pub fn note_finished(&self, blob: Blob, fingerprint: u128) {
        let mut unowned = self.unowned.lock();
        unowned.iter_mut().filter(|it| it.0 == blob).for_each(|it| it.1 = Some(fingerprint));
    }

    /// A finished upload of such data, which no commit owns yet.
    pub fn find(&self, chunk: u64, writer: MountId, fingerprint: u128) -> Option<Blob> {
        let same = |(blob, uploaded): &&(Blob, Option<u128>)| {
            (blob.chunk, blob.writer, *uploaded) == (chunk, writer, Some(fingerprint))
        };
        self.unowned.lock().iter().find(same).map(|&(blob, _)| blob)
    }

    pub fn mark_owned(&self, owned: &BTreeSet<Blob>) {
        self.unowned.lock().retain(|(blob, _)| !owned.contains(blob));
    }

    /// Not after each conflict: reclaiming them rewrites the inode, which would cause the next.
    pub fn give_up_if_many(&self) {
        if self.unowned.lock().len() >= MANY_STRAYS {
            self.give_up();
        }
    }

    /// Hands the blobs that no commit is known to own to the reclaimer.
    fn give_up(&self) {
        let strays: Vec<Blob> = self.unowned.lock().drain(..).map(|(blob, _)| blob).collect();
        if !strays.is_empty() {
            self.backlog.add_chore(Chore::Strays(self.ino, strays));
        }
    }
}

impl Drop for Uploads {
    fn drop(&mut self) {
        self.give_up();
    }
}
