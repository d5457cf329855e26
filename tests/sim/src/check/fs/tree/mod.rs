//! The filesystem model: POSIX's rules on a tree in memory, sharing no code with the product.

mod errors;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use self::errors::Errors;
use super::locks::Locks;
use super::times::KnownTimes;
use super::{Claim, Kind, Op, Outcome, ROOT, RenameMode, Span, Stat};
use crate::check::Model;

/// The model. Inodes are indexed by order of birth, since a number is known only once it is told.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tree {
    inodes: BTreeMap<Index, Arc<Inode>>,
}

/// An inode's place in the model: made from where it was born, so that the order in which
/// unrelated calls are tried does not multiply the states.
type Index = u64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Inode {
    number: Option<u64>,
    kind: Kind,
    mode: u32,
    /// How many entries name it; the root counts as named.
    names: u32,
    entries: BTreeMap<String, Index>,
    contents: Contents,
    times: KnownTimes,
    descriptors: BTreeSet<u64>,
    locks: Locks,
}

/// Bytes whose hash is taken once, for the search hashes every state.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Contents {
    digest: u64,
    bytes: Arc<Vec<u8>>,
}

impl Hash for Contents {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.digest);
    }
}

impl Contents {
    fn edit(&mut self, edit: impl FnOnce(&mut Vec<u8>)) {
        edit(Arc::make_mut(&mut self.bytes));
        self.digest = xxhash_rust::xxh3::xxh3_64(&self.bytes);
    }
}

impl Inode {
    fn new(kind: Kind, number: Option<u64>) -> Arc<Inode> {
        let mode = match kind {
            Kind::File => 0o644,
            Kind::Directory => 0o755,
            Kind::Symlink => 0o777,
        };
        let (entries, contents, times, descriptors, locks) = Default::default();
        Arc::new(Inode {
            number,
            kind,
            mode,
            names: 1,
            entries,
            contents,
            times,
            descriptors,
            locks,
        })
    }

    /// Call it for each change of attributes or names.
    fn changed(&mut self) -> &mut Inode {
        self.times.change(self.kind);
        self
    }

    /// Call it for each change of contents or entries.
    fn modified(&mut self) -> &mut Inode {
        self.times.modify(self.kind);
        self
    }
}

impl Default for Tree {
    fn default() -> Tree {
        Tree { inodes: BTreeMap::from([(0, Inode::new(Kind::Directory, Some(ROOT)))]) }
    }
}

impl Model for Tree {
    type Op = Op;
    type Outcome = Outcome;

    fn only_reads(outcome: &Outcome) -> bool {
        !matches!(outcome, Outcome::Done | Outcome::Made(_))
    }

    fn step(&self, op: &Op, outcome: Option<&Outcome>) -> Option<Tree> {
        let mut errors = Errors::default();
        self.find_errors(op, &mut errors)?;
        match outcome {
            Some(Outcome::Failed(errno)) => errors.allowed.contains(errno).then(|| self.clone()),
            _ if errors.certain => None,
            _ => self.clone().succeed(op, outcome),
        }
    }
}

impl Tree {
    fn index(&self, number: u64) -> Option<Index> {
        self.inodes.iter().find(|(_, inode)| inode.number == Some(number)).map(|(&index, _)| index)
    }

    fn inode(&self, number: u64) -> Option<&Inode> {
        Some(&self.inodes[&self.index(number)?])
    }

    fn at(&mut self, index: Index) -> &mut Inode {
        Arc::make_mut(self.inodes.get_mut(&index).expect("inodes are never dropped"))
    }

    fn numbered(&mut self, number: u64) -> Option<&mut Inode> {
        Some(self.at(self.index(number)?))
    }

    /// Applies a call that meets no error, and checks its answer.
    fn succeed(mut self, op: &Op, outcome: Option<&Outcome>) -> Option<Tree> {
        let fits = match (op, outcome) {
            (Op::Lookup { parent, name }, Some(Outcome::Found(stat))) => {
                self.observe(self.inode(*parent)?.entries[name], stat)
            }
            (Op::Stat { ino }, Some(Outcome::Found(stat))) => self.observe(self.index(*ino)?, stat),
            (Op::List { ino }, Some(Outcome::Names(names))) => {
                self.inode(*ino)?.entries.keys().eq(names)
            }
            (Op::Read { ino }, Some(Outcome::Data(data))) => {
                *self.inode(*ino)?.contents.bytes == *data
            }
            (Op::TestLock { ino, owner, claim }, Some(Outcome::Obstacle(told))) => {
                let obstacles = self.inode(*ino)?.locks.obstacles(*owner, *claim);
                told.map_or(obstacles.is_empty(), |held| obstacles.contains(&held))
            }
            (Op::Make { parent, name, kind }, Some(Outcome::Made(number))) => {
                let index = self.make(*parent, name, *kind)?;
                self.observe(index, &Stat::identity(*number, *kind))
            }
            (Op::Snapshot(_), Some(Outcome::Together(reads))) => {
                return reads
                    .iter()
                    .try_fold(self, |tree, (read, answer)| tree.reread(read, answer));
            }
            (_, None | Some(Outcome::Done)) => self.change(op).is_some(),
            _ => false,
        };
        fits.then_some(self)
    }

    /// One read of a snapshot. None fails, for each follows from what an earlier one showed.
    fn reread(self, read: &Op, answer: &Outcome) -> Option<Tree> {
        let mut errors = Errors::default();
        self.find_errors(read, &mut errors)?;
        (!errors.certain && Tree::only_reads(answer)).then(|| self.succeed(read, Some(answer)))?
    }

    /// Checks attributes, and learns the inode's number, which no other inode may ever have had.
    fn observe(&mut self, index: Index, stat: &Stat) -> bool {
        if self.inodes[&index].number.is_none() && self.index(stat.ino).is_none() {
            self.at(index).number = Some(stat.ino);
        }
        if stat.times.is_some_and(|told| !self.at(index).times.observe(told)) {
            return false;
        }
        let inode = &self.inodes[&index];
        let subdirectories =
            inode.entries.values().filter(|child| self.inodes[child].kind == Kind::Directory);
        let links = match inode.kind {
            Kind::Directory => 2 * inode.names + subdirectories.count() as u32,
            _ => inode.names,
        };
        (inode.number, inode.kind) == (Some(stat.ino), stat.kind)
            && stat.links.is_none_or(|told| told == links)
            && stat.mode.is_none_or(|told| told == inode.mode)
            && (inode.kind != Kind::File
                || stat.size.is_none_or(|told| told == inode.contents.bytes.len() as u64))
    }

    fn make(&mut self, parent: u64, name: &str, kind: Kind) -> Option<Index> {
        let mut birthplace = DefaultHasher::new();
        (parent, name).hash(&mut birthplace);
        let index = (birthplace.finish() / 2..).find(|index| !self.inodes.contains_key(index))?;
        self.inodes.insert(index, Inode::new(kind, None));
        self.numbered(parent)?.modified().entries.insert(name.to_owned(), index);
        Some(index)
    }

    /// `None` if the call is a read.
    fn change(&mut self, op: &Op) -> Option<()> {
        match op {
            Op::Make { parent, name, kind } => _ = self.make(*parent, name, *kind)?,
            Op::Link { ino, parent, name } => {
                let index = self.index(*ino)?;
                self.at(index).changed().names += 1;
                self.numbered(*parent)?.modified().entries.insert(name.clone(), index);
            }
            Op::Unlink { parent, name } | Op::Rmdir { parent, name } => {
                let index = self.numbered(*parent)?.modified().entries.remove(name)?;
                self.at(index).changed().names -= 1;
            }
            Op::Rename { parent, name, new_parent, new_name, mode } => {
                self.rename((*parent, name), (*new_parent, new_name), *mode)?;
            }
            Op::Chmod { ino, mode } => match self.numbered(*ino)? {
                inode if inode.mode == *mode => inode.times.repeat(inode.kind),
                inode => inode.changed().mode = *mode,
            },
            Op::SetTimes { ino, accessed, modified } => {
                let inode = self.numbered(*ino)?;
                inode.times.set(inode.kind, *accessed, *modified);
            }
            Op::Open { ino, descriptor } => {
                _ = self.numbered(*ino)?.descriptors.insert(*descriptor)
            }
            Op::Close { ino, descriptor } => {
                let inode = self.numbered(*ino)?;
                inode.descriptors.remove(descriptor);
                inode.locks.release(*descriptor, Span::WHOLE);
            }
            Op::Write { ino, offset, data } => self.edit(*ino, |bytes| {
                let range = *offset as usize..*offset as usize + data.len();
                bytes.resize(bytes.len().max(range.end), 0);
                bytes[range].copy_from_slice(data);
            })?,
            Op::Append { ino, data } => self.edit(*ino, |bytes| bytes.extend(data))?,
            Op::Truncate { ino, size } => {
                self.edit(*ino, |bytes| bytes.resize(*size as usize, 0))?
            }
            Op::Lock { ino, owner, exclusive } => {
                self.numbered(*ino)?.locks.take(*owner, Claim::whole(*exclusive));
            }
            Op::LockRange { ino, owner, claim, .. } => {
                self.numbered(*ino)?.locks.take(*owner, *claim)
            }
            Op::Unlock { ino, owner, span } => self.numbered(*ino)?.locks.release(*owner, *span),
            Op::Lookup { .. }
            | Op::List { .. }
            | Op::Stat { .. }
            | Op::Read { .. }
            | Op::TestLock { .. }
            | Op::Snapshot(_) => return None,
        }
        Some(())
    }

    fn edit(&mut self, ino: u64, edit: impl FnOnce(&mut Vec<u8>)) -> Option<()> {
        self.numbered(ino)?.modified().contents.edit(edit);
        Some(())
    }

    fn rename(&mut self, from: (u64, &str), to: (u64, &str), mode: RenameMode) -> Option<()> {
        let source = self.inode(from.0)?.entries[from.1];
        // Two names of one file: POSIX leaves both.
        if self.inode(to.0)?.entries.get(to.1) == Some(&source) {
            return Some(());
        }
        self.at(source).changed();
        self.numbered(from.0)?.modified().entries.remove(from.1);
        match self.numbered(to.0)?.modified().entries.insert(to.1.to_owned(), source) {
            Some(target) if mode == RenameMode::Exchange => {
                self.at(target).changed();
                self.numbered(from.0)?.entries.insert(from.1.to_owned(), target);
            }
            Some(target) => self.at(target).changed().names -= 1,
            None => {}
        }
        Some(())
    }
}
