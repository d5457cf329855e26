//! Directories of format 1, written here as that format wrote them.

use bytes::BufMut;
use fjall::{Database, KeyspaceCreateOptions, PersistMode};

use super::blows::SECTOR_BYTES;
use super::*;
use crate::storage::format1::checksum;

const OWN_JOURNAL: &str = "records/0.jnl";

fn journal(number: u64, commits: &[Vec<KeyChange>]) -> Vec<u8> {
    let mut file = Vec::new();
    for commit in commits {
        let mut changes = Vec::new();
        for (key, value) in commit {
            changes.put_u32(key.len() as u32);
            changes.put_u32(value.as_ref().map_or(u32::MAX, |value| value.len() as u32));
            changes.extend(key.iter().chain(value.iter().flatten()));
        }
        file.put_u64(number);
        file.put_u64(checksum(&changes, number, 0));
        file.put_u32(changes.len() as u32);
        file.extend(changes);
    }
    file.resize(file.len().next_multiple_of(4096), 0);
    file
}

/// With records in fjall's tables, in its own journal and in both of ours.
fn sample() -> (Files, Model) {
    let (root, mut random, mut model) = (scratch(), fastrand::Rng::with_seed(1), Model::new());
    let mut commits = || {
        let commits = Vec::from_iter((0..30).map(|_| random_changes(&mut random, 200, 5000)));
        commits.iter().for_each(|changes| apply(&mut model, changes));
        commits
    };
    let database = Database::builder(root.path().join("records")).open().unwrap();
    let records = database.keyspace("records", KeyspaceCreateOptions::default).unwrap();
    for _ in 0..2 {
        records.rotate_memtable_and_wait().unwrap();
        for changes in commits() {
            let mut batch = database.batch().durability(Some(PersistMode::SyncData));
            for (key, value) in changes {
                match value {
                    Some(value) => batch.insert(&records, &key[..], &value[..]),
                    None => batch.remove(&records, &key[..]),
                }
            }
            batch.commit().unwrap();
        }
    }
    drop((records, database));

    let mut files = read_files(root.path());
    let own_journal = file(&mut files, OWN_JOURNAL);
    own_journal.truncate(super::blows::used_bytes(own_journal) + 4096);
    files.insert("journal-b".into(), Some(journal(7, &commits())));
    files.insert("journal-a".into(), Some(journal(8, &commits())));
    files.insert("FORMAT".into(), Some("bizur data directory\nformat 1\nengine fjall\n".into()));
    files.insert("blobs".into(), None);
    (files, model)
}

fn file<'a>(files: &'a mut Files, name: &str) -> &'a mut Vec<u8> {
    files.get_mut(Path::new(name)).unwrap().as_mut().unwrap()
}

fn opens_with(root: &Path, model: &Model) {
    for _restart in 0..2 {
        assert!(everything(&*NodeData::open(root, None).unwrap().records) == *model);
    }
}

#[test]
fn a_directory_migrates_whole_and_again_if_that_was_interrupted() {
    let (files, model) = sample();
    let root = write_files(&files);
    assert_eq!(salvage(root.path()), (model.clone(), vec![]));
    drop(NodeData::open(root.path(), None).unwrap());
    let migrated = read_files(root.path());
    assert!(!migrated.contains_key(Path::new(OWN_JOURNAL)));
    opens_with(root.path(), &model);

    let mut before_the_clearing = files.clone();
    before_the_clearing.extend(migrated);
    let mut before_the_rename = before_the_clearing.clone();
    before_the_rename.insert("FORMAT".into(), files[Path::new("FORMAT")].clone());
    for files in [before_the_clearing, before_the_rename] {
        let root = write_files(&files);
        assert_eq!(salvage(root.path()), (model.clone(), vec![]));
        opens_with(root.path(), &model);
    }
}

#[test]
fn damage_is_not_migrated() {
    let (whole, _) = sample();
    let own_end = super::blows::used_bytes(file(&mut whole.clone(), OWN_JOURNAL));
    for (name, at) in
        [("journal-a", 0), ("journal-b", 3), ("journal-b", 2000), (OWN_JOURNAL, own_end - 3000)]
    {
        for zeroes_the_sector in [false, true] {
            let mut files = whole.clone();
            match zeroes_the_sector {
                true => file(&mut files, name)[at - at % SECTOR_BYTES..][..SECTOR_BYTES].fill(0),
                false => file(&mut files, name)[at] ^= 4,
            }
            let root = write_files(&files);
            assert!(refusal(root.path()).contains(name), "{name} at {at}");
            assert!(salvage(root.path()).1.concat().contains(name));
        }
    }
}

#[test]
fn a_marker_that_has_gone_back_to_format_1_is_refused() {
    let (files, _) = sample();
    let root = write_files(&files);
    NodeData::open(root.path(), None).unwrap().records.commit(&[("new".into(), None)]).unwrap();
    for name in ["FORMAT", OWN_JOURNAL] {
        fs::write(root.path().join(name), file(&mut files.clone(), name)).unwrap();
    }
    assert_eq!(refusal(root.path()), "its `FORMAT` has gone back to an earlier state");
}
