//! The contents of blobs, which stay out of the engine so that it never rewrites them.
//!
//! A payload is durable before the record that names it, and is checked against its id whenever it
//! is read. So a file needs no draft name: a torn one is a stray that no record names.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bytes::Bytes;
use nix::fcntl::{FcntlArg, OFlag, PosixFadviseAdvice, fcntl, posix_fadvise};
use parking_lot::{Mutex, RwLock};

use super::blocks::{BLOCK_BYTES, Blocks};
use super::files::{sync_directory, unless_missing};
use crate::BlobId;

/// How many written files wait, open, for their sync.
const OPEN_FILES: usize = 64;
/// A payload this large bypasses the page cache. That takes a third of the processor time, and
/// leaves the cache to the records.
const DIRECT_BYTES: usize = 512 << 10;

/// Contents by blob id.
pub(crate) trait Payloads: Send + Sync {
    /// Stores all of `payloads` durably, replacing damaged copies.
    fn write(&self, payloads: &[(BlobId, Bytes)]) -> io::Result<()>;

    /// The contents, unless they are missing or do not match the id.
    fn read(&self, id: &BlobId) -> io::Result<Option<Bytes>>;

    /// Removes a payload, if present. A crash may bring it back.
    fn remove(&self, id: &BlobId) -> io::Result<()>;

    /// The stored payloads in one of 256 groups, whole or not.
    fn list(&self, group: u8) -> io::Result<Vec<BlobId>>;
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
    /// Locked for as long as a file is incomplete.
    buffer: Mutex<Blocks>,
}

impl PayloadFiles {
    pub(super) fn open(root: PathBuf) -> io::Result<Self> {
        fs::create_dir_all(&root)?;
        // A killed predecessor may have made a group's directory and not synced it.
        sync_directory(&root)?;
        Ok(Self { root, buffer: Mutex::default() })
    }

    fn directory(&self, group: u8) -> PathBuf {
        self.root.join(format!("{group:02x}"))
    }

    fn path(&self, id: &BlobId) -> PathBuf {
        self.directory(group_of(id)).join(file_name(id))
    }

    /// Writes one file, and starts it on its way to the disk.
    fn start_writing(&self, id: &BlobId, contents: &[u8]) -> io::Result<File> {
        let (path, mut buffer) = (self.path(id), self.buffer.lock());
        let file = match File::create_new(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                fs::create_dir_all(self.directory(group_of(id)))?;
                sync_directory(&self.root)?;
                File::create_new(&path)?
            }
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                // A whole copy may have been acknowledged, so it must not be torn by a rewrite.
                if self.contents(id).is_ok_and(|found| found.is_some_and(|it| id.matches(&it))) {
                    return File::open(&path);
                }
                File::create(&path)?
            }
            created => created?,
        };
        let written = match write_directly(&file, contents, &mut buffer) {
            Err(unsupported) if unsupported.kind() == io::ErrorKind::InvalidInput => 0,
            other => other?,
        };
        file.write_all_at(&contents[written..], written as u64)?;
        // This advice starts the write-back of dirty pages, and leaves them cached.
        let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        Ok(file)
    }

    /// What the blob's file holds, right or wrong.
    fn contents(&self, id: &BlobId) -> io::Result<Option<Bytes>> {
        let Some(file) = unless_missing(File::open(self.path(id)))? else { return Ok(None) };
        // The size comes from a peer, but we wrote a file with that size in its name.
        let mut contents = Vec::with_capacity(id.size() + 1);
        file.take(id.size() as u64 + 1).read_to_end(&mut contents)?;
        Ok(Some(contents.into()))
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
        // Writing several before syncing any lets them share a filesystem journal commit.
        for some in payloads.chunks(OPEN_FILES) {
            let files = some.iter().map(|(id, contents)| self.start_writing(id, contents));
            files.collect::<io::Result<Vec<_>>>()?.iter().try_for_each(File::sync_data)?;
        }
        let groups: BTreeSet<u8> = payloads.iter().map(|(id, _)| group_of(id)).collect();
        groups.into_iter().try_for_each(|group| sync_directory(&self.directory(group)))
    }

    fn read(&self, id: &BlobId) -> io::Result<Option<Bytes>> {
        let is_damaged = |found: &Option<Bytes>| found.as_ref().is_some_and(|it| !id.matches(it));
        let found = self.contents(id)?;
        if !is_damaged(&found) {
            return Ok(found);
        }
        // A replica that is behind may be asked for a blob just as it writes it.
        let _nothing_is_incomplete = self.buffer.lock();
        let found = self.contents(id)?;
        if is_damaged(&found) {
            tracing::warn!(path = ?self.path(id), "a blob is corrupt; `fsck --repair` replaces it");
            return Ok(None);
        }
        Ok(found)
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
mod tests {
    use std::path::Path;

    use super::*;

    fn blob(name: &[u8], contents: &[u8]) -> (BlobId, Bytes) {
        (BlobId::of(name, contents), Bytes::copy_from_slice(contents))
    }

    fn list_all(payloads: &dyn Payloads) -> BTreeSet<BlobId> {
        (0..=u8::MAX).flat_map(|group| payloads.list(group).unwrap()).collect()
    }

    #[test]
    fn both_flavours_store_list_and_remove() {
        let root = tempfile::tempdir().unwrap();
        let files = PayloadFiles::open(root.path().into()).unwrap();
        let mut blobs: Vec<_> = (0..100).map(|n| blob(&[n, b'/', 0], b"contents")).collect();
        blobs.extend([blob(b"", b""), blob(&[0xff; 64], b"longest name"), blob(b"", b"same name")]);
        let large = Vec::from_iter((0..DIRECT_BYTES + 5000).map(|at| (at % 251) as u8));
        blobs.extend([blob(b"ragged", &large), blob(b"even", &large[..DIRECT_BYTES])]);
        for payloads in [&files as &dyn Payloads, &MemoryPayloads::default()] {
            payloads.write(&blobs).unwrap();
            payloads.write(&blobs[..2]).unwrap();
            assert_eq!(list_all(payloads), blobs.iter().map(|(id, _)| id.clone()).collect());
            for (id, contents) in &blobs {
                assert_eq!(payloads.read(id).unwrap().as_ref(), Some(contents));
                payloads.remove(id).unwrap();
                payloads.remove(id).unwrap();
                assert_eq!(payloads.read(id).unwrap(), None);
            }
            assert!(list_all(payloads).is_empty());
        }
    }

    #[test]
    fn a_damaged_file_is_never_returned_and_is_replaced_by_a_write() {
        let root = tempfile::tempdir().unwrap();
        let files = PayloadFiles::open(root.path().into()).unwrap();
        let whole = [blob(b"name", b"contents")];
        let (id, contents) = &whole[0];
        files.write(&whole).unwrap();
        for damaged in ["", "cont", "contentz", "contents and more"] {
            fs::write(files.path(id), damaged).unwrap();
            assert_eq!(files.read(id).unwrap(), None, "{damaged:?}");
            files.write(&whole).unwrap();
            assert_eq!(files.read(id).unwrap().as_ref(), Some(contents));
        }
    }

    #[test]
    fn a_file_that_is_still_being_written_is_not_taken_for_damaged() {
        let root = tempfile::tempdir().unwrap();
        let files = PayloadFiles::open(root.path().into()).unwrap();
        for name in 0..20 {
            let whole = [blob(&[name], &vec![name; 2 * DIRECT_BYTES + 1])];
            std::thread::scope(|scope| {
                let writer = scope.spawn(|| files.write(&whole).unwrap());
                while !files.path(&whole[0].0).exists() && !writer.is_finished() {
                    std::thread::yield_now();
                }
                assert!(files.read(&whole[0].0).unwrap().is_some());
            });
        }
    }

    #[test]
    fn paths_are_pinned_and_other_files_are_not_payloads() {
        let files = PayloadFiles { root: PathBuf::new(), buffer: Mutex::default() };
        // XXH3 of no bytes is 0x2d06800538d394c2.
        assert_eq!(files.path(&BlobId::of(b"", b"")), Path::new("c2/-0-2d06800538d394c2"));
        assert_eq!(file_name(&BlobId::from_parts(b"\x01z", 10, 255)), "017a-10-00000000000000ff");
        for other in ["notes.txt", "0-1-00000000000000ff", "é0-1-0", "01-+1-00000000000000ff"] {
            assert_eq!(parse_file_name(other), None);
        }
    }
}
