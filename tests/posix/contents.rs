//! File contents: what one mount writes and when the other reads it.

use std::fs::{self, File};
use std::io::Write;
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use bizurfs_tests::{random_bytes, require_mounts, wait_until};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};
use nix::unistd::{Whence, linkat, lseek};

use crate::pair::{Pair, open};

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;

fn read_at(file: &File, offset: u64, length: usize) -> Vec<u8> {
    let mut buffer = vec![0; length];
    let read = file.read_at(&mut buffer, offset).unwrap();
    buffer.truncate(read);
    buffer
}

#[test]
fn an_open_after_a_close_reads_all_the_bytes() {
    require_mounts!();
    let pair = Pair::start();
    let [on_a, on_b] = pair.paths("log");
    let mut expected = Vec::new();
    File::create(&on_a).unwrap();
    for round in 0..50 {
        assert_eq!(fs::metadata(&on_b).unwrap().len(), expected.len() as u64);
        let more = random_bytes(round, 3000);
        File::options().append(true).open(&on_a).unwrap().write_all(&more).unwrap();
        expected.extend(more);
        assert!(fs::read(&on_b).unwrap() == expected, "round {round}");
    }
}

#[test]
fn a_rewrite_that_keeps_size_and_mtime_is_read_on_the_next_open() {
    require_mounts!();
    let script = "for text in old new; do
        echo $text > a/file; touch -d 2020-01-01 a/file; cat b/file; cat b/file
    done";
    assert_eq!(Pair::start().shell(script), "old\nold\nnew\nnew\n");
}

#[test]
fn appends_from_two_mounts_stay_whole() {
    require_mounts!();
    race_appends(|path| File::options().append(true).create(true).open(path).unwrap());
}

#[test]
fn appends_stay_whole_if_fcntl_has_set_the_flag() {
    require_mounts!();
    race_appends(|path| {
        let file = open(path);
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_APPEND)).unwrap();
        file
    });
}

fn race_appends(open_log: fn(&Path) -> File) {
    const LINES: usize = 1000;
    let pair = Pair::start();
    // 101 bytes, so that lines straddle page boundaries.
    let line = |side, number| format!("{side} {number:098}\n");
    pair.race(|side, root| {
        let mut log = open_log(&root.join("log"));
        (0..LINES).for_each(|number| log.write_all(line(side, number).as_bytes()).unwrap());
    });
    let log = fs::read_to_string(pair.a.join("log")).unwrap();
    assert_eq!(log.lines().count(), 2 * LINES);
    for side in 0..2 {
        let own = log.split_inclusive('\n').filter(|line| line.starts_with(&format!("{side} ")));
        assert!(own.eq((0..LINES).map(|number| line(side, number))), "lines of mount {side}");
    }
}

#[test]
fn alternating_ranges_from_two_mounts_both_survive() {
    require_mounts!();
    let pair = Pair::start();
    for (range_bytes, ranges) in [(1000, 400), (300_000, 20)] {
        let name = range_bytes.to_string();
        let expected = random_bytes(1, range_bytes * ranges);
        pair.race(|side, root| {
            let file = open(&root.join(&name));
            for (index, range) in expected.chunks(range_bytes).enumerate().skip(side).step_by(2) {
                file.write_all_at(range, (index * range_bytes) as u64).unwrap();
                if index % 10 < 2 {
                    file.sync_data().unwrap();
                }
            }
        });
        for path in pair.paths(&name) {
            assert!(fs::read(&path).unwrap() == expected, "{path:?}");
        }
    }
}

#[test]
fn shrinking_then_extending_gives_zeros() {
    require_mounts!();
    let pair = Pair::start();
    let [on_a, on_b] = pair.paths("file");
    for length in [100, 3 * MIB] {
        let mut expected = random_bytes(2, length);
        fs::write(&on_a, &expected).unwrap();
        assert!(fs::read(&on_b).unwrap() == expected);
        open(&on_b).set_len(length as u64 / 2 + 1).unwrap();
        open(&on_a).set_len(length as u64).unwrap();
        expected[length / 2 + 1..].fill(0);
        assert!(fs::read(&on_a).unwrap() == expected && fs::read(&on_b).unwrap() == expected);
    }
}

#[test]
#[allow(unsafe_code)]
fn a_write_through_a_shared_mapping_is_read_by_the_other_mount() {
    const LENGTH: usize = 3 * PAGE;
    require_mounts!();
    let pair = Pair::start();
    let [on_a, on_b] = pair.paths("file");
    for append in [false, true] {
        fs::write(&on_a, [0; LENGTH]).unwrap();
        assert_eq!(fs::read(&on_b).unwrap(), [0; LENGTH]);
        let file = File::options().read(true).write(true).append(append).open(&on_a).unwrap();
        let expected = random_bytes(3, LENGTH);
        let length = NonZeroUsize::new(LENGTH).unwrap();
        // SAFETY: the mapping is new and covers the file, and only its own bytes are touched.
        unsafe {
            let mapping =
                mmap(None, length, ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED, &file, 0).unwrap();
            mapping.cast::<u8>().as_ptr().copy_from(expected.as_ptr(), LENGTH);
            msync(mapping, LENGTH, MsFlags::MS_SYNC).unwrap();
            assert!(fs::read(&on_b).unwrap() == expected, "append: {append}");
            munmap(mapping, LENGTH).unwrap();
        }
    }
}

#[test]
fn an_open_reader_sees_synced_and_direct_writes_at_once() {
    require_mounts!();
    let pair = Pair::start();
    let [on_a, on_b] = pair.paths("file");
    let reader = open(&on_b);
    for (seed, flags) in (0..40).zip([0, libc::O_SYNC, libc::O_DSYNC, libc::O_DIRECT].repeat(10)) {
        let writer = File::options().write(true).custom_flags(flags).open(&on_a).unwrap();
        let page = random_bytes(seed, PAGE);
        writer.write_all_at(&page, 0).unwrap();
        if flags == 0 {
            writer.sync_all().unwrap();
        }
        assert!(read_at(&reader, 0, 2 * PAGE) == page, "flags {flags:o}");
    }
}

#[test]
fn a_buffered_write_reaches_an_open_reader_by_itself() {
    require_mounts!();
    let pair = Pair::start();
    let [writer, reader] = pair.paths("file").map(|path| open(&path));
    for text in [b"old", b"new"] {
        writer.write_all_at(text, 0).unwrap();
        wait_until("the other mount reads the write", || read_at(&reader, 0, 10) == text);
    }
}

#[test]
fn a_sparse_file_may_be_longer_than_a_pebibyte() {
    const FAR: i64 = 1 << 50;
    require_mounts!();
    let pair = Pair::start();
    let [writer, reader] = pair.paths("sparse").map(|path| open(&path));
    writer.write_all_at(&[1; PAGE], 0).unwrap();
    writer.write_all_at(b"end", FAR as u64).unwrap();
    writer.sync_all().unwrap();

    assert_eq!(read_at(&reader, FAR as u64 - 2, 10), b"\0\0end");
    assert!(reader.metadata().unwrap().blocks() < 100);
    assert_eq!(lseek(&reader, 0, Whence::SeekHole), Ok(PAGE as i64));
    assert_eq!(lseek(&reader, PAGE as i64, Whence::SeekData), Ok(FAR));
    assert_eq!(lseek(&reader, FAR, Whence::SeekHole), Ok(FAR + 3));
    assert_eq!(lseek(&reader, FAR + 3, Whence::SeekData), Err(Errno::ENXIO));
    writer.set_len(1).unwrap();
    assert_eq!(read_at(&reader, 0, 10), [1]);
}

#[test]
fn fallocate_extends_punches_and_zeroes() {
    use FallocateFlags as Mode;
    require_mounts!();
    let pair = Pair::start();
    let [on_a, on_b] = pair.paths("file");
    let mut expected = random_bytes(4, 3 * MIB);
    fs::write(&on_a, &expected).unwrap();
    let file = open(&on_a);
    let allocate =
        |mode, from: usize, to: usize| fallocate(&file, mode, from as i64, (to - from) as i64);

    allocate(Mode::FALLOC_FL_PUNCH_HOLE | Mode::FALLOC_FL_KEEP_SIZE, 5, 2 * MIB + 5).unwrap();
    expected[5..2 * MIB + 5].fill(0);
    allocate(Mode::FALLOC_FL_ZERO_RANGE, 3 * MIB - 9, 3 * MIB + 9).unwrap();
    expected[3 * MIB - 9..].fill(0);
    allocate(Mode::empty(), 0, 4 * MIB).unwrap();
    expected.resize(4 * MIB, 0);
    allocate(Mode::FALLOC_FL_KEEP_SIZE, 0, 5 * MIB).unwrap();
    assert_eq!(allocate(Mode::FALLOC_FL_COLLAPSE_RANGE, 0, MIB), Err(Errno::EOPNOTSUPP));

    assert!(fs::read(&on_b).unwrap() == expected);
    assert!(fs::metadata(&on_b).unwrap().blocks() * 512 < 2 * MIB as u64);
}

#[test]
fn a_file_appears_whole_when_it_gets_its_name() {
    require_mounts!();
    let pair = Pair::start();
    let mut file =
        File::options().write(true).custom_flags(libc::O_TMPFILE).open(pair.a.path()).unwrap();
    file.write_all(b"finished").unwrap();
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    assert_eq!(fs::read_dir(pair.b.path()).unwrap().count(), 0);

    let descriptor = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
    let name = pair.a.join("file");
    linkat(AT_FDCWD, descriptor.as_str(), AT_FDCWD, &name, AtFlags::AT_SYMLINK_FOLLOW).unwrap();
    assert_eq!(fs::read(pair.b.join("file")).unwrap(), b"finished");
    assert_eq!(file.metadata().unwrap().nlink(), 1);

    file.write_all(b" again").unwrap();
    fs::rename(name, pair.a.join("renamed")).unwrap();
    assert_eq!(fs::read(pair.b.join("renamed")).unwrap(), b"finished again");
}

#[test]
fn buffered_appends_stay_whole_and_in_their_writers_order_and_show_at_once_on_their_mount() {
    const LINES: usize = 3000;
    require_mounts!();
    let pair = Pair::with(&["-o", "append=buffered"]);
    let line = |side: usize, number: usize| format!("{side} {number:97}\n");
    File::create(pair.a.join("log")).unwrap();
    pair.race(|side, root| {
        let mut log = File::options().append(true).open(root.join("log")).unwrap();
        for number in 0..LINES {
            log.write_all(line(side, number).as_bytes()).unwrap();
            if number % 500 == 0 {
                assert!(
                    fs::read_to_string(root.join("log")).unwrap().contains(&line(side, number))
                );
            }
        }
    });
    let (log, mut next) = (fs::read_to_string(pair.b.join("log")).unwrap(), [0; 2]);
    for found in log.split_inclusive('\n') {
        let side = usize::from(found.starts_with('1'));
        assert_eq!(found, line(side, next[side]));
        next[side] += 1;
    }
    assert_eq!(next, [LINES; 2]);
}
