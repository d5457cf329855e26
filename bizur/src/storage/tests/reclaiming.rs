//! The space of deleted records comes back, in far less room than the tree takes.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::statvfs::statvfs;

use super::*;
use crate::storage::files::bytes_under;
use crate::storage::sled::SledStorage;

const VALUE_BYTES: usize = 20_000;
const ROOM_BYTES: u64 = 64 << 20;

/// A disk whose size can be set. Ordinary compaction takes whatever room it finds, so only a real
/// limit shows how little is enough.
struct SizedDisk(TempDir);

impl SizedDisk {
    /// In a mount namespace of this thread's own, which ends with it.
    fn new() -> nix::Result<Self> {
        let (root, none) = (tempfile::tempdir().unwrap(), None::<&str>);
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
        mount(Some("tmpfs"), root.path(), Some("tmpfs"), MsFlags::empty(), none)?;
        Ok(Self(root))
    }

    fn unless_skipped() -> Option<Self> {
        let is_needed = std::env::var("CI").as_deref() == Ok("true");
        let explain = |error: &nix::Error| {
            assert!(!is_needed, "no tmpfs: {error}");
            eprintln!("SKIPPED: this test needs to mount a tmpfs: {error}");
        };
        Self::new().inspect_err(explain).ok()
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn free_bytes(&self) -> u64 {
        let room = statvfs(self.path()).unwrap();
        room.blocks_available() * room.fragment_size()
    }

    fn leave_free(&self, bytes: u64) {
        let room = statvfs(self.path()).unwrap();
        let size =
            format!("size={}", room.blocks() * room.fragment_size() - self.free_bytes() + bytes);
        mount(None::<&str>, self.path(), None::<&str>, MsFlags::MS_REMOUNT, Some(&*size)).unwrap();
    }
}

impl Drop for SizedDisk {
    fn drop(&mut self) {
        let _ = umount2(self.path(), MntFlags::MNT_DETACH);
    }
}

fn table_bytes(root: &Path) -> u64 {
    let tables = fs::read_dir(root.join("records/keyspaces/1/tables")).unwrap();
    tables.filter_map(|table| Some(table.ok()?.metadata().ok()?.len())).sum()
}

fn reclaim_until(data: &NodeData, disk: &SizedDisk, goal_bytes: u64) {
    let deadline = Instant::now() + Duration::from_secs(300);
    while table_bytes(disk.path()) > goal_bytes {
        assert!(Instant::now() < deadline, "{} bytes are left", table_bytes(disk.path()));
        data.records.reclaim(disk.free_bytes()).unwrap();
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn fjall_gives_space_back_a_few_tables_at_a_time_and_brings_nothing_back() {
    let Some(root) = SizedDisk::unless_skipped() else { return };
    let mut random = fastrand::Rng::with_seed(1);
    let count = if full_size() { 40_000 } else { 10_000 };
    let mut keys = Vec::from_iter((0..count).map(|n| Bytes::from(format!("key {n}"))));
    let value = |key: &Bytes| {
        let seed = xxhash_rust::xxh3::xxh3_64(key);
        random_value(&mut fastrand::Rng::with_seed(seed), VALUE_BYTES)
    };
    let mut data = NodeData::open(root.path(), None).unwrap();
    random.shuffle(&mut keys);
    for some in keys.chunks(100) {
        let puts = some.iter().map(|key| (key.clone(), Some(value(key))));
        data.records.commit(&Vec::from_iter(puts)).unwrap();
    }

    // The tables that hold the tree's last key wait for ordinary compaction.
    for (left, slack_bytes) in [(count / 2, 45 << 20), (1, 100_000)] {
        random.shuffle(&mut keys);
        let deletes = keys.drain(left..).map(|key| (key, None));
        data.records.commit(&Vec::from_iter(deletes)).unwrap();
        drop(data);
        data = NodeData::open(root.path(), None).unwrap();

        let (before, goal) = (table_bytes(root.path()), (left * VALUE_BYTES) as u64 + slack_bytes);
        assert!(before > goal);
        root.leave_free(ROOM_BYTES);
        reclaim_until(&data, &root, goal);
        println!("{before} bytes became {}", table_bytes(root.path()));

        keys.sort();
        let mut expected = keys.iter();
        let mut is_next = |key, found| {
            assert!(Some(&key) == expected.next() && found == value(&key), "{key:?}");
            true
        };
        data.records.scan(b"k", b"l", &mut is_next).unwrap();
        assert_eq!(expected.next(), None);
        assert!(keys.iter().all(|key| data.records.get(key).unwrap().is_some()));
    }
}

/// Puts records of `value_bytes` each, or deletes them.
fn change(storage: &SledStorage, numbers: Range<usize>, value_bytes: Option<usize>) {
    let change = |n| (format!("key {n:08}").into(), value_bytes.map(|it| vec![7; it].into()));
    for some in Vec::from_iter(numbers.map(change)).chunks(storage.batch_limit()) {
        storage.commit(some).unwrap();
    }
}

/// Whether reclaiming replaced the files.
fn is_copied(storage: &SledStorage, records: &Path) -> bool {
    let inode = || fs::metadata(records).unwrap().ino();
    let before = inode();
    storage.reclaim(u64::MAX).unwrap();
    inode() != before
}

/// Deleting makes sled's files grow, for it writes the pages that it merges and keeps the old ones.
#[test]
fn sled_shrinks_again_for_the_last_deletes_that_follow_a_shrinking() {
    let root = scratch();
    let records = root.path().join("records");
    let storage = SledStorage::create(&records).unwrap();
    change(&storage, 0..600, Some(48 << 10));
    change(&storage, 250..600, None);
    assert!(is_copied(&storage, &records));

    change(&storage, 88..250, None);
    let before = bytes_under(&records);
    storage.reclaim(u64::MAX).unwrap();
    let after = bytes_under(&records);
    assert!(after < 16 << 20, "4 MiB of records took {before} bytes, and now take {after}");
    assert_eq!(everything(&storage).len(), 88);
}

#[test]
fn sled_tries_again_to_shrink_after_the_disk_filled_up_under_its_copy() {
    let Some(disk) = SizedDisk::unless_skipped() else { return };
    let records = disk.path().join("records");
    let storage = SledStorage::create(&records).unwrap();
    change(&storage, 0..400, Some(48 << 10));
    change(&storage, 88..400, None);
    for free_bytes in [1 << 20, 18 << 20] {
        disk.leave_free(free_bytes);
        assert!(!(0..5).any(|_| is_copied(&storage, &records)));
    }

    disk.leave_free(ROOM_BYTES);
    assert!((0..20).any(|_| is_copied(&storage, &records)));
    assert_eq!(everything(&storage).len(), 88);
}
