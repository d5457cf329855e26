//! Small steps that all of the data directory's files need.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::panic::resume_unwind;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::blocks::BLOCK_BYTES;

const SYNCS_AT_ONCE: usize = 16;

/// `what` reads on from "the data directory is damaged:".
pub(super) fn damage(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

/// Whether the process or the system is short of something, which says nothing about the file.
pub(super) fn is_exhaustion(error: &io::Error) -> bool {
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(errno, Some(Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM))
}

/// An engine's error, in which a file that is gone or too short counts as damage.
pub(super) fn engine_error(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof => {
            damage(format!("a file in `records` is gone or cut short ({error})"))
        }
        _ => error,
    }
}

pub(super) fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub(super) fn must_exist<T>(path: &Path, result: io::Result<T>) -> io::Result<T> {
    let name = path.file_name().unwrap_or_default().display();
    unless_missing(result)?.ok_or_else(|| damage(format!("its `{name}` is gone")))
}

/// Opens a file so that reading it reaches the disk, and not the page cache.
pub(super) fn open_uncached(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    Ok(file)
}

pub(super) fn read_uncached(path: &Path) -> io::Result<Vec<u8>> {
    let mut contents = Vec::new();
    open_uncached(path)?.read_to_end(&mut contents)?;
    Ok(contents)
}

/// A file's contents, with zeros for the blocks that the disk cannot read.
pub(super) fn read_around_errors(path: &Path) -> io::Result<Bytes> {
    let file = File::open(path)?;
    let mut contents = vec![0; file.metadata()?.len() as usize];
    if file.read_exact_at(&mut contents, 0).is_err() {
        for (index, block) in contents.chunks_mut(BLOCK_BYTES).enumerate() {
            let _left_to_checksums = file.read_exact_at(block, (index * BLOCK_BYTES) as u64);
        }
    }
    Ok(contents.into())
}

/// The start of a file that should hold a few lines.
pub(super) fn read_text(path: &Path) -> io::Result<Option<String>> {
    let Some(file) = unless_missing(open_uncached(path))? else { return Ok(None) };
    let mut text = Vec::new();
    file.take(4096).read_to_end(&mut text)?;
    Ok(Some(String::from_utf8_lossy(&text).into_owned()))
}

/// Makes or overwrites a file, and syncs it and its name.
pub(super) fn write_durably(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(contents)?;
    file.sync_all()?;
    path.parent().map_or(Ok(()), sync_directory)
}

/// Makes a directory and its missing parents such that a power cut cannot lose them.
pub(super) fn create_durably(path: &Path, mode: u32) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    create_durably(parent, 0o755)?;
    DirBuilder::new().recursive(true).mode(mode).create(path)?;
    sync_directory(parent)
}

pub(super) fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Syncs that wait side by side share the filesystem's commits and the disk's flushes.
pub(super) fn sync_together(files: &[File]) -> io::Result<()> {
    let next = AtomicUsize::new(0);
    let sync_some = || {
        std::iter::from_fn(|| files.get(next.fetch_add(1, Ordering::Relaxed)))
            .try_for_each(File::sync_all)
    };
    thread::scope(|scope| {
        // What a thread that cannot be started would have done falls to the others.
        let start = |_| thread::Builder::new().spawn_scoped(scope, sync_some).ok();
        let helpers = Vec::from_iter((1..files.len().min(SYNCS_AT_ONCE)).filter_map(start));
        let theirs = helpers.into_iter().map(|it| it.join().unwrap_or_else(|it| resume_unwind(it)));
        theirs.fold(sync_some(), Result::and)
    })
}

/// The names in a directory that are a number followed by `suffix`, as numbers and in order.
pub(super) fn numbered_names(directory: &Path, suffix: &str) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in unless_missing(fs::read_dir(directory))?.into_iter().flatten() {
        let name = entry?.file_name();
        let digits = name.to_str().and_then(|name| name.strip_suffix(suffix));
        numbers.extend(digits.and_then(|digits| digits.parse::<u64>().ok()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

/// The size of the files in a tree that may be changing.
pub(super) fn bytes_under(directory: &Path) -> u64 {
    let bytes_of = |entry: fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => bytes_under(&entry.path()),
        found => found.map_or(0, |file| file.len()),
    };
    fs::read_dir(directory).into_iter().flatten().flatten().map(bytes_of).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_failed_sync_among_many_is_reported_wherever_it_stands() {
        let sound = || tempfile::tempfile().unwrap();
        let mut files = Vec::from_iter(std::iter::repeat_with(sound).take(2 * SYNCS_AT_ONCE));
        sync_together(&files).unwrap();
        for index in 0..files.len() {
            files[index] = File::open("/dev/null").unwrap();
            assert!(sync_together(&files).is_err(), "{index}");
            files[index] = sound();
        }
    }
}
