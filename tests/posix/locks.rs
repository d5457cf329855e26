//! `flock` and `fcntl` locks between mounts.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::sync::Mutex;

use bizurfs_tests::{Process, random_bytes, require_mounts, wait_until};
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

fn start_waiter(pair: &Pair) -> Process {
    let mut command = pair.cluster.command("flock");
    command.args(["b/file", "true"]);
    let waiter = pair.cluster.spawn("waiter", command);
    wait_until("it waits for the lock", || {
        let call = fs::read_to_string(format!("/proc/{}/syscall", waiter.pid())).unwrap();
        call.starts_with(&format!("{} ", libc::SYS_flock))
    });
    waiter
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
    let [on_a, on_b] = pair.paths("file");
    fs::write(&on_a, random_bytes(1, 4 << 20)).unwrap();
    for round in 0..100 {
        // Opened first, so that it cannot be given the other's address.
        let [first, second] = [(); 2].map(|()| open(&on_a));
        lock_and_close_while_reading_ahead(first, round);
        second.try_lock().unwrap();
    }
    open(&on_b).lock().unwrap();
}

/// The kernel releases a file only when its read-ahead has ended.
fn lock_and_close_while_reading_ahead(file: File, round: u64) {
    file.try_lock().unwrap();
    file.read_exact_at(&mut vec![0; (round % 3) as usize * (64 << 10)], 0).unwrap();
}

#[test]
fn a_late_release_does_not_end_the_lock_of_the_next_file() {
    require_mounts!();
    let pair = Pair::start();
    let [on_a, on_b] = pair.paths("file");
    fs::write(&on_a, random_bytes(1, 4 << 20)).unwrap();
    let rival = open(&on_b);
    for round in 0..120 {
        lock_and_close_while_reading_ahead(open(&on_a), round);
        let holder = open(&on_a);
        holder.lock().unwrap();
        for _ in 0..3 {
            assert!(is_refused(rival.try_lock()), "two holders in round {round}");
        }
    }
}

/// The nodes are frozen while the one process dies and the next, at its address, asks.
#[test]
fn the_late_close_of_a_killed_process_does_not_end_the_lock_of_the_next() {
    require_mounts!();
    let pair = Pair::start();
    let nodes = [0, 1, 2].map(|node| pair.cluster.node(node).pid());
    let program = format!(
        "
import fcntl, os, signal, time
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
file, rival = os.open('a/file', os.O_RDWR | os.O_CREAT), os.open('b/file', os.O_RDWR)
granted, tell = os.pipe()
def start_holder():
    pid = os.fork()
    if pid == 0:
        os.close(rival)
        fcntl.lockf(file, fcntl.LOCK_EX); os.write(file, b'x'); os.write(tell, b'x'); signal.pause()
    return pid
holder = start_holder(); os.read(granted, 1)
for round in range(3):
    for node in {nodes:?}: os.kill(node, signal.SIGSTOP)
    os.kill(holder, signal.SIGKILL); os.waitpid(holder, 0)
    holder = start_holder(); time.sleep(0.1)
    for node in {nodes:?}: os.kill(node, signal.SIGCONT)
    os.read(granted, 1)
    try: fcntl.lockf(rival, fcntl.LOCK_EX | fcntl.LOCK_NB); print('shared'); break
    except BlockingIOError: print('refused')
os.kill(holder, signal.SIGKILL)"
    );
    assert_eq!(pair.python(&program), "refused\n".repeat(3));
}

#[test]
fn turns_go_round_the_workers_of_both_mounts() {
    const WORKERS: usize = 6;
    const TURNS: usize = 60;
    require_mounts!();
    let pair = Pair::start();
    let paths = pair.paths("file");
    let served = Mutex::new(Vec::new());
    let work = |worker: usize| {
        let file = open(&paths[worker % 2]);
        while served.lock().unwrap().len() < TURNS {
            file.lock().unwrap();
            served.lock().unwrap().push(worker);
            std::thread::sleep(std::time::Duration::from_millis(20));
            file.unlock().unwrap();
        }
    };
    std::thread::scope(|scope| (0..WORKERS).for_each(|it| drop(scope.spawn(move || work(it)))));
    // A worker that is slow to ask again can miss a round, but not several.
    let served = served.into_inner().unwrap();
    for stretch in served.windows(3 * WORKERS) {
        assert!((0..WORKERS).all(|worker| stretch.contains(&worker)), "{served:?}");
    }
}

#[test]
fn a_waiter_whose_mount_is_frozen_lets_others_pass_and_is_served_later() {
    require_mounts!();
    let pair = Pair::start();
    let holder = open(&pair.a.join("file"));
    holder.lock().unwrap();
    let waiter = start_waiter(&pair);
    // Time for it to join the queue. If it has not, this test is only weaker.
    std::thread::sleep(std::time::Duration::from_millis(200));
    pair.b.process().pause();
    holder.unlock().unwrap();
    holder.lock().unwrap();
    pair.b.process().resume();
    holder.unlock().unwrap();
    assert!(waiter.wait().success());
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
        let waiter = start_waiter(&pair);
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
