//! Real programs, used from two mounts.

use bizurfs_tests::{full_size, installed, require_mounts};

use crate::pair::Pair;

#[test]
fn sqlite_loses_no_row_between_two_writers() {
    require_mounts!();
    if !installed(&["sqlite3"]) {
        return;
    }
    let script = r#"
        sqlite3 a/db 'CREATE TABLE rows (writer, number, padding)'
        write() {
            seq 100 | sed "s/.*/INSERT INTO rows VALUES ('$1', &, randomblob(2000));/" |
                sqlite3 -bail -cmd '.timeout 100000' $1/db
        }
        write a & on_a=$!
        write b
        wait $on_a
        sqlite3 b/db VACUUM
        sqlite3 a/db 'PRAGMA integrity_check' \
            'SELECT writer, count(DISTINCT number), count(*) FROM rows GROUP BY writer'"#;
    assert_eq!(Pair::start().shell(script), "ok\na|100|100\nb|100|100\n");
}

#[test]
fn sqlite_in_wal_mode_is_refused_on_a_second_mount_and_loses_nothing() {
    require_mounts!();
    if !installed(&["sqlite3"]) {
        return;
    }
    let pair = Pair::start();
    let script = r#"
        echo 'sqlite3 $1/db "INSERT INTO t VALUES ($2)" 2> /dev/null || echo "$2 failed"' > insert
        sqlite3 a/db 'PRAGMA journal_mode=WAL' 'CREATE TABLE t (x)' \
            '.shell sh insert a 1' '.shell sh insert b 2' 'INSERT INTO t VALUES (3)' | sort
        sh insert b 4
        sqlite3 a/db 'SELECT group_concat(x) FROM t'"#;
    assert_eq!(pair.shell(script), "2 failed\nwal\n1,3,4\n");
    assert!(pair.b.process().log().contains("that SQLite database open in WAL mode"));
}

/// LMDB's users hold shared locks on a file that they have mapped, and meet in it.
#[test]
fn a_mapping_that_two_mounts_use_as_shared_memory_gets_a_warning() {
    require_mounts!();
    let pair = Pair::start();
    let warnings = |other_user: &str| {
        pair.python(&format!(
            "
import fcntl, mmap
open('a/lock.mdb', 'wb').write(bytes(8192))
users = [open(mount + '/lock.mdb', 'r+b') for mount in ['a', '{other_user}']]
for user in users: fcntl.lockf(user, fcntl.LOCK_SH, 1)
with mmap.mmap(users[0].fileno(), 0) as table:
    for value in [1, 2]: table[0] = value; table.flush()"
        ));
        pair.a.process().log().matches("mappings are not shared memory across mounts").count()
    };
    assert_eq!(["a", "b"].map(warnings), [0, 1]);
}

#[test]
fn git_works_on_one_repository_from_both_mounts() {
    require_mounts!();
    if !installed(&["git"]) {
        return;
    }
    let script = format!(
        r#"
        export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
        export GIT_AUTHOR_NAME=test GIT_COMMITTER_NAME=test EMAIL=test@example.org
        git init -q origin
        cp -r '{sources}' origin/tests
        git -C origin add .
        git -C origin commit -qm first
        git clone -q --no-local origin a/clone
        for mount in b a b a; do
            echo $mount >> $mount/clone/turns
            git -C $mount/clone add turns
            git -C $mount/clone commit -qm $mount
        done
        git -C b/clone gc -q --prune=now
        git clone -q b/clone b/second
        for repository in a/clone b/clone a/second; do
            git -C $repository fsck --strict --no-progress
            git -C $repository status --porcelain
            git -C $repository rev-list --count HEAD
        done"#,
        sources = env!("CARGO_MANIFEST_DIR"),
    );
    assert_eq!(Pair::start().shell(&script), "5\n5\n5\n");
}

#[test]
fn rsync_finds_no_difference_from_the_other_mount() {
    require_mounts!();
    if !installed(&["rsync", "setfattr"]) {
        return;
    }
    let pair = Pair::start();
    let tree = if full_size() { "/usr/include" } else { "/usr/include/linux" };
    let script = format!(
        "mkdir source; cp -a {tree} source/tree; cp /bin/echo source/program
        ln source/program source/tree/link; ln -s tree/link source/symlink; mkfifo source/pipe
        setfattr -n user.origin -v test source/program source/tree; chown 12:34 source/pipe
        rsync -aHX source/ a/copy/
        rsync -aHX --checksum --delete --dry-run --itemize-changes source/ b/copy/
        rsync -aHX --checksum --delete --dry-run --itemize-changes b/copy/ source/
        b/copy/symlink same"
    );
    assert_eq!(pair.shell(&script), "same\n");
    pair.cluster.fsck();
}
