//! Blows to each region of each file of a real data directory.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use super::blows::{Blow, SECTOR_BYTES, used_bytes};
use super::*;
use crate::storage::Engine;

/// A stopped node's files, older copies of them, and what they must hold.
struct Sample {
    files: Files,
    older: Vec<Files>,
    model: Model,
}

fn commit_some(data: &NodeData, model: &mut Model, random: &mut fastrand::Rng) {
    for _ in 0..40 {
        // sled keeps pages of that size in files of their own.
        let changes = random_changes(random, 600, 40_000);
        data.records.commit(&changes).unwrap();
        apply(model, &changes);
    }
}

impl Sample {
    /// Each start is a checkpoint, and there are enough for a compaction.
    fn new(engine: Engine) -> Self {
        let (root, mut random) = (scratch(), fastrand::Rng::with_seed(1));
        let (mut model, mut older) = (Model::new(), Vec::new());
        for _ in 0..6 {
            let data = NodeData::open(root.path(), Some(engine)).unwrap();
            commit_some(&data, &mut model, &mut random);
            let read = |name: &str| (name.into(), fs::read(root.path().join(name)).ok());
            older.push(["journal-a", "journal-b", "progress"].map(read).into());
            commit_some(&data, &mut model, &mut random);
            drop(data);
            older.push(read_files(root.path()));
        }
        Self { files: older.pop().unwrap(), older, model }
    }

    /// Every way to strike the sample once.
    fn struck(&self) -> Vec<(String, Files)> {
        let (mut random, mut struck) = (fastrand::Rng::with_seed(2), Vec::new());
        for (name, contents) in &self.files {
            let mut files = self.files.clone();
            files.retain(|other, _| !other.starts_with(name));
            struck.push((format!("loss of {name:?}"), files));
            let Some(contents) = contents else { continue };
            for (blow, contents) in self.versions_of(name, contents, &mut random) {
                struck
                    .push((format!("{blow} of {name:?}"), [(name.clone(), Some(contents))].into()));
            }
        }
        struck
    }

    fn versions_of(
        &self,
        name: &Path,
        whole: &[u8],
        random: &mut fastrand::Rng,
    ) -> Vec<(String, Vec<u8>)> {
        let copies = Vec::from_iter(self.older.iter().filter_map(|files| files.get(name)?.clone()));
        let mut versions = Vec::from_iter(copies.iter().map(|old| ("a copy".into(), old.clone())));
        let (used, regions) = (used_bytes(whole), if full_size() { 100 } else { 4 });
        let inner = (0..used).step_by((used / regions).max(SECTOR_BYTES));
        for at in inner.chain([used - 1]).filter(|_| !whole.is_empty()) {
            for blow in &Blow::ALL[..5] {
                let mut file = whole.to_vec();
                blow.strike(&mut file, at, copies.last().map_or(&[], |old| old), random);
                versions.push((format!("{blow:?} at {at}"), file));
            }
        }
        versions.retain(|(_, file)| file != whole);
        versions
    }
}

fn each_blow_leaves_whole_data_or_a_refusal(engine: Engine) {
    let (sample, mut refusals) = (Sample::new(engine), 0);
    assert_eq!(salvage(write_files(&sample.files).path()), (sample.model.clone(), vec![]));
    for (blow, mut files) in sample.struck() {
        println!("{blow}");
        if files.len() == 1 {
            files = sample.files.clone().into_iter().chain(files).collect();
        }
        let root = write_files(&files);
        let (salvaged, losses) = salvage(root.path());
        assert!(salvaged == sample.model || !losses.is_empty(), "a salvage hid the {blow}");
        if let Ok(data) = NodeData::open(root.path(), None) {
            assert!(everything(&*data.records) == sample.model, "{blow} went unnoticed");
            continue;
        }
        assert!(read_files(root.path()) == files, "the refusal of {blow} changed something");
        println!("  {}", refusal(root.path()));
        refusals += 1;
    }
    assert!(refusals > 40, "only {refusals} refusals");
}

#[test]
fn each_blow_to_a_stopped_fjall_node_leaves_whole_data_or_a_refusal() {
    each_blow_leaves_whole_data_or_a_refusal(Engine::Fjall);
}

#[test]
fn each_blow_to_a_stopped_sled_node_leaves_whole_data_or_a_refusal() {
    each_blow_leaves_whole_data_or_a_refusal(Engine::Sled);
}

/// Whatever the next start would refuse, `verify` finds first.
fn damage_under_a_running_node_is_found(engine: Engine) {
    let (sample, mut random) = (Sample::new(engine), fastrand::Rng::with_seed(3));
    let mut found = 0;
    for round in 0..if full_size() { 1000 } else { 60 } {
        let (root, mut model) = (write_files(&sample.files), sample.model.clone());
        let data = NodeData::open(root.path(), None).unwrap();
        commit_some(&data, &mut model, &mut random);
        data.verify(&mut |_| true).unwrap();

        let files = read_files(root.path()).into_iter();
        let files = files.filter_map(|(name, contents)| Some((name, contents?)));
        let files = Vec::from_iter(files.filter(|(_, contents)| !contents.is_empty()));
        let (name, mut contents) = files[random.usize(..files.len())].clone();
        let (blow, at) = (Blow::ALL[round % 5], random.usize(..used_bytes(&contents)));
        println!("{blow:?} at {at} of {name:?}");
        blow.strike(&mut contents, at, &[], &mut random);
        fs::write(root.path().join(name), contents).unwrap();

        let is_damage = |error: &io::Error| error.kind() == ErrorKind::InvalidData;
        let read = try_everything(&*data.records);
        assert!(read.as_ref().map_or_else(is_damage, |read| *read == model), "{:?}", read.err());
        for (key, value) in &model {
            let read = data.records.get(key);
            assert!(read.as_ref().map_or_else(is_damage, |read| read.as_ref() == Some(value)));
        }
        match data.verify(&mut |_| true) {
            Err(error) => {
                assert!(matches!(data.failure(&error), StorageError::Damaged { .. }), "{error}");
                found += 1;
            }
            Ok(()) => {
                drop(data);
                assert!(everything(&*NodeData::open(root.path(), None).unwrap().records) == model);
            }
        }
    }
    assert!(found > 15, "only {found} were found");
}

#[test]
fn damage_under_a_running_fjall_node_is_found() {
    damage_under_a_running_node_is_found(Engine::Fjall);
}

#[test]
fn damage_under_a_running_sled_node_is_found() {
    damage_under_a_running_node_is_found(Engine::Sled);
}

#[test]
fn a_salvage_loses_only_the_damaged_block_of_a_table_and_needs_no_list_of_them() {
    let sample = Sample::new(Engine::Fjall);
    let is_table = |name: &Path| name.parent().is_some_and(|folder| folder.ends_with("tables"));
    let tables = sample.files.iter().filter(|(name, _)| is_table(name));
    let (largest, _) = tables.max_by_key(|(_, file)| file.as_ref().map(Vec::len)).unwrap();

    let mut files = sample.files.clone();
    let table = files.get_mut(largest).unwrap().as_mut().unwrap();
    table[..SECTOR_BYTES].fill(0);
    table.truncate(table.len() - 10);
    files.retain(|name, _| !name.ends_with("current"));
    let (salvaged, losses) = salvage(write_files(&files).path());
    let wrong = sample.model.iter().filter(|(key, value)| salvaged.get(*key) != Some(value));
    assert!((1..50).contains(&wrong.count()) && sample.model.len() > 400, "{losses:?}");
}
