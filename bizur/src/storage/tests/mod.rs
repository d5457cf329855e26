//! Tests of a node's data as a whole, and what they share.

mod blows;
mod contract;
mod damage;
mod directories;
mod migration;
mod reclaiming;
mod simulated;
mod simulated_disk;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use bytes::Bytes;
use tempfile::TempDir;

use super::journal::KeyChange;
use super::{NodeData, Storage, StorageError};

type Model = BTreeMap<Bytes, Bytes>;
/// The contents of each file, by its path within a directory. A directory has none.
type Files = BTreeMap<PathBuf, Option<Vec<u8>>>;

fn full_size() -> bool {
    std::env::var_os("BIZURFS_FULL_SIZE").is_some()
}

/// In memory if possible, since sled waits for all that is dirty on its filesystem.
fn scratch() -> TempDir {
    let is_roomy =
        |room: nix::sys::statvfs::Statvfs| room.blocks_available() * room.fragment_size() > 1 << 30;
    let in_memory = nix::sys::statvfs::statvfs("/dev/shm").is_ok_and(is_roomy);
    if in_memory { tempfile::tempdir_in("/dev/shm") } else { tempfile::tempdir() }.unwrap()
}

fn scan(storage: &dyn Storage, from: &[u8], to: &[u8], limit: usize) -> Vec<(Bytes, Bytes)> {
    let mut seen = Vec::new();
    let mut visit = |key: Bytes, value| {
        assert!(storage.get(&key).unwrap().is_some(), "a visitor may read");
        seen.push((key, value));
        seen.len() < limit
    };
    storage.scan(from, to, &mut visit).unwrap();
    seen
}

fn try_everything(storage: &dyn Storage) -> io::Result<Model> {
    let mut seen = Model::new();
    storage.scan(&[], &[0xff; 20], &mut |key, value| seen.insert(key, value).is_none())?;
    Ok(seen)
}

fn everything(storage: &dyn Storage) -> Model {
    try_everything(storage).unwrap()
}

fn random_value(random: &mut fastrand::Rng, bytes: usize) -> Bytes {
    let mut value = vec![0; bytes];
    random.fill(&mut value);
    value.into()
}

/// Puts and deletes among `keys` keys. A few values are `large_bytes` long.
fn random_changes(random: &mut fastrand::Rng, keys: usize, large_bytes: usize) -> Vec<KeyChange> {
    let mut changes = BTreeMap::new();
    for _ in 0..random.usize(1..6) {
        let bytes = if random.u8(..30) == 0 { large_bytes } else { random.usize(..200) };
        let value = (random.u8(..5) > 0).then(|| random_value(random, bytes));
        changes.insert(Bytes::from(format!("key {}", random.usize(..keys))), value);
    }
    Vec::from_iter(changes)
}

fn apply(model: &mut Model, changes: &[KeyChange]) {
    for (key, value) in changes {
        match value {
            Some(value) => model.insert(key.clone(), value.clone()),
            None => model.remove(key),
        };
    }
}

fn read_files(root: &Path) -> Files {
    let (mut files, mut folders) = (Files::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            // A running engine may remove a file meanwhile.
            let Ok(contents) = (!path.is_dir()).then(|| fs::read(&path)).transpose() else {
                continue;
            };
            files.insert(path.strip_prefix(root).unwrap().into(), contents);
            folders.extend(path.is_dir().then_some(path));
        }
    }
    files
}

fn write_files(files: &Files) -> TempDir {
    let root = scratch();
    for (name, contents) in files {
        match contents {
            Some(contents) => fs::write(root.path().join(name), contents).unwrap(),
            None => fs::create_dir(root.path().join(name)).unwrap(),
        }
    }
    root
}

/// The reason for which the directory is refused as damaged, twice and without a change.
fn refusal(root: &Path) -> String {
    let before = read_files(root);
    let [first, _] = [(); 2].map(|()| match NodeData::open(root, None) {
        Err(StorageError::Damaged { reason, .. }) => reason,
        other => panic!("not refused as damaged: {:?}", other.err()),
    });
    assert!(read_files(root) == before, "the refusal changed something: {first}");
    first
}

/// What can be salvaged and what is said to be lost, without a change.
fn salvage(root: &Path) -> (Model, Vec<String>) {
    let before = read_files(root);
    let (data, losses) = NodeData::open_for_salvage(root).unwrap();
    let found = everything(&*data.records);
    if let Some((first, last)) = found.keys().next().zip(found.keys().last()) {
        assert_eq!(scan(&*data.records, first, first, 1), []);
        assert_eq!(scan(&*data.records, last, first, 1), []);
    }
    drop(data);
    assert!(read_files(root) == before, "the salvage changed something");
    (found, losses)
}
