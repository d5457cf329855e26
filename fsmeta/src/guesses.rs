//! Inodes as they were last seen, for buckets that are too contended to be leased.
//!
//! A transaction requires the version that it was built on, so a wrong guess costs a refusal and a
//! right one saves a read. No answer may rest on a guess alone.

use bizur::Client;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::Ino;
use crate::layout::Inode;
use crate::records::Seen;

const CAPACITY: usize = 1024;

#[derive(Default)]
pub struct Guesses(Mutex<FxHashMap<Ino, Seen<Inode>>>);

impl Guesses {
    pub fn note(&self, ino: Ino, inode: Seen<Inode>) {
        let mut guesses = self.0.lock();
        if guesses.len() == CAPACITY {
            guesses.clear();
        }
        guesses.insert(ino, inode);
    }

    /// Each guess serves once, so that a retry reads. Under a lease the truth is as cheap.
    pub fn take(&self, client: &Client, ino: Ino) -> Option<Seen<Inode>> {
        let guess = self.0.lock().remove(&ino);
        guess.filter(|_| client.fresh_for(ino.bucket()).is_zero())
    }
}
