//! The contents of blobs, which stay out of the engine so that it never rewrites them.
//!
//! A payload is durable before the record that names it, and is checked against its id whenever it
//! is read whole. So a file needs no draft name: a torn one is a stray that no record names.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use nix::fcntl::{FcntlArg, OFlag, PosixFadviseAdvice, fcntl, posix_fadvise};
use parking_lot::{Mutex, RwLock};

use super::aside;
use super::blocks::{BLOCK_BYTES, Blocks};
use super::files::{is_exhaustion, must_exist, sync_directory, sync_together, unless_missing};
use crate::BlobId;
use crate::wire::Excerpt;

pub(super) const BLOBS: &str = "blobs";
/// How many written files wait, open, for their sync, each with its directory.
const OPEN_FILES: usize = 32;
/// A payload this large bypasses the page cache. That takes a third of the processor time, and
/// leaves the cache to the records.
const DIRECT_BYTES: usize = 512 << 10;

/// Contents by blob id.
pub(crate) trait Payloads: Send + Sync {
    /// Stores all of `payloads` durably, replacing damaged copies.
    fn write(&self, payloads: &[(BlobId, Bytes)]) -> io::Result<()>;

    /// The contents, unless they are missing, cannot be read or do not match the id.
    fn read(&self, id: &BlobId) -> io::Result<Option<Bytes>>;

    /// Some of the contents, which may be damaged.
    fn read_excerpt(&self, excerpt: &Excerpt) -> io::Result<Option<Bytes>> {
        Ok(self.read(&excerpt.id)?.and_then(|whole| excerpt.of(&whole)))
    }

    /// Removes a payload, if present. A crash may bring it back.
    fn remove(&self, id: &BlobId) -> io::Result<()>;

    /// The stored payloads in one of 256 groups, whole or not.
    fn list(&self, group: u8) -> io::Result<Vec<BlobId>>;

    /// Frees the inodes of groups that hold nothing.
    fn remove_empty_groups(&self) {}
}

fn group_of(id: &BlobId) -> u8 {
    xxhash_rust::xxh3::xxh3_64(id.name()) as u8
}

#[derive(Default)]
pub(super) struct MemoryPayloads(RwLock<BTreeMap<BlobId, Bytes>>);

impl Payloads for MemoryPayloads {
    fn write(&self, payloads: &[(BlobId, Bytes)]) -> io::Result<()> {
        self.0.write().extend(payloads.iter().cloned());
        Ok(())
    }

    fn read(&self, id: &BlobId) -> io::Result<Option<Bytes>> {
        let contents = self.0.read().get(id).cloned();
        Ok(contents.filter(|contents| id.matches(contents)))
    }

    fn remove(&self, id: &BlobId) -> io::Result<()> {
        self.0.write().remove(id);
        Ok(())
    }

    fn list(&self, group: u8) -> io::Result<Vec<BlobId>> {
        Ok(self.0.read().keys().filter(|id| group_of(id) == group).cloned().collect())
    }
}

/// One file per blob, at `GROUP/NAME-SIZE-CHECKSUM`.
pub(super) struct PayloadFiles {
    root: PathBuf,
    /// The data directory, in whose set-aside contents a whole copy of a blob may be.
    lender: Option<PathBuf>,
    /// Locked for as long as a file is incomplete.
    buffer: Mutex<Blocks>,
}

impl PayloadFiles {
    /// Reading from these changes nothing.
    pub(super) fn in_place(directory: &Path) -> Self {
        Self { root: directory.join(BLOBS), lender: None, buffer: Mutex::default() }
    }

    pub(super) fn open(directory: &Path) -> io::Result<Self> {
        let files = Self { lender: Some(directory.into()), ..Self::in_place(directory) };
        // A killed predecessor may have made a group's directory and not synced it.
        sync_directory(&files.root)?;
        Ok(files)
    }

    fn directory(&self, group: u8) -> PathBuf {
        self.root.join(format!("{group:02x}"))
    }

    fn path(&self, id: &BlobId) -> PathBuf {
        self.directory(group_of(id)).join(file_name(id))
    }

    fn set_aside(&self) -> Vec<Self> {
        let kept = self.lender.iter().flat_map(|lender| aside::list(lender).unwrap_or_default());
        kept.map(|directory| Self::in_place(&directory)).collect()
    }

    /// Makes the blob's file with `make`, unless a whole one is there. The buffer must be locked.
    fn make_file<T>(
        &self,
        id: &BlobId,
        make: impl Fn(&Path) -> io::Result<T>,
    ) -> io::Result<Option<T>> {
        let path = self.path(id);
        match make(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                must_exist(&self.root, fs::create_dir(self.directory(group_of(id))))?;
                sync_directory(&self.root)?;
            }
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                // A whole copy may have been acknowledged, so it must not be torn by a rewrite.
                if self.whole_contents(id)?.is_some() {
                    return Ok(None);
                }
                fs::remove_file(&path)?;
            }
            made => return made.map(Some),
        }
        make(&path).map(Some)
    }

    /// Links a whole copy that was set aside, so that a refill needs no room for it. Returns the
    /// contents, and whether the link was made. The buffer must be locked.
    fn take_back(&self, id: &BlobId, set_aside: &[Self]) -> Option<(Bytes, bool)> {
        set_aside.iter().find_map(|kept| {
            let contents = kept.whole_contents(id).ok()??;
            Some((contents, self.make_file(id, |path| fs::hard_link(kept.path(id), path)).is_ok()))
        })
    }

    /// Writes one file, and starts it on its way to the disk.
    fn start_writing(&self, id: &BlobId, contents: &[u8], set_aside: &[Self]) -> io::Result<File> {
        let mut buffer = self.buffer.lock();
        let made = match self.take_back(id, set_aside) {
            Some((_, true)) => None,
            _ => self.make_file(id, |path| File::create_new(path))?,
        };
        let Some(file) = made else { return File::open(self.path(id)) };
        let written = match write_directly(&file, contents, &mut buffer) {
            Err(unsupported) if unsupported.kind() == io::ErrorKind::InvalidInput => 0,
            other => other?,
        };
        file.write_all_at(&contents[written..], written as u64)?;
        // This advice starts the write-back of dirty pages, and leaves them cached.
        let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        Ok(file)
    }

    fn whole_contents(&self, id: &BlobId) -> io::Result<Option<Bytes>> {
        let read = |file: File| {
            // The size comes from a peer, but we wrote a file with that size in its name.
            let mut contents = Vec::with_capacity(id.size() + 1);
            file.take(id.size() as u64 + 1).read_to_end(&mut contents)?;
            Ok(Bytes::from(contents))
        };
        match File::open(self.path(id)).and_then(read) {
            Err(error) if is_exhaustion(&error) => Err(error),
            found => Ok(found.ok().filter(|contents| id.matches(contents))),
        }
    }
}

/// Writes the whole blocks of large contents, and returns how many bytes that was.
fn write_directly(file: &File, contents: &[u8], buffer: &mut Blocks) -> io::Result<usize> {
    if contents.len() < DIRECT_BYTES {
        return Ok(0);
    }
    let blocks = &contents[..contents.len() - contents.len() % BLOCK_BYTES];
    fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT))?;
    let written = file.write_all_at(buffer.fill(&[blocks], blocks.len()), 0);
    fcntl(file, FcntlArg::F_SETFL(OFlag::empty()))?;
    written.map(|()| blocks.len())
}

impl Payloads for PayloadFiles {
    fn write(&self, payloads: &[(BlobId, Bytes)]) -> io::Result<()> {
        if payloads.is_empty() {
            return Ok(());
        }
        let set_aside = self.set_aside();
        for some in payloads.chunks(OPEN_FILES) {
            let files =
                some.iter().map(|(id, contents)| self.start_writing(id, contents, &set_aside));
            let groups: BTreeSet<u8> = some.iter().map(|(id, _)| group_of(id)).collect();
            let directories = groups.into_iter().map(|group| self.directory(group));
            let directories = directories.map(|path| must_exist(&path, File::open(&path)));
            sync_together(&files.chain(directories).collect::<io::Result<Vec<_>>>()?)?;
        }
        Ok(())
    }

    fn read(&self, id: &BlobId) -> io::Result<Option<Bytes>> {
        if let Some(contents) = self.whole_contents(id)? {
            return Ok(Some(contents));
        }
        let (path, set_aside) = (self.path(id), self.set_aside());
        let is_there = path.symlink_metadata().is_ok();
        if !is_there && set_aside.is_empty() {
            return Ok(None);
        }
        // A replica that is behind may be asked for a blob just as it writes it.
        let _nothing_is_incomplete = self.buffer.lock();
        if let Some(contents) = self.whole_contents(id)? {
            return Ok(Some(contents));
        }
        if let Some((contents, is_linked)) = self.take_back(id, &set_aside) {
            if is_linked {
                File::open(&path)?.sync_data()?;
                sync_directory(&self.directory(group_of(id)))?;
            }
            return Ok(Some(contents));
        }
        if is_there {
            tracing::warn!(?path, "a blob is corrupt or cannot be read");
        }
        Ok(None)
    }

    /// Whatever goes wrong here, the asker turns to a whole read, which says why.
    fn read_excerpt(&self, excerpt: &Excerpt) -> io::Result<Option<Bytes>> {
        let (Some(bytes), Ok(file)) = (excerpt.bytes(), File::open(self.path(&excerpt.id))) else {
            return Ok(None);
        };
        let mut contents = vec![0; bytes.len()];
        Ok(file.read_exact_at(&mut contents, bytes.start as u64).ok().map(|()| contents.into()))
    }

    fn remove(&self, id: &BlobId) -> io::Result<()> {
        unless_missing(fs::remove_file(self.path(id))).map(drop)
    }

    fn list(&self, group: u8) -> io::Result<Vec<BlobId>> {
        let mut ids = Vec::new();
        for entry in unless_missing(fs::read_dir(self.directory(group)))?.into_iter().flatten() {
            ids.extend(entry?.file_name().to_str().and_then(parse_file_name));
        }
        Ok(ids)
    }

    fn remove_empty_groups(&self) {
        let _no_file_is_being_made = self.buffer.lock();
        for group in 0..=u8::MAX {
            let _unless_it_holds_something = fs::remove_dir(self.directory(group));
        }
    }
}

fn file_name(id: &BlobId) -> String {
    let name: String = id.name().iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{name}-{}-{:016x}", id.size(), id.checksum())
}

fn parse_file_name(text: &str) -> Option<BlobId> {
    let (name, rest) = text.split_once('-')?;
    let (size, checksum) = rest.split_once('-')?;
    let byte_at = |at| u8::from_str_radix(name.get(at..at + 2)?, 16).ok();
    let name: Vec<u8> = (0..name.len()).step_by(2).map(byte_at).collect::<Option<_>>()?;
    let id = BlobId::from_parts(&name, size.parse().ok()?, u64::from_str_radix(checksum, 16).ok()?);
    (file_name(&id) == text).then_some(id)
}

#[cfg(test)]
mod tests;
