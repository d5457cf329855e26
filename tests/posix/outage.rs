//! A mount whose cluster has gone away, or has given it up.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use bizurfs_tests::{installed, is_mounted, keep_descriptors_private, require_mounts, wait_until};
use nix::sys::signal::Signal;

use crate::pair::{Pair, errno, open};

fn kill_nodes(pair: &Pair) {
    (0..3).for_each(|node| pair.cluster.node(node).kill());
}

fn start_nodes(pair: &Pair) {
    (0..3).for_each(|node| pair.cluster.start_node(node));
}

#[test]
fn a_waiting_call_can_be_killed_or_outlast_the_outage() {
    require_mounts!();
    // No call times out in this test, so `ls` can end only by its signal.
    let pair = Pair::with(&["--timeout", "3600"]);
    pair.shell("mkdir a/directory; echo text > a/directory/file");
    kill_nodes(&pair);

    for command in ["ls b/directory", "cat b/directory/file", "mkdir a/maybe", "touch a/perhaps"] {
        let outcome = pair.cluster.shell(&format!("timeout 0.5 {command}"));
        assert_eq!(outcome.code, Some(124), "{command}: {}", outcome.stderr);
    }
    std::thread::scope(|scope| {
        let patient = scope.spawn(|| fs::create_dir(pair.a.join("directory/new")));
        start_nodes(&pair);
        patient.join().unwrap().unwrap();
    });
    assert_eq!(pair.shell("ls b/directory; cat b/directory/file"), "file\nnew\ntext\n");
    pair.cluster.fsck();
}

#[test]
fn a_killed_process_ends_although_its_lock_cannot_be_released_yet() {
    require_mounts!();
    if !installed(&["sqlite3"]) {
        return;
    }
    let pair = Pair::with(&["--timeout", "3600"]);
    let mut command = pair.cluster.command("sqlite3");
    command.args(["a/db", "BEGIN EXCLUSIVE", ".shell touch locked; sleep 3600"]);
    let holder = pair.cluster.spawn("holder", command);
    wait_until("it has the lock", || pair.cluster.path("locked").exists());
    kill_nodes(&pair);
    holder.kill();
    start_nodes(&pair);
    open(&pair.b.join("db")).lock().unwrap();
}

#[test]
fn calls_fail_after_the_timeout_and_work_again_afterwards() {
    require_mounts!();
    let pair = Pair::with(&["--timeout", "3"]);
    fs::write(pair.a.join("kept"), "text").unwrap();
    let [mut synced, mut closed] = ["synced", "closed"].map(|name| open(&pair.a.join(name)));
    // The first write asks the cluster about capabilities; later ones are only buffered.
    synced.write_all(b"first").unwrap();
    closed.write_all(b"first").unwrap();
    kill_nodes(&pair);

    std::thread::scope(|scope| {
        let calls = [
            scope.spawn(|| File::create(pair.b.join("file")).map(drop)),
            scope.spawn(move || synced.write_all(b"lost").and_then(|()| synced.sync_all())),
            scope.spawn(move || {
                closed.write_all(b"lost")?;
                Ok(nix::unistd::close(closed)?)
            }),
        ];
        assert_eq!(calls.map(|call| errno(call.join().unwrap())), [Some(libc::EIO); 3]);
    });

    start_nodes(&pair);
    wait_until("both mounts work", || {
        fs::write(pair.a.join("new"), "new").is_ok() && fs::read(pair.b.join("new")).is_ok()
    });
    assert_eq!(pair.shell("cat b/kept b/new"), "textnew");
}

#[test]
fn unmounting_needs_no_cluster() {
    require_mounts!();
    let pair = Pair::with(&["--timeout", "3600"]);
    kill_nodes(&pair);
    pair.b.process().signal(Signal::SIGTERM);
    pair.cluster.run(&["umount", "a"]).success();
    assert!(pair.a.process().wait().success());
    assert!(pair.b.process().wait().success());
    assert!(!is_mounted(pair.a.path()) && !is_mounted(pair.b.path()));
}

#[test]
fn a_lookup_that_fails_detaches_no_mount_and_spoils_no_working_directory() {
    require_mounts!();
    let pair = Pair::with(&["--timeout", "2"]);
    pair.shell("mkdir -p a/top/below; mount -t tmpfs none a/top/below; touch a/top/below/kept");
    let script = "cd a/top; touch ../../entered
        until [ -e $OLDPWD/over ]; do sleep 0.1; done; /bin/pwd -P";
    let mut command = pair.cluster.command("bash");
    command.args(["-c", script]);
    let resident = pair.cluster.spawn("resident", command);
    wait_until("a program in the directory", || pair.cluster.path("entered").exists());

    kill_nodes(&pair);
    wait_until("a lookup to fail", || fs::metadata(pair.a.join("top/below")).is_err());
    start_nodes(&pair);
    wait_until("the mount to work", || fs::write(pair.a.join("top/new"), "").is_ok());

    assert_eq!(pair.shell("touch over; ls a/top/below"), "kept\n");
    assert!(resident.wait().success(), "{}", resident.log());
    assert_eq!(resident.log().trim_end(), pair.a.join("top").to_str().unwrap());
}

#[test]
fn ctrl_c_ends_a_wait_of_a_program_that_handles_it() {
    require_mounts!();
    if !installed(&["python3"]) {
        return;
    }
    let pair = Pair::with(&["--timeout", "3600"]);
    pair.shell("mkdir a/directory; touch a/directory/file");
    kill_nodes(&pair);

    for call in ["os.stat('b/directory/file')", "os.listdir('b/directory')", "open('b/other')"] {
        let program = format!(
            "import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    while True: {call}
except KeyboardInterrupt: print('ended')"
        );
        assert_eq!(pair.python(&program), "ended\n");
    }
}

/// A freeze most often finds the maker between its commit and the kernel's look at the new file.
#[test]
fn a_file_that_is_removed_while_its_maker_is_frozen_and_evicted_is_not_made_again() {
    require_mounts!();
    let pair = Pair::start();
    let names =
        || Vec::from_iter(fs::read_dir(pair.a.path()).unwrap().map(|it| it.unwrap().path()));
    let host = nix::unistd::gethostname().unwrap();
    let maker = format!("{}:{}", host.display(), pair.b.path().display());
    for round in 0..3 {
        let (is_frozen, before) = (AtomicBool::new(false), names().len());
        let removed = thread::scope(|scope| {
            scope.spawn(|| {
                keep_descriptors_private();
                for number in (0..100_000).take_while(|_| !is_frozen.load(Ordering::SeqCst)) {
                    File::create_new(pair.b.join(format!("{round}-{number}"))).unwrap();
                }
            });
            wait_until("files to be made", || names().len() > before + 3);
            pair.b.process().pause();
            is_frozen.store(true, Ordering::SeqCst);
            pair.cluster.run(&["evict", &maker]).success();
            let removed = names();
            removed.iter().for_each(|path| fs::remove_file(path).unwrap());
            wait_until("the files to be reclaimed", || pair.cluster.fsck()["orphans"] == 0);
            pair.b.process().resume();
            removed
        });
        assert_eq!(removed.iter().find(|path| path.exists()), None);
        wait_until("the mount to register again", || {
            pair.cluster.status()["mounts"][1].is_object()
        });
    }
}
