//! What every engine must do, checked against a plain map.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;

use super::fjall::FjallStorage;
use super::sled::SledStorage;
use super::{Engine, Storage, Store};

type Model = BTreeMap<Bytes, Bytes>;

/// Few enough keys to collide, with prefixes of each other and both extreme bytes.
fn random_key(random: &mut fastrand::Rng) -> Bytes {
    (0..random.usize(1..=4)).map(|_| [0, 1, 0x7f, 0xff][random.usize(..4)]).collect()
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

fn everything(storage: &dyn Storage) -> Model {
    scan(storage, &[], &[0xff; 9], usize::MAX).into_iter().collect()
}

fn behaves_like_a_map(storage: &dyn Storage) -> Model {
    let mut random = fastrand::Rng::with_seed(1);
    let mut model = Model::new();
    for round in 0..100u8 {
        let mut changes = BTreeMap::new();
        for _ in 0..random.usize(..20) {
            let length = if random.u8(..7) == 0 { 300_000 } else { random.usize(..40) };
            let value = (random.u8(..3) > 0).then(|| Bytes::from(vec![round; length]));
            changes.insert(random_key(&mut random), value);
        }
        storage.commit(&Vec::from_iter(changes.clone())).unwrap();
        for (key, value) in changes {
            assert_eq!(storage.get(&key).unwrap(), value);
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
        let (a, b) = (random_key(&mut random), random_key(&mut random));
        let (from, to) = (a.clone().min(b.clone()), Bytes::from([&a.max(b)[..], &[0]].concat()));
        let limit = random.usize(1..60);
        let inside = model.clone().into_iter().filter(|(key, _)| (&from..&to).contains(&key));
        assert_eq!(scan(storage, &from, &to, limit), Vec::from_iter(inside.take(limit)));
    }
    model
}

fn takes_commits_from_two_threads(storage: &dyn Storage, model: &mut Model) {
    let entries = |lane| (0..50).map(move |n| (Bytes::from(vec![lane, n]), Bytes::from(vec![n])));
    std::thread::scope(|scope| {
        for lane in *b"ab" {
            model.extend(entries(lane));
            scope.spawn(move || {
                entries(lane)
                    .for_each(|(key, value)| storage.commit(&[(key, Some(value))]).unwrap())
            });
        }
    });
}

fn keeps_the_contract(storage: &dyn Storage) -> Model {
    let mut model = behaves_like_a_map(storage);
    takes_commits_from_two_threads(storage, &mut model);
    storage.reclaim(u64::MAX).unwrap();
    assert!(everything(storage) == model);
    model
}

/// Writes enough to fill each journal, so scans meet checkpoints under way and done.
fn keeps_the_contract_behind_journals(engine: Engine) {
    let root = tempfile::tempdir().unwrap();
    let model = keeps_the_contract(&*Store::open(root.path(), Some(engine)).unwrap().records);
    for _restart in 0..2 {
        assert!(everything(&*Store::open(root.path(), None).unwrap().records) == model);
    }
}

#[test]
fn memory() {
    keeps_the_contract(&*Store::in_memory().records);
}

#[test]
fn fjall() {
    keeps_the_contract(&FjallStorage::open(tempfile::tempdir().unwrap().path()).unwrap());
    keeps_the_contract_behind_journals(Engine::Fjall);
}

#[test]
fn sled() {
    keeps_the_contract(&SledStorage::open(tempfile::tempdir().unwrap().path()).unwrap());
    keeps_the_contract_behind_journals(Engine::Sled);
}

fn bytes_under(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| bytes_under(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

#[test]
fn fjall_gives_the_space_of_deleted_records_back() {
    let root = tempfile::tempdir().unwrap();
    let store = Store::open(root.path(), None).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut value = vec![0; 10_000];
    let keys: Vec<Bytes> = (0..5000).map(|n| format!("key {n}").into()).collect();
    for some in keys.chunks(100) {
        let put = |key: &Bytes| {
            random.fill(&mut value);
            (key.clone(), Some(Bytes::copy_from_slice(&value)))
        };
        store.records.commit(&Vec::from_iter(some.iter().map(put))).unwrap();
    }
    let tables = root.path().join("records/keyspaces");

    drop(store);
    let store = Store::open(root.path(), None).unwrap();
    assert!(bytes_under(&tables) > 10_000_000);
    store.records.commit(&Vec::from_iter(keys[1..].iter().map(|key| (key.clone(), None)))).unwrap();
    let started = std::time::Instant::now();
    while bytes_under(&tables) > 100_000 {
        assert!(started.elapsed().as_secs() < 120, "{} bytes are left", bytes_under(&tables));
        store.records.reclaim(u64::MAX).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    assert_eq!(everything(&*store.records).len(), 1);
}
