//! One pass over every record.
//!
//! Inodes are read first. Whatever changes an inode's names or contents also changes its version,
//! so if that is still the same afterwards, all that the survey says about the inode is exact.

use std::collections::{BTreeMap, BTreeSet};

use bizur::{Entry, Key, Version};
use futures_util::TryStreamExt;

use super::{Check, ProblemKind};
use crate::layout::{Blob, EntryTarget, Extents, Inode, Usage, Value, decode_counter, keys};
use crate::records::Seen;
use crate::{Error, Ino, Kind, Result};

#[derive(Default)]
pub struct Survey {
    pub inodes: BTreeMap<Ino, Summary>,
    /// The entries that name each directory.
    pub directory_names: BTreeMap<Ino, Vec<SurveyedName>>,
    /// Entries whose inode was not seen, or is of another kind.
    pub odd_entries: Vec<(SurveyedName, EntryTarget)>,
    /// What was found of inodes that were not seen themselves.
    pub ownerless: BTreeMap<Ino, InodeCounts>,
    /// Inodes with a record that cannot be decoded. Their counts prove nothing.
    pub illegible: BTreeSet<Ino>,
    pub marks: BTreeSet<Ino>,
    pub blobs: BTreeSet<Blob>,
    pub inline_bytes: u64,
    /// The directories that have one.
    pub quotas: BTreeSet<Ino>,
    /// By project.
    pub usage: BTreeMap<Ino, Usage>,
}

pub struct Summary {
    pub version: Version,
    pub kind: Kind,
    pub parent: Option<Ino>,
    pub size: u64,
    /// What the inode says. Its `end` is the size, or unbounded while it is being trimmed.
    pub claimed: InodeCounts,
    pub found: InodeCounts,
}

#[derive(Clone, Copy, Default)]
pub struct InodeCounts {
    pub links: u32,
    pub subdirectories: i64,
    pub data_bytes: u64,
    pub blobs: u64,
    pub end: u64,
}

#[derive(Clone)]
pub struct SurveyedName {
    pub directory: Ino,
    pub key: Key,
    pub version: Version,
}

impl std::fmt::Display for SurveyedName {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = keys::name_of(&self.key);
        write!(formatter, "\"{}\" in directory {}", name.escape_ascii(), self.directory)
    }
}

type Visit = fn(&mut Survey, Ino, &Entry) -> Result<()>;

impl Survey {
    pub async fn take(check: &mut Check<'_>) -> Result<Self> {
        let passes: [(&str, u8, Visit); 5] = [
            ("inodes", keys::INODE, Self::inode),
            ("entries", keys::ENTRY, Self::entry),
            ("link counts", keys::SUBDIRECTORIES, Self::subdirectories),
            ("chunks", keys::CHUNK, Self::chunk),
            ("orphans", keys::MARK, Self::mark),
        ];
        let mut survey = Self::default();
        for (phase, kind, visit) in passes {
            let mut advance = check.begin(phase, None);
            let mut entries = check.client.entries(&[kind]);
            while let Some(entry) = entries.try_next().await? {
                let visited = keys::ino_of(&entry.key).and_then(|ino| {
                    visit(&mut survey, ino, &entry)
                        .inspect_err(|_| _ = survey.illegible.insert(ino))
                });
                match visited {
                    Err(Error::Corrupt(what)) => {
                        let key = entry.key.bytes().escape_ascii();
                        let description = format!("{what}, under key \"{key}\"");
                        check.report(ProblemKind::MalformedRecord, description, false);
                    }
                    other => other?,
                }
                advance();
            }
        }
        Ok(survey)
    }

    pub fn count_named(&self, directories: bool) -> u64 {
        let named = self.inodes.iter().filter(|(_, inode)| inode.claimed.links > 0);
        named.filter(|(ino, _)| ino.is_directory() == directories).count() as u64
    }

    pub fn count_orphans(&self) -> u64 {
        let unnamed = |ino: &&Ino| self.inodes.get(ino).is_none_or(|seen| seen.claimed.links == 0);
        self.marks.iter().filter(unnamed).count() as u64
    }

    fn found(&mut self, ino: Ino) -> &mut InodeCounts {
        match self.inodes.get_mut(&ino) {
            Some(inode) => &mut inode.found,
            None => self.ownerless.entry(ino).or_default(),
        }
    }

    fn inode(&mut self, ino: Ino, entry: &Entry) -> Result<()> {
        let Seen { version, value: inode } = Seen::<Inode>::decode(&entry.record)?;
        let Inode { kind, parent, size, links, data_bytes, blobs, .. } = inode;
        self.quotas.extend(inode.extension.quota.filter(|_| links > 0).map(|_| ino));
        if let Some((project, more)) = Usage::of(ino, &inode) {
            let sum = self.usage.entry(project).or_default();
            *sum = *sum + more;
        }
        let end = if inode.trimming { u64::MAX } else { size };
        let claimed = InodeCounts { links, subdirectories: 0, data_bytes, blobs, end };
        self.inodes.insert(
            ino,
            Summary { version, kind, parent, size, claimed, found: InodeCounts::default() },
        );
        Ok(())
    }

    fn entry(&mut self, directory: Ino, entry: &Entry) -> Result<()> {
        let target = EntryTarget::decode(&entry.record.value)?;
        let name =
            || SurveyedName { directory, key: entry.key.clone(), version: entry.record.version };
        self.found(directory).subdirectories += i64::from(target.ino.is_directory());
        if target.ino.is_directory() {
            self.directory_names.entry(target.ino).or_default().push(name());
        }
        let inode = self.inodes.get_mut(&target.ino);
        if inode.as_ref().is_none_or(|inode| inode.kind != target.kind) {
            self.odd_entries.push((name(), target));
        }
        if let Some(inode) = inode {
            inode.found.links += 1;
        }
        Ok(())
    }

    fn subdirectories(&mut self, ino: Ino, entry: &Entry) -> Result<()> {
        if let Some(inode) = self.inodes.get_mut(&ino) {
            inode.claimed.subdirectories = decode_counter(&entry.record.value)?;
        }
        Ok(())
    }

    fn chunk(&mut self, ino: Ino, entry: &Entry) -> Result<()> {
        let chunk = Extents::decode(&entry.record.value)?;
        let blobs = chunk.blobs();
        let found = self.found(ino);
        found.data_bytes += chunk.data_bytes();
        found.blobs += blobs.len() as u64;
        found.end = found.end.max(chunk.span().end);
        self.inline_bytes += chunk.inline_bytes();
        self.blobs.extend(blobs);
        Ok(())
    }

    fn mark(&mut self, ino: Ino, _: &Entry) -> Result<()> {
        self.marks.insert(ino);
        Ok(())
    }
}
