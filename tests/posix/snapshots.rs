//! `/.snapshots` shows what was, to whom it was shown then, and nothing there changes.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};

use bizurfs_tests::{
    Cluster, installed, keep_descriptors_private, random_bytes, require_mounts, wait_until,
};

use crate::pair::{AS_NOBODY, Pair, errno};

const MIB: usize = 1 << 20;

/// For what does not depend on replicas.
fn quick_pair() -> Pair {
    keep_descriptors_private();
    let cluster = Cluster::builder(1).memory().start();
    let [a, b] = ["a", "b"].map(|name| cluster.mount_args(name, &["-o", "allow_other"]));
    Pair { a, b, cluster }
}

fn create(pair: &Pair, name: &str) {
    pair.cluster.run(&["snapshot", "create", name]).success();
}

fn delete(pair: &Pair, name: &str) {
    pair.cluster.run(&["snapshot", "delete", name]).success();
}

#[test]
fn programs_find_the_tree_as_it_was() {
    require_mounts!();
    if !installed(&["rsync", "setfattr"]) {
        return;
    }
    let pair = Pair::start();
    // It lists without attributes.
    let _c = pair.cluster.mount_args("c", &["-o", "cache=none"]);
    fs::write(pair.cluster.directory("model/deep/er").join("large"), random_bytes(1, 3 * MIB))
        .unwrap();
    pair.shell(
        "cd model; echo small > small; ln small deep/link; ln -s deep/er symlink; cp /bin/echo .
         setfattr -n user.colour -v green small; touch -d 2001-02-03 small; chmod 750 deep
         truncate -s 4M sparse; echo end >> sparse; cp -a . ../a/tree",
    );
    create(&pair, "s");
    pair.shell(
        "cd a/tree; echo more >> small; chmod 700 .; rm -r deep symlink; : > sparse; : > new",
    );

    let facts = "find . -printf '%p %y %m %n %T@ %l\\n' | sort; du -sb --exclude=deep small";
    let expected = pair.shell(&format!("cd model; {facts}"));
    for mount in ["b", "c"] {
        let old = format!("{mount}/.snapshots/s/tree");
        // Without -@-1, rsync leaves a time alone that is right to the second.
        pair.shell(&format!(
            "diff -r model {old}; cp -a {old} cp-{mount}; rsync -aHX -@-1 {old}/ rsync-{mount}
             mkdir tar-{mount}; tar c --xattrs -H posix -C {old} . | tar x --xattrs -C tar-{mount}"
        ));
        for tree in ["cp", "rsync", "tar"].map(|by| format!("{by}-{mount}")).iter().chain([&old]) {
            assert_eq!(pair.shell(&format!("diff -r model {tree}; cd {tree}; {facts}")), expected);
            assert!(pair.shell(&format!("getfattr -d {tree}/small")).contains("colour=\"green\""));
        }
        assert_eq!(pair.shell(&format!("{old}/echo runs")), "runs\n");
    }
    pair.python(
        "import mmap, os
top = os.getcwd()
os.chdir('a/.snapshots/s/tree/symlink')
assert os.getcwd() == top + '/a/.snapshots/s/tree/deep/er'
mapped = mmap.mmap(os.open('large', os.O_RDONLY), 0, mmap.MAP_SHARED, mmap.PROT_READ)
assert mapped[:] == open(top + '/model/deep/er/large', 'rb').read()
sparse = os.open('../../sparse', os.O_RDONLY)
assert (os.lseek(sparse, 0, os.SEEK_HOLE), os.lseek(sparse, 0, os.SEEK_DATA)) == (0, 4 << 20)
os.chdir('../../../..')
assert (os.getcwd(), os.listdir()) == (top + '/a/.snapshots', ['s'])
assert os.path.samefile('..', top + '/a') and os.listdir('..') == ['tree']",
    );
}

#[test]
fn a_directory_of_several_pages_is_listed_whole_and_again() {
    require_mounts!();
    let pair = quick_pair();
    pair.python("import os\nos.mkdir('a/d')\nfor name in range(1101): os.mknod(f'a/d/{name}')");
    create(&pair, "s");
    pair.shell("cd a/d; rm 1 1050; touch 1050a");
    pair.python(
        "import os
directory = os.open('b/.snapshots/s/d', os.O_RDONLY)
next(os.scandir('b/.snapshots/s/d'))
for _ in range(2):
    assert sorted(map(int, os.listdir(directory))) == list(range(1101))",
    );
}

#[test]
fn every_change_is_refused() {
    require_mounts!();
    let pair = quick_pair();
    pair.shell("mkdir a/d; echo old > a/f");
    create(&pair, "s");
    pair.python(
        "import errno, fcntl, os
os.chdir('a')
old, file = '.snapshots/s/', '.snapshots/s/f'
def refused(code, call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        assert error.errno == code, (call, arguments, error)
    else:
        assert False, (call, arguments)
changes = [(os.open, file, flags) for flags in (os.O_WRONLY, os.O_RDWR, os.O_TRUNC)]
for new in (old + 'new', old + 'd/.snapshots2', '.snapshots/new'):
    changes += [(os.mkdir, new), (os.mkfifo, new), (os.open, new, os.O_CREAT), (os.symlink, 'f', new)]
    changes += [(os.link, 'f', new), (os.link, file, new), (os.rename, 'f', new)]
for path in (file, old, '.snapshots'):
    changes += [(os.chmod, path, 0), (os.chown, path, 1, 1), (os.utime, path), (os.rename, path, 'x')]
    changes += [(os.setxattr, path, 'user.a', b''), (os.removexattr, path, 'user.a')]
changes += [(os.rmdir, path) for path in (old + 'd', old, '.snapshots')]
changes += [(os.unlink, file), (os.truncate, file, 0), (os.open, old, os.O_TMPFILE | os.O_RDWR)]
reader = os.open(file, os.O_RDONLY)
for change in changes + [(fcntl.flock, reader, fcntl.LOCK_EX)]:
    refused(errno.EROFS, *change)
refused(errno.EXDEV, os.link, file, 'x')
fcntl.lockf(reader, fcntl.LOCK_SH)
os.fsync(reader)
assert os.read(reader, 9) == b'old\\n' and sorted(os.listdir()) == sorted(os.listdir(old)) == ['d', 'f']",
    );
}

#[test]
fn a_file_is_copied_back_over_its_successor() {
    require_mounts!();
    let pair = quick_pair();
    pair.shell("mkdir a/d; echo old > a/f; ln a/f a/d/link");
    create(&pair, "one");
    create(&pair, "two");
    let printed = pair.shell(
        "echo new > a/f; diff a/.snapshots/one/f a/f || echo differs
         cp a/.snapshots/one/f a/f; cat b/d/link",
    );
    assert!(printed.ends_with("> new\ndiffers\nold\n"), "{printed}");

    let number = |path: &str| pair.cluster.path(path).metadata().unwrap().ino();
    for name in ["", "f", "d"] {
        let [live, one, two] = ["a", "a/.snapshots/one", "a/.snapshots/two"]
            .map(|tree| number(&format!("{tree}/{name}")));
        assert!(live != one && live != two && one != two);
        assert_eq!(number(&format!("b/.snapshots/two/{name}")), two);
    }
    assert_eq!(number("a/.snapshots/one/d/link"), number("a/.snapshots/one/f"));
    for directory in [".snapshots", ".snapshots/one"] {
        for entry in fs::read_dir(pair.b.join(directory)).unwrap().map(Result::unwrap) {
            assert_eq!(entry.ino(), entry.metadata().unwrap().ino());
        }
    }
}

#[test]
fn snapshots_come_and_go_at_once() {
    require_mounts!();
    let pair = Pair::start();
    let path = pair.b.join(".snapshots/s/f");
    for round in ["one", "two", "three"] {
        assert_eq!(errno(path.metadata()), Some(libc::ENOENT));
        assert_eq!(pair.shell("ls -A b/.snapshots"), "");
        fs::write(pair.a.join("f"), "passing").unwrap();
        create(&pair, "s");
        assert_eq!(fs::read_to_string(&path).unwrap(), "passing");
        fs::write(pair.a.join("f"), round).unwrap();
        delete(&pair, "s");
        create(&pair, "s");
        assert_eq!(fs::read_to_string(&path).unwrap(), round);
        assert_eq!(pair.shell("ls -A b/.snapshots"), "s\n");
        delete(&pair, "s");
    }
}

#[test]
fn a_removed_file_outlasts_reclaiming_but_not_its_snapshot() {
    require_mounts!();
    let pair = Pair::start();
    let contents = random_bytes(1, 4 * MIB);
    fs::write(pair.a.join("f"), &contents).unwrap();
    create(&pair, "s");
    fs::remove_file(pair.a.join("f")).unwrap();
    wait_until("the file is reclaimed", || {
        let held = pair.cluster.run(&["snapshot", "list", "--json"]).json()["total_bytes"].as_u64();
        held >= Some(contents.len() as u64) && pair.cluster.fsck()["orphans"] == 0
    });
    assert!(fs::read(pair.b.join(".snapshots/s/f")).unwrap() == contents);

    let [read, unread] =
        [&pair.b, &pair.a].map(|mount| File::open(mount.join(".snapshots/s/f")).unwrap());
    delete(&pair, "s");
    let mut page = [0; 4096];
    assert_eq!(errno(unread.read_exact_at(&mut page, 0)), Some(libc::ESTALE));
    match errno(read.read_exact_at(&mut page, 0)) {
        None => assert_eq!(page, contents[..page.len()]),
        evicted => assert_eq!(evicted, Some(libc::ESTALE)),
    }
    assert!(!pair.a.process().log().contains("damaged"));
}

#[test]
fn a_user_may_read_what_he_could_read_then() {
    require_mounts!();
    let pair = quick_pair();
    pair.shell(
        "cd a; mkdir -m 700 closed; mkdir home; echo secret | tee closed/f > private
         echo mine > home/f; chmod 600 private home/f; chown -R nobody home",
    );
    create(&pair, "s");
    pair.shell("cd a; chmod 755 closed private; rm home/f");
    for path in ["closed/f", "private"] {
        // What root has read is in the kernel's cache.
        pair.shell(&format!("cat b/.snapshots/s/{path}; {AS_NOBODY} cat b/{path}"));
        let error = pair.cluster.shell(&format!("{AS_NOBODY} cat b/.snapshots/s/{path}")).failure();
        assert!(error.contains("Permission denied"), "{error}");
    }
    let restore = "ls b/.snapshots; cp b/.snapshots/s/home/f b/home; cat a/home/f";
    assert_eq!(pair.shell(&format!("{AS_NOBODY} sh -ec '{restore}'")), "s\nmine\n");
}

#[test]
fn a_real_entry_wins() {
    require_mounts!();
    let pair = quick_pair();
    create(&pair, "s");
    pair.shell("mkdir -p tree/.snapshots/real; touch a/f");
    for (make, kind) in [
        ("mkdir a/.snapshots", "directory"),
        ("mkdir a/d; mv -T a/d a/.snapshots", "directory"),
        ("echo real > a/.snapshots", "regular file"),
        ("ln -T a/f a/.snapshots", "regular empty file"),
        ("ln -sT f a/.snapshots", "symbolic link"),
        ("mkfifo a/.snapshots", "fifo"),
    ] {
        assert_eq!(pair.shell("ls -A a; ls a/.snapshots; ls b/.snapshots"), "f\ns\ns\n");
        let shown = pair.shell(&format!("{make}; ls -A b; stat -c %F a/.snapshots b/.snapshots"));
        assert_eq!(shown, format!(".snapshots\nf\n{kind}\n{kind}\n"), "{make}");
        pair.shell("test ! -e b/.snapshots/s; rm -r b/.snapshots");
    }
    let refusal = pair.cluster.shell("cp -r tree/. a").failure();
    assert!(refusal.contains("Read-only"), "{refusal}");
    assert_eq!(pair.shell("tar c -C tree . | tar x -C a; ls b/.snapshots"), "real\n");
    assert_eq!(pair.b.process().log().matches("a real .snapshots").count(), 1);
    create(&pair, "t");
    let shown = pair.shell("mv a/.snapshots a/away; ls b/.snapshots; ls b/.snapshots/t/.snapshots");
    assert_eq!(shown, "s\nt\nreal\n");
}

#[test]
fn an_outage_does_not_make_the_kernel_take_a_snapshot_for_deleted() {
    require_mounts!();
    keep_descriptors_private();
    let cluster = Cluster::start(1);
    let mount = cluster.mount_args("a", &["--timeout", "2"]);
    cluster.run(&["snapshot", "create", "s"]).success();
    let path = mount.join(".snapshots/s");
    let directory = File::open(&path).unwrap();
    cluster.node(0).kill();
    assert_eq!(errno(path.metadata()), Some(libc::EINTR));
    let known_as = fs::read_link(format!("/proc/thread-self/fd/{}", directory.as_raw_fd()));
    assert_eq!(known_as.unwrap(), path);
}
