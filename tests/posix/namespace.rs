//! Names: one namespace, whatever two mounts do to it at once.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bizur::{Key, Scan};
use bizurfs_tests::{require_mounts, wait_until};
use libc::{EACCES, EEXIST, EINVAL, ENAMETOOLONG, ENOENT, ENOTEMPTY};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::unistd::{Uid, setfsuid};

use crate::pair::{Pair, errno, open};

const ROUNDS: usize = 100;

fn names(directory: &Path) -> BTreeSet<OsString> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name()).collect()
}

/// Asserts that exactly one side succeeded, and returns the other's error.
#[track_caller]
fn loser(outcomes: [Option<i32>; 2]) -> i32 {
    match outcomes {
        [None, Some(errno)] | [Some(errno), None] => errno,
        _ => panic!("exactly one must succeed: {outcomes:?}"),
    }
}

#[test]
fn a_change_is_seen_at_once_by_a_mount_that_has_just_looked() {
    require_mounts!();
    let pair = Pair::start();
    for round in 0..ROUNDS {
        // A fresh directory each time: one that is fought over would not be cached at all.
        fs::create_dir(pair.a.join(round.to_string())).unwrap();
        let [on_a, on_b] = pair.paths(&format!("{round}/file"));
        let mode_on_b = || fs::metadata(&on_b).map(|file| file.mode() & 0o777);
        assert_eq!(errno(mode_on_b()), Some(ENOENT));
        File::create(&on_a).unwrap();
        for mode in [0o600, 0o755] {
            mode_on_b().unwrap();
            fs::set_permissions(&on_a, Permissions::from_mode(mode)).unwrap();
            assert_eq!(mode_on_b().unwrap(), mode);
        }
        fs::remove_file(&on_a).unwrap();
        assert_eq!(errno(mode_on_b()), Some(ENOENT));
    }
}

#[test]
fn one_of_two_exclusive_creates_succeeds() {
    require_mounts!();
    let pair = Pair::start();
    for round in 0..ROUNDS {
        let create = |_, root: &Path| errno(File::create_new(root.join(round.to_string())));
        assert_eq!(loser(pair.race(create)), EEXIST);
    }
}

#[test]
fn two_plain_creates_open_the_same_file() {
    require_mounts!();
    let pair = Pair::start();
    for round in 0..ROUNDS {
        let [a, b] = pair.race(|_, root| open(&root.join(round.to_string())).metadata().unwrap());
        assert_eq!(a.ino(), b.ino());
    }
}

#[test]
fn a_plain_create_never_fails_while_its_name_comes_and_goes() {
    require_mounts!();
    Pair::start().race(|_, root| {
        for _ in 0..3 * ROUNDS {
            File::create(root.join("file")).unwrap();
            assert!(matches!(errno(fs::remove_file(root.join("file"))), None | Some(ENOENT)));
        }
    });
}

#[test]
fn losing_the_race_to_create_does_not_skip_the_permission_check() {
    require_mounts!();
    let pair = Pair::public();
    fs::set_permissions(pair.a.path(), Permissions::from_mode(0o777)).unwrap();
    for round in 0..ROUNDS {
        let create_as_own_user = |side, root: &Path| {
            let root_user = setfsuid(Uid::from_raw(1000 + side as u32));
            let outcome = errno(File::create(root.join(round.to_string())));
            setfsuid(root_user);
            outcome
        };
        assert_eq!(loser(pair.race(create_as_own_user)), EACCES);
    }
}

#[test]
fn two_moves_that_would_form_a_loop_do_not_both_succeed() {
    require_mounts!();
    let pair = Pair::start();
    for round in 0..ROUNDS / 2 {
        for path in ["p/c", "q/d/e"] {
            fs::create_dir_all(pair.a.join(format!("{round}/{path}"))).unwrap();
        }
        let outcomes = pair.race(|side, root| {
            let (from, to) = [("p", "q/d/e/p"), ("q/d", "p/c/d")][side];
            let top = root.join(round.to_string());
            errno(fs::rename(top.join(from), top.join(to)))
        });
        assert!(matches!(loser(outcomes), EINVAL | ENOENT), "{outcomes:?}");
    }
    let directories = 1 + 6 * (ROUNDS / 2);
    assert_eq!(pair.shell("find b -type d | wc -l"), format!("{directories}\n"));
    assert_eq!(pair.cluster.fsck()["directories"], directories);
}

#[test]
fn one_of_two_identical_renames_succeeds() {
    require_mounts!();
    let pair = Pair::start();
    for round in 0..3 * ROUNDS {
        let [from, to] = ["from", "to"].map(|name| format!("{name}-{round}"));
        File::create(pair.a.join(&from)).unwrap();
        let rename = |side, root: &Path| {
            // Staggered, so that in some rounds one rename falls between the other's two lookups.
            std::thread::sleep(Duration::from_micros((side * round * 5) as u64));
            errno(fs::rename(root.join(&from), root.join(&to)))
        };
        assert_eq!(loser(pair.race(rename)), ENOENT);
    }
}

#[test]
fn a_name_that_another_mount_has_just_moved_into_is_taken() {
    require_mounts!();
    let pair = Pair::start();
    fs::create_dir(pair.a.join("old")).unwrap();
    fs::metadata(pair.a.join("old")).unwrap();
    fs::rename(pair.b.join("old"), pair.b.join("new")).unwrap();
    assert_eq!(errno(fs::create_dir(pair.a.join("new"))), Some(EEXIST));
}

#[test]
fn a_directory_that_another_mount_moved_is_still_itself() {
    require_mounts!();
    let pair = Pair::start();
    pair.shell("mkdir -p a/x/moved/inner a/y a/z");
    let held = File::open(pair.a.join("x/moved")).unwrap();
    let inode = held.metadata().unwrap().ino();
    let rename = |root: &Path, from, to| fs::rename(root.join(from), root.join(to)).unwrap();

    rename(pair.b.path(), "x/moved", "y/moved");
    rename(pair.a.path(), "y/moved", "z/moved");
    rename(pair.a.path(), "z/moved/inner", "x/inner");
    for links in 2..6 {
        for stat in [held.metadata().unwrap(), fs::metadata(pair.a.join("z/moved")).unwrap()] {
            assert_eq!((stat.ino(), stat.nlink()), (inode, links));
        }
        fs::create_dir(pair.a.join(format!("z/moved/{links}"))).unwrap();
    }
    assert_eq!(
        pair.shell("cd a/z/moved; mv ../moved ../../y; basename $(dirname $(/bin/pwd -P)); ls"),
        "y\n2\n3\n4\n5\n"
    );
}

#[test]
fn a_moved_directory_is_found_while_its_old_parent_is_busy() {
    require_mounts!();
    let pair = Pair::start();
    let rounds = || (0..ROUNDS / 2).map(|round| round.to_string());
    pair.shell("mkdir a/old a/new");
    for name in rounds() {
        fs::create_dir(pair.a.join("old").join(&name)).unwrap();
        fs::rename(pair.b.join("old").join(&name), pair.b.join("new").join(&name)).unwrap();
    }
    std::thread::scope(|scope| {
        let finder = scope.spawn(|| {
            for name in rounds() {
                // Lets the other thread get into its next create, which locks the old parent.
                std::thread::sleep(Duration::from_millis(2));
                assert!(fs::metadata(pair.a.join("new").join(name)).unwrap().is_dir());
            }
        });
        for number in (0..).take_while(|_| !finder.is_finished()) {
            File::create(pair.a.join(format!("old/file-{number}"))).unwrap();
        }
    });
}

#[test]
fn a_directory_is_either_removed_or_created_in() {
    require_mounts!();
    let pair = Pair::start();
    for round in 0..ROUNDS {
        let name = round.to_string();
        fs::create_dir(pair.a.join(&name)).unwrap();
        let outcomes = pair.race(|side, root| match side {
            0 => errno(fs::remove_dir(root.join(&name))),
            _ => errno(File::create(root.join(&name).join("file"))),
        });
        assert!(matches!(outcomes, [None, Some(ENOENT)] | [Some(ENOTEMPTY), None]), "{outcomes:?}");
    }
    pair.cluster.fsck();
}

#[test]
fn a_file_that_is_being_replaced_always_reads_whole() {
    require_mounts!();
    let pair = Pair::start();
    let version = |number: u8| vec![number; 1000 + 500 * usize::from(number)];
    fs::write(pair.a.join("file"), version(0)).unwrap();
    let done = AtomicBool::new(false);
    pair.race(|side, root| {
        let (file, draft) = (root.join("file"), root.join("draft"));
        if side == 0 {
            let replaced = (1..=200).try_for_each(|number| {
                fs::write(&draft, version(number)).and_then(|()| fs::rename(&draft, &file))
            });
            done.store(true, Ordering::Relaxed);
            return replaced.unwrap();
        }
        let mut newest = 0;
        while !done.load(Ordering::Relaxed) {
            let contents = fs::read(&file).unwrap();
            assert!(contents == version(contents[0]), "a torn version {}", contents[0]);
            assert!(contents[0] >= newest, "version {} came after {newest}", contents[0]);
            newest = contents[0];
        }
    });
    assert_eq!(fs::read(pair.b.join("file")).unwrap(), version(200));
}

#[test]
fn two_mounts_churn_one_directory_without_a_hang() {
    require_mounts!();
    let pair = Pair::start();
    pair.race(|side, root| {
        for round in 0..2 * ROUNDS {
            let [old, new] = ["old", "new"].map(|name| format!("{name}-{side}-{round}"));
            File::create_new(root.join(&old)).unwrap();
            assert!(names(root).contains(OsStr::new(&old)));
            fs::rename(root.join(old), root.join(&new)).unwrap();
            fs::remove_file(root.join(new)).unwrap();
        }
    });
    assert_eq!(names(pair.a.path()), BTreeSet::new());
}

#[test]
fn names_are_bytes() {
    require_mounts!();
    let pair = Pair::start();
    let odd: [&[u8]; 4] = [b"\xff\xfe", b"two\nlines", b"\x1b[2J", &[b'n'; 255]];
    let odd = odd.map(|name| OsStr::from_bytes(name).to_owned());
    for name in &odd {
        fs::write(pair.a.join(name), name.as_bytes()).unwrap();
        assert_eq!(fs::read(pair.b.join(name)).unwrap(), name.as_bytes());
    }
    assert_eq!(names(pair.b.path()), odd.into());
    assert_eq!(errno(File::create(pair.a.join("n".repeat(256)))), Some(ENAMETOOLONG));
    assert_eq!(pair.cluster.fsck()["files"], 4);
}

#[test]
fn fsck_shows_an_odd_name_safely() {
    const NAME: &[u8] = b"\xff\n\x1b[2J";
    require_mounts!();
    let pair = Pair::start();
    let path = pair.a.join(OsStr::from_bytes(NAME));
    File::create(&path).unwrap();
    // Only damage makes fsck mention a name, so put the entry back after its file is removed.
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = pair.cluster.connect(fsmeta::KEYSPACE).await;
        let root = Scan::prefix(Key::new(fsmeta::Ino::ROOT.bucket(), ""));
        let mut records = client.scan(&root).await.unwrap().entries.into_iter();
        let entry = records.find(|record| record.key.bytes().ends_with(NAME)).unwrap();
        fs::remove_file(&path).unwrap();
        wait_until("the file is reclaimed", || pair.cluster.fsck()["orphans"] == 0);
        client.set(entry.key, entry.record.value).await.unwrap();
    });
    let report = pair.cluster.run(&["fsck"]);
    assert_eq!(report.code, Some(1));
    assert!(report.stdout.contains(r#""\xff\n\x1b[2J""#), "{}", report.stdout);
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    require_mounts!();
    let pair = Pair::start();
    pair.shell("mkdir -p a/x/directory a/y; echo text > a/y/file; ls -R b");
    let (directory, file) = (pair.a.join("x/directory"), pair.a.join("y/file"));
    let rename = |flags| renameat2(AT_FDCWD, &directory, AT_FDCWD, &file, flags);
    assert_eq!(rename(RenameFlags::RENAME_NOREPLACE), Err(Errno::EEXIST));
    assert_eq!(rename(RenameFlags::RENAME_EXCHANGE), Ok(()));
    assert_eq!(pair.shell("cat b/x/directory; stat -c %h b/x b/y"), "text\n2\n3\n");
    let whiteout = RenameFlags::RENAME_WHITEOUT;
    assert_eq!(renameat2(AT_FDCWD, &file, AT_FDCWD, &pair.a.join("z"), whiteout), Ok(()));
    let kinds = format!("stat -c %F b/z {}", file.display());
    assert_eq!(pair.shell(&kinds), "directory\ncharacter special file\n");
}

/// `cpio -H newc` takes names whose numbers agree in those bits for links to one file.
#[test]
fn the_files_of_two_fresh_mounts_differ_in_the_low_32_bits_of_their_numbers() {
    require_mounts!();
    let pair = Pair::start();
    let numbers = pair.race(|side, root| {
        let create = |number| open(&root.join(format!("{side}-{number}"))).metadata().unwrap();
        (0..ROUNDS).map(|number| create(number).ino() as u32).collect::<Vec<_>>()
    });
    assert_eq!(BTreeSet::from_iter(numbers.concat()).len(), 2 * ROUNDS);
}
