//! Signals to programs that wait for a lock.

use bizurfs_tests::{Cluster, installed, keep_descriptors_private, require_mounts};

use crate::pair::{Pair, open};

#[test]
fn a_signal_that_another_thread_takes_leaves_a_wait_for_a_lock_alone() {
    require_mounts!();
    if !installed(&["python3"]) {
        return;
    }
    let pair = Pair::start();
    // The main thread is often held in a call of its own, so that the signals stay pending.
    let program = "import ctypes, fcntl, os, signal, threading, time
libc, results = ctypes.CDLL(None, use_errno=True), set()
signal.signal(signal.SIGALRM, lambda *_: None)
held = open('a/lock', 'w')
fcntl.flock(held, fcntl.LOCK_EX)
def wait():
    file = open('b/lock')
    while libc.flock(file.fileno(), fcntl.LOCK_SH): results.add(ctypes.get_errno())
waiters = [threading.Thread(target=wait) for _ in range(4)]
for waiter in waiters: waiter.start()
signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
for _ in range(1000): os.mkdir('a/d'); os.rmdir('a/d')
held.close()
for waiter in waiters: waiter.join()
signal.setitimer(signal.ITIMER_REAL, 0)
print(results - {4})";
    assert_eq!(pair.python(program), "set()\n");
}

#[test]
fn a_mount_that_cannot_see_a_waiter_says_how_to_run_it() {
    require_mounts!();
    keep_descriptors_private();
    let cluster = Cluster::start(1);
    let mount = cluster.mount_with("m", |path| {
        let mut command = cluster.command("unshare");
        command.args(["--pid", "--kill-child", "bizurfs", "mount", "--peers", &cluster.peers()]);
        command.arg(path);
        command
    });
    let held = open(&mount.join("lock"));
    held.lock().unwrap();

    let mut command = cluster.command("flock");
    command.args(["m/lock", "true"]);
    let waiter = cluster.spawn("waiter", command);

    mount.process().wait_for_line("run the mount in the PID namespace of its users");
    held.unlock().unwrap();
    assert!(waiter.wait().success());
}
