//! Calls and their outcomes as a history shows them.

use std::fmt::{self, Display};
use std::io;

use super::{Claim, Op, Outcome, Span, Stat, Times};
use crate::check::listed;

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
            Op::SetTimes { ino, accessed, modified } => {
                write!(f, "set the times of {ino} to {accessed:?} and {modified:?}")
            }
            Op::Open { ino, descriptor } => write!(f, "open {ino} as {descriptor}"),
            Op::Close { ino, descriptor } => write!(f, "close {ino} as {descriptor}"),
            Op::Lock { ino, owner, exclusive } => {
                write!(f, "lock {ino} for {owner}, {}", Claim::whole(*exclusive))
            }
            Op::LockRange { ino, owner, claim, wait } => {
                write!(f, "{} {ino} for {owner}, {claim}", if *wait { "await" } else { "lock" })
            }
            Op::Unlock { ino, owner, span } => write!(f, "unlock {ino} for {owner}, {span}"),
            Op::TestLock { ino, owner, claim } => write!(f, "test {ino} for {owner}, {claim}"),
            Op::Snapshot(name) => write!(f, "snapshot {name}"),
        }
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Outcome::Done => write!(f, "done"),
            Outcome::Found(Stat { ino, kind, links, size, mode, times }) => {
                write!(f, "{kind:?} {ino}")?;
                links.map_or(Ok(()), |links| write!(f, ", {links} links"))?;
                size.map_or(Ok(()), |size| write!(f, ", {size} bytes"))?;
                mode.map_or(Ok(()), |mode| write!(f, ", mode {mode:o}"))?;
                times.map_or(Ok(()), |Times { accessed, modified, changed }| {
                    write!(f, ", atime {accessed}, mtime {modified}, ctime {changed}")
                })
            }
            Outcome::Made(ino) => write!(f, "made {ino}"),
            Outcome::Names(names) => write!(f, "[{}]", listed(names)),
            Outcome::Data(data) => write!(f, "{}", runs(data)),
            Outcome::Obstacle(Some(claim)) => write!(f, "held {claim}"),
            Outcome::Obstacle(None) => write!(f, "free"),
            Outcome::Together(reads) => reads
                .iter()
                .try_for_each(|(read, answer)| write!(f, "\n{:16}{read} -> {answer}", "")),
            Outcome::Failed(errno) => write!(f, "{}", io::Error::from_raw_os_error(*errno)),
        }
    }
}

impl Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.last {
            Span::ENDLESS => write!(f, "from {}", self.first),
            last => write!(f, "from {} to {last}", self.first),
        }
    }
}

impl Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if self.exclusive { "exclusive" } else { "shared" }, self.span)
    }
}
