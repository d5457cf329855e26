//! What every engine must do, checked against a plain map.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Model, everything, scan, scratch};
use crate::storage::fjall::FjallStorage;
use crate::storage::sled::SledStorage;
use crate::storage::{Engine, NodeData, Storage};

/// Few enough keys to collide, with prefixes of each other and both extreme bytes.
fn random_key(random: &mut fastrand::Rng) -> Bytes {
    (0..random.usize(1..=4)).map(|_| [0, 1, 0x7f, 0xff][random.usize(..4)]).collect()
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
        assert_eq!(scan(storage, &from, &from, limit), []);
        assert_eq!(scan(storage, &to, &from, limit), []);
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
    storage.verify(&mut |_| true).unwrap();
    assert!(everything(storage) == model);
    model
}

/// Writes enough to fill each journal, so scans meet checkpoints under way and done.
fn keeps_the_contract_behind_journals(engine: Engine) {
    let root = scratch();
    let model = keeps_the_contract(&*NodeData::open(root.path(), Some(engine)).unwrap().records);
    for _restart in 0..2 {
        assert!(everything(&*NodeData::open(root.path(), None).unwrap().records) == model);
    }
}

#[test]
fn memory() {
    keeps_the_contract(&*NodeData::in_memory().records);
}

#[test]
fn fjall() {
    keeps_the_contract(&FjallStorage::create(scratch().path()).unwrap());
    keeps_the_contract_behind_journals(Engine::Fjall);
}

#[test]
fn sled() {
    keeps_the_contract(&SledStorage::create(scratch().path()).unwrap());
    keeps_the_contract_behind_journals(Engine::Sled);
}
