//! Names that the kernel has been lent, and changes that it must see all the same.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use bizurfs_tests::{is_mounted, require_mounts, wait_until};
use nix::libc::ENOENT;

use crate::pair::{Pair, errno};

/// Long enough for loans of a quarter of a second. A round in which none is made proves nothing,
/// but cannot fail either.
const QUIET: Duration = Duration::from_secs(1);

/// Runs `round` in many directories at once, giving it the directory on each mount.
fn in_many_directories(pair: &Pair, count: u32, round: impl Fn(u32, [PathBuf; 2]) + Sync) {
    scope(|scope| {
        for number in 0..count {
            let (round, paths) = (&round, pair.paths(&number.to_string()));
            fs::create_dir(&paths[0]).unwrap();
            scope.spawn(move || round(number, paths));
        }
    });
}

/// Looks at these names until the kernel has probably been lent them.
fn borrow(directory: &Path, names: &[&str]) {
    sleep(QUIET);
    (0..4).for_each(|_| names.iter().for_each(|name| _ = directory.join(name).exists()));
}

#[test]
fn each_kind_of_change_shows_at_once() {
    require_mounts!();
    in_many_directories(&Pair::start(), 8, |number, [a, b]| {
        for name in ["removed", "replaced", "moved"] {
            fs::write(a.join(name), name).unwrap();
        }
        borrow(&b, &["removed", "replaced", "moved", "made"]);
        let changer = if number % 2 == 0 { &a } else { &b };
        fs::remove_file(changer.join("removed")).unwrap();
        assert!(!b.join("removed").exists());
        fs::create_dir(changer.join("made")).unwrap();
        assert!(b.join("made").is_dir());
        fs::rename(changer.join("moved"), changer.join("replaced")).unwrap();
        assert!(!b.join("moved").exists());
        assert_eq!(fs::read(b.join("replaced")).unwrap(), b"moved");
    });
}

#[test]
fn a_change_beside_a_name_leaves_its_mounts_and_working_directories_alone() {
    require_mounts!();
    let script = "top=$PWD; mkdir -p a/d/home a/d/point; mount -t tmpfs none b/d/point
        trap 'umount $top/b/d/point' EXIT
        touch b/d/point/inside; cd b/d/home
        for round in 1 2 3; do
            sleep 1; ls -d ../{home,point,$round} ../{home,point,$round} &> /dev/null || true
            touch $top/a/d/$round
            test -e ../$round
            /bin/pwd -P > /dev/null
            ls ../point
        done";
    assert_eq!(Pair::start().shell(script), "inside\n".repeat(3));
}

#[test]
fn the_lookup_of_a_directory_does_not_open_its_gate() {
    require_mounts!();
    in_many_directories(&Pair::start(), 12, |number, [a, b]| {
        fs::create_dir(a.join("inner")).unwrap();
        File::create(a.join("inner/file")).unwrap();
        sleep(QUIET * 2);
        // Now `inner` is looked up on every use, for a while.
        File::create(b.join("busy")).unwrap();
        (0..4).for_each(|_| assert!(b.join("inner/file").exists()));
        fs::remove_file(a.join("inner/file")).unwrap();
        sleep(Duration::from_millis(25) * (number + 1));
        File::create(b.join("busier")).unwrap();
        // A `stat` of the directory itself checks no permission in it.
        (0..3).for_each(|_| _ = fs::read_link(b.join("inner")));
        assert!(!b.join("inner/file").exists());
    });
}

#[test]
fn a_rename_takes_its_loan_to_another_directory() {
    require_mounts!();
    in_many_directories(&Pair::start(), 8, |_, [a, b]| {
        fs::create_dir(a.join("there")).unwrap();
        File::create(a.join("file")).unwrap();
        borrow(&b, &["file"]);
        fs::rename(b.join("file"), b.join("there/file")).unwrap();
        fs::remove_file(a.join("there/file")).unwrap();
        assert!(!b.join("there/file").exists());
    });
}

/// The loser checks the directory's permissions while it holds the lock that a repair needs.
#[test]
fn mounts_that_fight_over_lent_names_neither_hang_nor_see_strange_errors() {
    require_mounts!();
    let pair = Pair::start();
    in_many_directories(&pair, 40, |number, directories| {
        let started = Instant::now();
        File::create(directories[0].join("from")).unwrap();
        directories.iter().for_each(|it| borrow(it, &["from", "to"]));
        // One at a time, so that the stagger is not lost in the noise.
        sleep((QUIET * 3 + QUIET / 10 * number).saturating_sub(started.elapsed()));
        directories
            .iter()
            .for_each(|it| ["from", "to"].iter().for_each(|n| _ = it.join(n).exists()));
        let mut outcomes = pair.race(|side, _| {
            let directory = &directories[side];
            sleep(Duration::from_micros(25) * number * side as u32);
            errno(fs::rename(directory.join("from"), directory.join("to")))
        });
        outcomes.sort();
        assert_eq!(outcomes, [None, Some(ENOENT)]);
    });
}

#[test]
fn the_rest_of_an_old_page_lends_no_name_that_has_changed() {
    require_mounts!();
    let pair = Pair::start();
    pair.shell("mkdir a/d; cd a/d; seq 1000 1999 | xargs touch");
    let [on_a, on_b] = pair.paths("d");
    let mut listing = fs::read_dir(&on_b).unwrap();
    listing.next();
    fs::remove_file(on_a.join("1999")).unwrap();
    fs::write(on_a.join("new"), "new").unwrap();
    fs::rename(on_a.join("new"), on_a.join("1998")).unwrap();
    borrow(&on_b, &["1000"]);
    assert_eq!(listing.count(), 999);
    assert!(!on_b.join("1999").exists());
    assert_eq!(fs::read(on_b.join("1998")).unwrap(), b"new");
}

#[test]
fn a_listing_leaves_out_a_name_that_is_made_without_a_lookup() {
    require_mounts!();
    let pair = Pair::start();
    pair.shell("mkdir a/d; cd a/d; seq 1100 | xargs touch");
    let directory = pair.a.join("d");
    borrow(&directory, &["new"]);
    let mut listing = fs::read_dir(&directory).unwrap();
    listing.next();
    File::create(directory.join("new")).unwrap();
    assert_eq!(listing.count(), 1099);
}

#[test]
fn a_killed_mount_that_has_taken_a_name_back_still_unmounts_by_itself() {
    require_mounts!();
    let pair = Pair::with(&["-o", "auto_unmount"]);
    let process = pair.b.process().pid();
    let children = || pair.shell(&format!("cat /proc/{process}/task/*/children || true"));
    let only_fusermount = children();
    wait_until("a name is taken back", || {
        File::create(pair.a.join("file")).unwrap();
        borrow(pair.b.path(), &["file"]);
        fs::remove_file(pair.a.join("file")).unwrap();
        assert!(!pair.b.join("file").exists());
        children() != only_fusermount
    });
    pair.b.kill();
    wait_until("the mount is gone", || !is_mounted(pair.b.path()));
}
