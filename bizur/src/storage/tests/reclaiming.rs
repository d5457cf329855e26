//! The space of deleted records comes back, in far less room than the tree takes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::*;

const VALUE_BYTES: usize = 20_000;

fn table_bytes(root: &Path) -> u64 {
    let tables = fs::read_dir(root.join("records/keyspaces/1/tables")).unwrap();
    tables.filter_map(|table| Some(table.ok()?.metadata().ok()?.len())).sum()
}

/// Returns the most that the tables took meanwhile.
fn reclaim_until(store: &Store, root: &Path, free_bytes: u64, goal_bytes: u64) -> u64 {
    let (started, is_done) = (Instant::now(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut most = 0;
            while !is_done.load(Ordering::Relaxed) && started.elapsed().as_secs() < 300 {
                most = most.max(table_bytes(root));
                std::thread::sleep(Duration::from_millis(2));
            }
            most
        });
        while table_bytes(root) > goal_bytes {
            assert!(!watcher.is_finished(), "{} bytes are left", table_bytes(root));
            store.records.reclaim(free_bytes).unwrap();
            std::thread::sleep(Duration::from_millis(10));
        }
        is_done.store(true, Ordering::Relaxed);
        watcher.join().unwrap()
    })
}

#[test]
fn fjall_gives_space_back_a_few_tables_at_a_time_and_brings_nothing_back() {
    let (root, mut random) = (scratch(), fastrand::Rng::with_seed(1));
    let count = if full_size() { 40_000 } else { 10_000 };
    let mut keys = Vec::from_iter((0..count).map(|n| Bytes::from(format!("key {n}"))));
    let value = |key: &Bytes| {
        let seed = xxhash_rust::xxh3::xxh3_64(key);
        random_value(&mut fastrand::Rng::with_seed(seed), VALUE_BYTES)
    };
    let mut store = Store::open(root.path(), None).unwrap();
    random.shuffle(&mut keys);
    for some in keys.chunks(100) {
        let puts = some.iter().map(|key| (key.clone(), Some(value(key))));
        store.records.commit(&Vec::from_iter(puts)).unwrap();
    }

    // The tables that hold the tree's last key wait for ordinary compaction.
    for (left, slack_bytes) in [(count / 2, 45 << 20), (1, 100_000)] {
        random.shuffle(&mut keys);
        let deletes = keys.drain(left..).map(|key| (key, None));
        store.records.commit(&Vec::from_iter(deletes)).unwrap();
        drop(store);
        store = Store::open(root.path(), None).unwrap();

        let (before, goal) = (table_bytes(root.path()), (left * VALUE_BYTES) as u64 + slack_bytes);
        assert!(before > goal);
        let most = reclaim_until(&store, root.path(), 64 << 20, goal);
        println!("{before} bytes, then at most {most}, then {}", table_bytes(root.path()));
        assert!(most < before + (64 << 20), "{before} bytes grew to {most}");

        keys.sort();
        let mut expected = keys.iter();
        let mut is_next = |key, found| {
            assert!(Some(&key) == expected.next() && found == value(&key), "{key:?}");
            true
        };
        store.records.scan(b"k", b"l", &mut is_next).unwrap();
        assert_eq!(expected.next(), None);
        assert!(keys.iter().all(|key| store.records.get(key).unwrap().is_some()));
    }
}
