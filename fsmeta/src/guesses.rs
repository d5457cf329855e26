//! Inodes as they were last seen, for buckets that are too contended to be leased.
//!
//! A transaction requires the version that it was built on, so a wrong guess costs a refusal and a
//! right one saves a read. No answer may rest on a guess alone.

use std::sync::Arc;

use bizur::{Client, Committed};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::layout::Inode;
use crate::open_files::OpenFiles;
use crate::records::Seen;
use crate::{Ino, Kind};

const CAPACITY: usize = 1024;

pub struct Guesses {
    client: Client,
    files: Arc<OpenFiles>,
    inodes: Mutex<FxHashMap<Ino, Seen<Inode>>>,
}

impl Guesses {
    pub fn new(client: Client, files: Arc<OpenFiles>) -> Self {
        Self { client, files, inodes: Mutex::default() }
    }

    pub fn note(&self, ino: Ino, inode: Seen<Inode>) {
        let mut guesses = self.inodes.lock();
        if guesses.len() == CAPACITY {
            guesses.clear();
        }
        guesses.insert(ino, inode);
    }

    /// Lets the next operation on a file build on what this mount has just made of it.
    pub fn note_own_change(&self, ino: Ino, inode: Inode, committed: &Committed) {
        let Some(version) = committed.version(ino.bucket()).filter(|_| inode.kind == Kind::File)
        else {
            return;
        };
        self.note(ino, Seen { version, value: inode });
        if let Some(file) = self.files.get(ino) {
            file.state.lock().note_own_change(version, self.client.runtime().now());
        }
    }

    /// Each guess serves once, so that a retry reads. Under a lease the truth is as cheap.
    pub fn take(&self, ino: Ino) -> Option<Seen<Inode>> {
        let guess = self.inodes.lock().remove(&ino);
        guess.filter(|_| self.client.fresh_for(ino.bucket()).is_zero())
    }
}
