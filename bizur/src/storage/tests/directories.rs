//! Which directories open, and what becomes of a damaged one.

use super::*;
use crate::BlobId;
use crate::storage::Engine;

fn holding(files: &[(&str, &str)]) -> TempDir {
    write_files(
        &files.iter().map(|(name, text)| (name.into(), Some(text.as_bytes().into()))).collect(),
    )
}

fn untouched_refusal(files: &[(&str, &str)], engine: Option<Engine>) -> StorageError {
    let root = holding(files);
    let before = read_files(root.path());
    let error = NodeData::open(root.path(), engine).err().unwrap();
    assert!(read_files(root.path()) == before);
    error
}

fn with_one_record(root: &Path, engine: Engine) -> NodeData {
    let data = NodeData::open(root, Some(engine)).unwrap();
    data.records.commit(&[("key".into(), Some("value".into()))]).unwrap();
    data
}

#[test]
fn the_marker_is_pinned_and_names_the_engine_for_later_starts() {
    let root = scratch();
    let path = root.path().join("new, nested/data/");
    drop(with_one_record(&path, Engine::Sled));
    let lines = "bizur data directory\nformat 2\nengine sled\n";
    let check = xxhash_rust::xxh3::xxh3_64(lines.as_bytes());
    let marker = fs::read_to_string(path.join("FORMAT")).unwrap();
    assert_eq!(marker, format!("{lines}check {check:016x}\n"));
    assert_eq!(everything(&*NodeData::open(&path, None).unwrap().records).len(), 1);
}

#[test]
fn a_directory_in_use_is_refused_until_it_is_released() {
    let root = scratch();
    let first = NodeData::open(root.path(), None).unwrap();
    assert!(matches!(NodeData::open(root.path(), None), Err(StorageError::InUse(_))));
    assert!(matches!(NodeData::open_for_salvage(root.path()), Err(StorageError::InUse(_))));
    assert!(matches!(NodeData::set_aside(root.path()), Err(StorageError::InUse(_))));
    drop(first);
    NodeData::open(root.path(), None).unwrap();
}

#[test]
fn newer_foreign_and_damaged_directories_are_refused_untouched() {
    let newer = [("FORMAT", "bizur data directory\nformat 3\nanything")];
    assert!(matches!(untouched_refusal(&newer, None), StorageError::NewerFormat { format: 3, .. }));
    for foreign in [("thesis.tex", "draft"), ("FORMAT", "A4"), ("records", "")] {
        assert!(matches!(untouched_refusal(&[foreign], None), StorageError::NotADataDirectory(_)));
        let root = holding(&[foreign]);
        assert!(NodeData::set_aside(root.path()).is_err() && root.path().join(foreign.0).exists());
    }
    let sled = [("FORMAT", "bizur data directory\nformat 1\nengine sled\n")];
    let error = untouched_refusal(&sled, Some(Engine::Fjall));
    assert!(matches!(error, StorageError::WrongEngine { found: Engine::Sled, .. }));
    assert_eq!(refusal(holding(&sled).path()), "its `records` is gone");
}

#[test]
fn an_interrupted_set_up_starts_over() {
    let root = holding(&[("FORMAT.new", "biz"), ("progress", "torn"), ("CLUSTER", "notes")]);
    fs::create_dir(root.path().join("lost+found")).unwrap();
    fs::create_dir_all(root.path().join("records/keyspaces/1")).unwrap();
    fs::write(root.path().join("records/keyspaces/1/current"), "torn").unwrap();
    drop(with_one_record(root.path(), Engine::Fjall));
    assert_eq!(everything(&*NodeData::open(root.path(), None).unwrap().records).len(), 1);
}

#[test]
fn what_is_set_aside_stays_whole_until_it_is_discarded() {
    let root = holding(&[("CLUSTER", "notes"), ("CLUSTER.new", "draft")]);
    for number in ["1", "2"] {
        let data = with_one_record(root.path(), Engine::Sled);
        data.mark_damaged("it went back").unwrap();
        drop(data);
        assert_eq!(refusal(root.path()), "it went back");
        fs::remove_file(root.path().join("FORMAT")).unwrap();
        (0..2).for_each(|_| NodeData::set_aside(root.path()).unwrap());

        let data = NodeData::open(root.path(), None).unwrap();
        assert!(data.has_set_aside() && everything(&*data.records).is_empty());
        let (salvaged, losses) = salvage(&root.path().join("damaged").join(number));
        assert_eq!((salvaged.len(), losses), (1, vec!["it went back".into()]));
    }
    let data = NodeData::open(root.path(), Some(Engine::Sled)).unwrap();
    data.discard_set_aside().unwrap();
    assert!(!data.has_set_aside() && !root.path().join("damaged").exists());
    assert!(["CLUSTER", "CLUSTER.new"].iter().all(|name| root.path().join(name).exists()));
}

#[test]
fn a_start_finishes_setting_aside_whatever_was_moved_before_the_crash() {
    let names = ["FORMAT", "records", "blobs", "journal-a", "journal-b", "progress"];
    for moved in 0..1 << names.len() {
        let root = scratch();
        drop(with_one_record(root.path(), Engine::Fjall));
        let moving = root.path().join("damaged/moving");
        fs::create_dir_all(&moving).unwrap();
        for (_, name) in names.iter().enumerate().filter(|(bit, _)| moved >> bit & 1 == 1) {
            fs::rename(root.path().join(name), moving.join(name)).unwrap();
        }
        assert!(everything(&*NodeData::open(root.path(), None).unwrap().records).is_empty());
        let (salvaged, losses) = salvage(&root.path().join("damaged/1"));
        assert_eq!((salvaged.len(), losses), (1, vec![]));
    }
}

#[test]
fn a_salvaged_store_takes_changes_in_memory_only() {
    let root = scratch();
    let blob = |name: &str| (BlobId::of(name.as_bytes(), b"contents"), Bytes::from("contents"));
    with_one_record(root.path(), Engine::Fjall).payloads.write(&[blob("old")]).unwrap();
    let before = read_files(root.path());

    let (data, _) = NodeData::open_for_salvage(root.path()).unwrap();
    assert!(data.payloads.read(&blob("old").0).unwrap().is_some());
    data.apply(&[blob("new")], &[("key".into(), None)], &[blob("old").0]).unwrap();
    data.mark_damaged("no matter").and_then(|()| data.reclaim()).unwrap();
    assert!(data.payloads.read(&blob("new").0).unwrap().is_some());
    assert!(everything(&*data.records).is_empty() && read_files(root.path()) == before);

    assert!(NodeData::open_for_salvage(&root.path().join("missing")).is_err());
    assert!(NodeData::open_for_salvage(scratch().path()).is_err());
    assert!(read_files(root.path()) == before);
}
