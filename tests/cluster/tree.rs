//! Trees of files to store, and ways to tell that they came back.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const MEBIBYTE: usize = 1 << 20;

/// What `cp -a` preserves of a file.
#[derive(Debug, PartialEq)]
pub struct Facts {
    mode: u32,
    owner: (u32, u32),
    modified: (i64, i64),
    contents: u64,
}

/// Everything beneath `root`, by relative path.
pub fn fingerprint(root: &Path) -> BTreeMap<PathBuf, Facts> {
    let mut found = BTreeMap::new();
    let mut directories = vec![root.to_owned()];
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(directory).unwrap() {
            let path = entry.unwrap().path();
            let metadata = fs::symlink_metadata(&path).unwrap();
            let mut contents = DefaultHasher::new();
            if metadata.is_dir() {
                directories.push(path.clone());
            } else if metadata.is_symlink() {
                contents.write(fs::read_link(&path).unwrap().as_os_str().as_bytes());
            } else {
                hash_file(&path, &mut contents);
            }
            let facts = Facts {
                mode: metadata.mode(),
                owner: (metadata.uid(), metadata.gid()),
                modified: (metadata.mtime(), metadata.mtime_nsec()),
                contents: contents.finish(),
            };
            found.insert(path.strip_prefix(root).unwrap().to_owned(), facts);
        }
    }
    found
}

fn hash_file(path: &Path, hasher: &mut impl Hasher) {
    let file = File::open(path).unwrap();
    let mut block = Vec::new();
    while (&file).take(MEBIBYTE as u64).read_to_end(&mut block).unwrap() > 0 {
        hasher.write(&block);
        block.clear();
    }
}

#[track_caller]
pub fn assert_same(expected: &BTreeMap<PathBuf, Facts>, root: &Path) {
    let actual = fingerprint(root);
    assert!(!expected.is_empty());
    for (path, facts) in expected {
        assert_eq!(actual.get(path), Some(facts), "{path:?}");
    }
    assert_eq!(actual.len(), expected.len());
}

pub fn write_random(path: &Path, mebibytes: usize) {
    let mut file = File::create(path).unwrap();
    let mut block = vec![0; MEBIBYTE];
    for _ in 0..mebibytes {
        fastrand::fill(&mut block);
        file.write_all(&block).unwrap();
    }
    file.sync_all().unwrap();
}

/// Stores directories, small files and a large one under `root`, and returns their fingerprint.
pub fn populate(root: &Path) -> BTreeMap<PathBuf, Facts> {
    for directory in 0..40 {
        let directory = root.join(format!("directory{directory}"));
        fs::create_dir_all(&directory).unwrap();
        for file in 0..3 {
            fs::write(directory.join(format!("file{file}")), format!("{directory:?} {file}"))
                .unwrap();
        }
    }
    write_random(&root.join("large"), 6);
    fingerprint(root)
}
