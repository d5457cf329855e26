//! `flock` and `fcntl` locks between mounts.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;

use bizurfs_tests::{require_mounts, wait_until};
use libc::{F_RDLCK, F_UNLCK, F_WRLCK};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;

use crate::pair::{Pair, errno, open};

fn range(kind: i32, start: i64, length: i64) -> libc::flock {
    libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: length, l_pid: 0 }
}

fn try_range(file: &File, kind: i32, start: i64, length: i64) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_SETLK(&range(kind, start, length))).map(drop)
}

fn is_refused(outcome: Result<(), TryLockError>) -> bool {
    matches!(outcome, Err(TryLockError::WouldBlock))
}

#[test]
fn flock_is_shared_or_exclusive_across_mounts() {
    require_mounts!();
    let pair = Pair::start();
    let [a, b] = pair.paths("file").map(|path| open(&path));
    a.try_lock_shared().unwrap();
    b.try_lock_shared().unwrap();
    assert!(is_refused(b.try_lock()));
    a.unlock().unwrap();
    b.try_lock().unwrap();
    assert!(is_refused(a.try_lock_shared()));
    assert!(is_refused(open(&pair.b.join("file")).try_lock()), "another open on the same mount");

    let duplicate = b.try_clone().unwrap();
    drop(b);
    assert!(is_refused(a.try_lock()), "the lock lasts until the last descriptor is closed");
    drop(duplicate);
    a.lock().unwrap();
}

#[test]
fn a_closed_files_lock_is_never_in_the_way_on_its_own_mount() {
    require_mounts!();
    let pair = Pair::start();
    for _ in 0..100 {
        open(&pair.a.join("file")).try_lock().unwrap();
    }
}

#[test]
fn fcntl_locks_cover_ranges_and_end_at_any_close() {
    require_mounts!();
    let pair = Pair::start();
    let [a, b] = pair.paths("file").map(|path| open(&path));
    try_range(&a, F_WRLCK, 0, 100).unwrap();
    try_range(&a, F_UNLCK, 40, 20).unwrap();
    assert_eq!(try_range(&b, F_RDLCK, 39, 2), Err(Errno::EAGAIN));
    assert_eq!(try_range(&b, F_WRLCK, 40, 20), Ok(()));

    let mut conflict = range(F_RDLCK, 50, 0);
    fcntl(&b, FcntlArg::F_GETLK(&mut conflict)).unwrap();
    assert_eq!(conflict, range(F_WRLCK, 60, 40));

    drop(open(&pair.a.join("file")));
    assert_eq!(try_range(&b, F_WRLCK, 0, 0), Ok(()));
}

#[test]
fn a_lock_of_an_open_file_ends_with_it() {
    require_mounts!();
    let pair = Pair::start();
    let [holder, bystander] = [(); 2].map(|()| open(&pair.a.join("file")));
    let rival = open(&pair.b.join("file"));
    fcntl(&holder, FcntlArg::F_OFD_SETLK(&range(F_WRLCK, 0, 0))).unwrap();
    drop(bystander.try_clone());
    assert_eq!(try_range(&rival, F_WRLCK, 0, 0), Err(Errno::EAGAIN));
    drop(holder);
    wait_until("the lock has ended", || try_range(&rival, F_WRLCK, 0, 0).is_ok());
}

#[test]
fn a_counter_under_a_lock_loses_no_update() {
    const INCREMENTS: u64 = 100;
    require_mounts!();
    let pair = Pair::start();
    fs::write(pair.a.join("counter"), 0u64.to_be_bytes()).unwrap();
    pair.race(|_, root| {
        let file = open(&root.join("counter"));
        let mtime = std::time::UNIX_EPOCH;
        for _ in 0..INCREMENTS {
            let mut count = [0; 8];
            fcntl(&file, FcntlArg::F_SETLKW(&range(F_WRLCK, 0, 8))).unwrap();
            file.read_exact_at(&mut count, 0).unwrap();
            file.write_all_at(&(u64::from_be_bytes(count) + 1).to_be_bytes(), 0).unwrap();
            // With size and mtime unchanged, only the lock tells the kernel to read again.
            file.set_modified(mtime).unwrap();
            try_range(&file, F_UNLCK, 0, 8).unwrap();
        }
    });
    assert_eq!(fs::read(pair.b.join("counter")).unwrap(), (2 * INCREMENTS).to_be_bytes());
}

#[test]
fn a_signal_ends_a_wait_and_leaves_no_lock() {
    require_mounts!();
    let pair = Pair::start();
    let holder = open(&pair.a.join("file"));
    holder.lock().unwrap();

    // flock(1) times out by catching SIGALRM, and then exits with the code that it is given.
    assert_eq!(pair.cluster.shell("flock -w 0.2 -E 42 b/file true").code, Some(42));

    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut command = pair.cluster.command("flock");
        command.args(["b/file", "true"]);
        let waiter = pair.cluster.spawn("waiter", command);
        wait_until("it waits for the lock", || {
            let call = fs::read_to_string(format!("/proc/{}/syscall", waiter.pid())).unwrap();
            call.starts_with(&format!("{} ", libc::SYS_flock))
        });
        waiter.signal(signal);
        assert_eq!(waiter.wait().signal(), Some(signal as i32));
    }

    // A handle on the waiters' mount would keep a forgotten lock alive.
    let _bystander = open(&pair.b.join("file"));
    for _ in 0..10 {
        holder.unlock().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(50));
        holder.try_lock().unwrap();
    }
}

#[test]
fn the_lock_of_a_killed_mount_passes_on() {
    require_mounts!();
    let pair = Pair::start();
    let [a, b] = pair.paths("file").map(|path| open(&path));
    a.lock().unwrap();
    pair.a.kill();
    assert!(is_refused(b.try_lock()), "a short silence must not cost a mount its locks");
    b.lock().unwrap();
}

#[test]
fn a_mount_that_was_frozen_cannot_write_under_the_lock_that_it_lost() {
    require_mounts!();
    let pair = Pair::start();
    let [a, b] = pair.paths("file").map(|path| open(&path));
    a.lock().unwrap();
    pair.a.process().pause();
    b.lock().unwrap();
    b.write_all_at(b"new holder", 0).unwrap();
    b.sync_all().unwrap();
    pair.a.process().resume();

    let late_write = a.write_all_at(b"old holder", 0).and_then(|()| a.sync_all());
    assert_eq!(errno(late_write), Some(libc::EIO));
    drop(a);
    for path in pair.paths("file") {
        assert_eq!(fs::read_to_string(path).unwrap(), "new holder");
    }
    b.unlock().unwrap();
    assert_eq!(pair.shell("flock a/file sh -c 'echo back > a/file'; cat b/file"), "back\n");
}
