//! Looks at what nodes and stores keep on their disks.

use std::fs;
use std::path::{Path, PathBuf};

/// In order. A directory that is missing holds none.
pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files = Vec::from_iter(
        paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }),
    );
    files.sort();
    files
}

/// What whole chunks of contents take in blobs.
pub const fn with_checksums(bytes: usize) -> usize {
    bytes + bytes / 4096 * 8
}
