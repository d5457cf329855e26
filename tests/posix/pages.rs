//! The kernel's pages never hide what another mount has synced.

use std::fs::{self, File, FileTimes, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::time::UNIX_EPOCH;

use bizurfs_tests::require_mounts;

use crate::pair::{Pair, open};

const FAR: u64 = 3 * 4096;

fn far_byte(file: &File) -> u8 {
    let mut byte = [0];
    file.read_exact_at(&mut byte, FAR).unwrap();
    byte[0]
}

fn both(pair: &Pair) -> [File; 2] {
    fs::write(pair.a.join("file"), vec![0; 2 * FAR as usize]).unwrap();
    pair.paths("file").map(|path| open(&path))
}

#[test]
fn a_buffered_write_hides_no_write_of_another_mount() {
    require_mounts!();
    let pair = Pair::start();
    let [a, b] = both(&pair);
    let mtime = |file: &File| file.metadata().unwrap().modified().unwrap();
    for round in 1..=16 {
        let (b_writes_first, a_syncs) = (round & 1 == 0, round & 2 == 0);
        let mut writes = [(&a, 0), (&b, FAR)];
        writes.rotate_left(b_writes_first.into());
        for (file, offset) in writes {
            file.write_all_at(&[round], offset).unwrap();
        }
        far_byte(&a);
        b.sync_all().unwrap();
        let of_b = mtime(&b);
        if a_syncs {
            a.sync_all().unwrap();
        }
        assert_eq!(far_byte(&a), round);
        a.sync_all().unwrap();
        assert!(mtime(&a) >= of_b && mtime(&b) == mtime(&a), "round {round}");
    }
}

#[test]
fn a_change_of_attributes_hides_no_write_of_another_mount() {
    require_mounts!();
    let pair = Pair::start();
    let [a, b] = both(&pair);
    let changes: [&dyn Fn() -> std::io::Result<()>; 5] = [
        &|| a.set_permissions(Permissions::from_mode(0o600)),
        &|| std::os::unix::fs::fchown(&a, Some(1), None),
        &|| a.set_times(FileTimes::new().set_accessed(UNIX_EPOCH)),
        &|| a.set_modified(UNIX_EPOCH),
        &|| a.set_len(2 * FAR),
    ];
    for (round, change) in (1..).zip(changes.iter().cycle().take(15)) {
        far_byte(&a);
        b.write_all_at(&[round], FAR).unwrap();
        b.sync_all().unwrap();
        change().unwrap();
        assert_eq!(far_byte(&a), round);
    }
    a.set_modified(UNIX_EPOCH).unwrap();
    assert_eq!(a.metadata().unwrap().modified().unwrap(), UNIX_EPOCH);
}

#[test]
fn giving_up_a_lock_publishes_what_was_written_through_any_mapping() {
    require_mounts!();
    let script = "
import fcntl, mmap
open('a/file', 'wb').write(bytes(4096))
writer, holder, reader = open('a/file', 'r+b'), open('a/file', 'rb'), open('b/file', 'rb', 0)
mapping = mmap.mmap(writer.fileno(), 0)
for value, weaker in enumerate([fcntl.LOCK_UN, fcntl.LOCK_SH], 1):
    fcntl.flock(holder, fcntl.LOCK_EX)
    mapping[value - 1] = value
    fcntl.flock(holder, weaker)
    print(reader.read(1)[0])";
    assert_eq!(Pair::start().python(script), "1\n2\n");
}

#[test]
fn giving_up_a_shared_lock_publishes_what_its_holder_wrote_through_a_mapping() {
    require_mounts!();
    let script = "
import fcntl, mmap
open('a/file', 'wb').write(bytes(4096))
writer, reader = open('a/file', 'r+b'), open('b/file', 'rb', 0)
mapping = mmap.mmap(writer.fileno(), 0)
fcntl.flock(writer, fcntl.LOCK_SH)
mapping[0] = 7
fcntl.flock(writer, fcntl.LOCK_UN)
print(reader.read(1)[0])";
    assert_eq!(Pair::start().python(script), "7\n");
}

/// The kernel drops pages by itself only when the size or the modification time has moved.
#[test]
fn a_lock_shows_each_write_even_if_its_time_was_put_back() {
    require_mounts!();
    let pair = Pair::start();
    let [a, b] = both(&pair);
    for round in 1..=6 {
        b.write_all_at(&[round], FAR).unwrap();
        b.set_modified(UNIX_EPOCH).unwrap();
        for _ in 0..2 {
            a.lock_shared().unwrap();
            assert_eq!(far_byte(&a), round);
            a.unlock().unwrap();
        }
    }
}
