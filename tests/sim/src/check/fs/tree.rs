//! The filesystem model: POSIX's rules on a tree in memory, sharing no code with the product.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use libc::{EAGAIN, EEXIST, EINVAL, EISDIR, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, ESTALE};

use super::{Kind, Op, Outcome, ROOT, RenameMode, Stat};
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
    /// Owner, and whether the lock is exclusive.
    locks: BTreeMap<u64, bool>,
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
        let (entries, contents, locks) = Default::default();
        Arc::new(Inode { number, kind, mode, names: 1, entries, contents, locks })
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

/// POSIX lets a call report any one of the errors that apply.
#[derive(Default)]
struct Errors {
    allowed: Vec<i32>,
    certain: bool,
}

impl Errors {
    fn must(&mut self, applies: bool, errnos: &[i32]) {
        self.may(applies, errnos);
        self.certain |= applies;
    }

    fn may(&mut self, applies: bool, errnos: &[i32]) {
        if applies {
            self.allowed.extend(errnos);
        }
    }
}

const GONE: &[i32] = &[ENOENT, ESTALE];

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

    fn contains(&self, ancestor: Index, inner: Index) -> bool {
        let mut children = self.inodes[&ancestor].entries.values();
        ancestor == inner || children.any(|&child| self.contains(child, inner))
    }

    /// What `name` names in the directory `parent`.
    fn entry(&self, parent: u64, name: &str, errors: &mut Errors) -> Option<Option<Index>> {
        let parent = self.inode(parent)?;
        errors.must(parent.names == 0, GONE);
        errors.must(parent.kind != Kind::Directory, &[ENOTDIR]);
        Some(parent.entries.get(name).copied())
    }

    /// `None` if the call names an inode that does not exist yet.
    fn find_errors(&self, op: &Op, errors: &mut Errors) -> Option<()> {
        match op {
            Op::Lookup { parent, name } => {
                let found = self.entry(*parent, name, errors)?;
                errors.must(found.is_none(), &[ENOENT]);
            }
            Op::Make { parent, name, .. } => {
                let found = self.entry(*parent, name, errors)?;
                errors.must(found.is_some(), &[EEXIST]);
            }
            Op::Link { ino, parent, name } => {
                let (found, inode) = (self.entry(*parent, name, errors)?, self.inode(*ino)?);
                errors.must(found.is_some(), &[EEXIST]);
                errors.must(inode.names == 0, GONE);
                errors.must(inode.kind == Kind::Directory, &[EPERM]);
            }
            Op::Unlink { parent, name } | Op::Rmdir { parent, name } => {
                match self.entry(*parent, name, errors)? {
                    Some(index) => self.removal(index, matches!(op, Op::Rmdir { .. }), errors),
                    None => errors.must(true, &[ENOENT]),
                }
            }
            Op::Rename { parent, name, new_parent, new_name, mode } => {
                let source = self.entry(*parent, name, errors)?;
                let target = self.entry(*new_parent, new_name, errors)?;
                errors.must(source.is_none(), &[ENOENT]);
                errors.must(*mode == RenameMode::Exchange && target.is_none(), &[ENOENT]);
                errors.must(*mode == RenameMode::NoReplace && target.is_some(), &[EEXIST]);
                let Some(source) = source else { return Some(()) };
                errors.must(self.contains(source, self.index(*new_parent)?), &[EINVAL]);
                let Some(target) = target.filter(|&target| target != source) else {
                    return Some(());
                };
                let holds_source = self.contains(target, self.index(*parent)?);
                if *mode == RenameMode::Exchange {
                    errors.must(holds_source, &[EINVAL]);
                } else {
                    errors.must(holds_source, &[ENOTEMPTY]);
                    self.removal(target, self.inodes[&source].kind == Kind::Directory, errors);
                }
            }
            Op::Lock { ino, owner, exclusive } => {
                let inode = self.inode(*ino)?;
                let mut others = inode.locks.iter().filter(|(other, _)| *other != owner);
                errors.must(others.any(|(_, held)| *held || *exclusive), &[EAGAIN]);
                errors.may(inode.names == 0, GONE);
            }
            Op::List { ino }
            | Op::Stat { ino }
            | Op::Chmod { ino, .. }
            | Op::Read { ino }
            | Op::Write { ino, .. }
            | Op::Append { ino, .. }
            | Op::Truncate { ino, .. }
            | Op::Unlock { ino, .. } => errors.may(self.inode(*ino)?.names == 0, GONE),
        }
        Some(())
    }

    /// The errors of removing an inode that is expected to be a directory, or not to be one.
    fn removal(&self, index: Index, as_directory: bool, errors: &mut Errors) {
        let inode = &self.inodes[&index];
        errors.must(as_directory && inode.kind != Kind::Directory, &[ENOTDIR]);
        errors.must(!as_directory && inode.kind == Kind::Directory, &[EISDIR]);
        errors.must(as_directory && !inode.entries.is_empty(), &[ENOTEMPTY]);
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
            (Op::Make { parent, name, kind }, Some(Outcome::Made(number))) => {
                let index = self.make(*parent, name, *kind)?;
                self.observe(index, &Stat::identity(*number, *kind))
            }
            (_, None | Some(Outcome::Done)) => self.change(op).is_some(),
            _ => false,
        };
        fits.then_some(self)
    }

    /// Checks attributes, and learns the inode's number, which no other inode may ever have had.
    fn observe(&mut self, index: Index, stat: &Stat) -> bool {
        if self.inodes[&index].number.is_none() && self.index(stat.ino).is_none() {
            self.at(index).number = Some(stat.ino);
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
        self.numbered(parent)?.entries.insert(name.to_owned(), index);
        Some(index)
    }

    /// `None` if the call is a read.
    fn change(&mut self, op: &Op) -> Option<()> {
        match op {
            Op::Make { parent, name, kind } => _ = self.make(*parent, name, *kind)?,
            Op::Link { ino, parent, name } => {
                let index = self.index(*ino)?;
                self.at(index).names += 1;
                self.numbered(*parent)?.entries.insert(name.clone(), index);
            }
            Op::Unlink { parent, name } | Op::Rmdir { parent, name } => {
                let index = self.numbered(*parent)?.entries.remove(name)?;
                self.at(index).names -= 1;
            }
            Op::Rename { parent, name, new_parent, new_name, mode } => {
                let source = self.inode(*parent)?.entries[name];
                let target = self.numbered(*new_parent)?.entries.insert(new_name.clone(), source);
                match target {
                    // Two names of one file: POSIX leaves both.
                    Some(target) if target == source => {}
                    Some(target) if *mode == RenameMode::Exchange => {
                        self.numbered(*parent)?.entries.insert(name.clone(), target);
                    }
                    _ => {
                        self.numbered(*parent)?.entries.remove(name);
                        target.into_iter().for_each(|target| self.at(target).names -= 1);
                    }
                }
            }
            Op::Chmod { ino, mode } => self.numbered(*ino)?.mode = *mode,
            Op::Write { ino, offset, data } => self.numbered(*ino)?.contents.edit(|bytes| {
                let range = *offset as usize..*offset as usize + data.len();
                bytes.resize(bytes.len().max(range.end), 0);
                bytes[range].copy_from_slice(data);
            }),
            Op::Append { ino, data } => self.numbered(*ino)?.contents.edit(|b| b.extend(data)),
            Op::Truncate { ino, size } => {
                self.numbered(*ino)?.contents.edit(|bytes| bytes.resize(*size as usize, 0));
            }
            Op::Lock { ino, owner, exclusive } => {
                self.numbered(*ino)?.locks.insert(*owner, *exclusive);
            }
            Op::Unlock { ino, owner } => _ = self.numbered(*ino)?.locks.remove(owner),
            Op::Lookup { .. } | Op::List { .. } | Op::Stat { .. } | Op::Read { .. } => return None,
        }
        Some(())
    }
}
