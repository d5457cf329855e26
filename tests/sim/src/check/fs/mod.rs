//! Filesystem calls by inode number, and a plain tree that says what they may answer.

#[cfg(test)]
mod tests;
mod tree;

use std::fmt::{self, Display};
use std::io;

pub use tree::Tree;

use super::listed;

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

#[derive(Clone, Debug)]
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
    Unlock {
        ino: u64,
        owner: u64,
    },
}

/// Attributes. Those that are `None` are not compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub ino: u64,
    pub kind: Kind,
    pub links: Option<u32>,
    pub size: Option<u64>,
    pub mode: Option<u32>,
}

impl Stat {
    /// Says only which inode it is.
    pub fn identity(ino: u64, kind: Kind) -> Stat {
        Stat { ino, kind, links: None, size: None, mode: None }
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
    Failed(i32),
}

/// Bytes as runs, since the workloads write one byte many times.
fn runs(data: &[u8]) -> String {
    if data.len() <= 32 {
        return format!("\"{}\"", data.escape_ascii());
    }
    let runs = data.chunk_by(|a, b| a == b).map(|run| format!("{}x{:02x}", run.len(), run[0]));
    format!("[{}]", listed(runs))
}

impl Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Op::Lookup { parent, name } => write!(f, "look up {parent}/{name}"),
            Op::Make { parent, name, kind } => write!(f, "make {kind:?} {parent}/{name}"),
            Op::Link { ino, parent, name } => write!(f, "link {ino} as {parent}/{name}"),
            Op::Unlink { parent, name } => write!(f, "unlink {parent}/{name}"),
            Op::Rmdir { parent, name } => write!(f, "rmdir {parent}/{name}"),
            Op::Rename { parent, name, new_parent, new_name, mode } => {
                write!(f, "rename {parent}/{name} to {new_parent}/{new_name} ({mode:?})")
            }
            Op::List { ino } => write!(f, "list {ino}"),
            Op::Stat { ino } => write!(f, "stat {ino}"),
            Op::Chmod { ino, mode } => write!(f, "chmod {ino} {mode:o}"),
            Op::Read { ino } => write!(f, "read {ino}"),
            Op::Write { ino, offset, data } => write!(f, "write {ino} at {offset} {}", runs(data)),
            Op::Append { ino, data } => write!(f, "append to {ino} {}", runs(data)),
            Op::Truncate { ino, size } => write!(f, "truncate {ino} to {size}"),
            Op::Lock { ino, owner, exclusive: true } => write!(f, "lock {ino} for {owner}"),
            Op::Lock { ino, owner, exclusive: false } => write!(f, "share {ino} for {owner}"),
            Op::Unlock { ino, owner } => write!(f, "unlock {ino} for {owner}"),
        }
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Outcome::Done => write!(f, "done"),
            Outcome::Found(Stat { ino, kind, links, size, mode }) => {
                write!(f, "{kind:?} {ino}")?;
                links.map_or(Ok(()), |links| write!(f, ", {links} links"))?;
                size.map_or(Ok(()), |size| write!(f, ", {size} bytes"))?;
                mode.map_or(Ok(()), |mode| write!(f, ", mode {mode:o}"))
            }
            Outcome::Made(ino) => write!(f, "made {ino}"),
            Outcome::Names(names) => write!(f, "[{}]", listed(names)),
            Outcome::Data(data) => write!(f, "{}", runs(data)),
            Outcome::Failed(errno) => write!(f, "{}", io::Error::from_raw_os_error(*errno)),
        }
    }
}
