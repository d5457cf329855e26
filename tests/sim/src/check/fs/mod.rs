//! Filesystem calls by inode number, and a plain tree that says what they may answer.

mod locks;
#[cfg(test)]
mod tests;
mod times;
mod tree;
mod words;

pub use locks::{Claim, Span};
pub use times::Times;
pub use tree::Tree;

/// The directory that a [`Tree`] starts with.
pub const ROOT: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    File,
    Directory,
    Symlink,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    Lookup {
        parent: u64,
        name: String,
    },
    /// An exclusive create, a mkdir or a symlink.
    Make {
        parent: u64,
        name: String,
        kind: Kind,
    },
    Link {
        ino: u64,
        parent: u64,
        name: String,
    },
    Unlink {
        parent: u64,
        name: String,
    },
    Rmdir {
        parent: u64,
        name: String,
    },
    Rename {
        parent: u64,
        name: String,
        new_parent: u64,
        new_name: String,
        mode: RenameMode,
    },
    List {
        ino: u64,
    },
    Stat {
        ino: u64,
    },
    Chmod {
        ino: u64,
        mode: u32,
    },
    SetTimes {
        ino: u64,
        accessed: Option<i64>,
        modified: Option<i64>,
    },
    /// Keeps the inode, with or without a name, until the `Close` of this descriptor.
    Open {
        ino: u64,
        descriptor: u64,
    },
    /// Also ends the locks whose owner has the descriptor's number.
    Close {
        ino: u64,
        descriptor: u64,
    },
    /// Reads the whole file.
    Read {
        ino: u64,
    },
    /// Writes and syncs.
    Write {
        ino: u64,
        offset: u64,
        data: Vec<u8>,
    },
    Append {
        ino: u64,
        data: Vec<u8>,
    },
    Truncate {
        ino: u64,
        size: u64,
    },
    /// Tries to lock the whole file.
    Lock {
        ino: u64,
        owner: u64,
        exclusive: bool,
    },
    /// Replaces whatever the owner holds of these bytes.
    LockRange {
        ino: u64,
        owner: u64,
        claim: Claim,
        wait: bool,
    },
    Unlock {
        ino: u64,
        owner: u64,
        span: Span,
    },
    TestLock {
        ino: u64,
        owner: u64,
        claim: Claim,
    },
    /// Any reads at one instant, under this name.
    Snapshot(String),
}

/// Attributes. Those that are `None` are not compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub ino: u64,
    pub kind: Kind,
    pub links: Option<u32>,
    pub size: Option<u64>,
    pub mode: Option<u32>,
    pub times: Option<Times>,
}

impl Stat {
    /// Says only which inode it is.
    pub fn identity(ino: u64, kind: Kind) -> Stat {
        Stat { ino, kind, links: None, size: None, mode: None, times: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    Found(Stat),
    Made(u64),
    /// Sorted, without the dot entries.
    Names(Vec<String>),
    Data(Vec<u8>),
    /// One of the locks that are in the way, if any is.
    Obstacle(Option<Claim>),
    /// The reads of a snapshot, and their answers.
    Together(Vec<(Op, Outcome)>),
    Failed(i32),
}
