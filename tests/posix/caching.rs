//! The kernel's caches: used, and never stale unless the user asks for that.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use bizurfs_tests::{
    Cluster, Mount, http_get, keep_descriptors_private, require_mounts, wait_until,
};

use crate::pair::{AS_NOBODY, Pair};

const CALLS: u64 = 200;

/// A mount that counts the kernel's requests.
struct Metered {
    mount: Mount,
    cluster: Cluster,
}

impl Metered {
    const METRICS_HOST: usize = 50;

    fn start(options: &str) -> Metered {
        keep_descriptors_private();
        let cluster = Cluster::start(3);
        let address = cluster.address(Self::METRICS_HOST);
        let mount = cluster.mount_args("a", &["-o", options, "--metrics", &address]);
        cluster.shell("mkdir a/directory; echo text > a/directory/file").success();
        Metered { mount, cluster }
    }

    fn requests(&self, operation: &str) -> u64 {
        let text = http_get(&self.cluster.address(Self::METRICS_HOST), "/metrics");
        let name = format!("fuse_request_seconds_count{{operation=\"{operation}\"}} ");
        text.lines().find_map(|line| line.split_once(&name)).map_or(0, |(_, n)| n.parse().unwrap())
    }

    /// How many requests of this kind `CALLS` calls cause.
    fn cost(&self, operation: &str, call: impl Fn()) -> u64 {
        let before = self.requests(operation);
        (0..CALLS).for_each(|_| call());
        self.requests(operation) - before
    }

    fn stat(&self) {
        fs::metadata(self.mount.join("directory/file")).unwrap();
    }
}

#[test]
fn under_a_lease_a_stat_is_one_lookup_per_name_and_pages_outlast_a_close() {
    require_mounts!();
    let metered = Metered::start("cache=lease");
    wait_until("attributes are cached", || metered.cost("getattr", || metered.stat()) < CALLS / 10);
    assert_eq!(metered.cost("lookup", || metered.stat()), 2 * CALLS);
    let read = || drop(fs::read(metered.mount.join("directory/file")).unwrap());
    assert!(metered.cost("read", read) < CALLS / 10);
}

#[test]
fn queries_of_a_database_read_no_page_again_until_it_changes() {
    require_mounts!();
    let metered = Metered::start("defaults");
    let _other = metered.cluster.mount("b");
    let sql = |mount, text: &str| {
        metered.cluster.shell(&format!("sqlite3 {mount}/db '{text}'")).success()
    };
    sql("b", "CREATE TABLE t AS SELECT value, randomblob(1000) FROM generate_series(1, 1000)");
    let queries = "SELECT sum(value) FROM t;".repeat(20);
    assert_eq!(sql("a", &queries), "500500\n".repeat(20));

    let before = metered.requests("read");
    assert_eq!(sql("a", &queries), "500500\n".repeat(20));
    assert_eq!(metered.requests("read"), before);
    sql("b", "UPDATE t SET value = 0 WHERE value = 500");
    assert_eq!(sql("a", &queries), "500000\n".repeat(20));
}

#[test]
fn the_kernel_is_lent_names_and_their_absence() {
    require_mounts!();
    let metered = Metered::start("defaults");
    let look = || {
        metered.stat();
        assert!(!metered.mount.join("directory/missing").exists());
    };
    let requests = || metered.cost("lookup", look) + metered.cost("getattr", look);
    wait_until("names are cached", || requests() < CALLS / 10);
}

#[test]
fn a_listing_saves_the_lookups_and_shows_what_they_would() {
    require_mounts!();
    let metered = Metered::start("defaults");
    let _other = metered.cluster.mount_args("b", &["-o", "cache=lease"]);
    let shell = |script: &str| metered.cluster.shell(script).success();
    shell(
        "cd b/directory; seq 200 | xargs touch; mkdir inner; ln -s file symlink; ln 1 link
        mkfifo fifo; mknod device c 300 70000; chown 12:34 file; chmod 4751 file
        touch -m -d '1960-01-02 03:04:05.678' file; touch $(printf %0255d 0)",
    );
    let list = |mount| {
        let fields = "%n %i %f %h %u %g %s %b %o %t:%T %x %y %z";
        shell(&format!("cd {mount}/directory; stat -c '{fields}' *; find . -printf '%p %y %i\\n'"))
    };
    let expected = list("b");
    wait_until("a listing lends its names", || {
        // Until earlier loans have run out, there would be no lookups anyway.
        std::thread::sleep(std::time::Duration::from_millis(500));
        let before = metered.requests("lookup");
        assert_eq!(list("a"), expected);
        metered.requests("lookup") - before < 50
    });
}

#[test]
fn without_leases_the_kernel_keeps_no_attributes() {
    require_mounts!();
    let metered = Metered::start("cache=none");
    assert!(metered.cost("getattr", || metered.stat()) >= 3 * CALLS - 1);
}

#[test]
fn timeouts_let_the_kernel_answer_by_itself() {
    require_mounts!();
    let metered = Metered::start("entry_timeout=3600,attr_timeout=3600");
    metered.stat();
    assert!(metered.cost("lookup", || metered.stat()) <= 1);
    assert!(metered.cost("getattr", || metered.stat()) <= 1);
}

/// `fstat` looks no name up, so only an invalidation can tell the kernel of the change.
#[test]
fn fstat_sees_every_change_as_soon_as_it_has_returned() {
    require_mounts!();
    let pair = Pair::start();
    for round in 0..50 {
        fs::create_dir(pair.a.join(round.to_string())).unwrap();
        let [changer, watcher] =
            pair.paths(&format!("{round}/file")).map(|path| File::create(path).unwrap());
        for length in 0..4 {
            assert_eq!(watcher.metadata().unwrap().len(), length);
            changer.set_len(length + 1).unwrap();
        }
    }
}

#[test]
fn the_kernel_of_a_frozen_mount_stops_answering_when_its_lease_ends() {
    require_mounts!();
    let pair = Pair::start();
    File::create(pair.a.join("file")).unwrap();
    let watcher = File::open(pair.b.join("file")).unwrap();
    watcher.metadata().unwrap();
    pair.b.process().pause();
    fs::set_permissions(pair.a.join("file"), Permissions::from_mode(0o400)).unwrap();
    std::thread::scope(|scope| {
        let mode = scope.spawn(|| watcher.metadata().unwrap().mode() & 0o777);
        // Long enough for a kernel that still trusts its copy to have answered.
        std::thread::sleep(std::time::Duration::from_millis(100));
        pair.b.process().resume();
        assert_eq!(mode.join().unwrap(), 0o400);
    });
}

#[test]
fn access_ends_as_soon_as_another_mount_has_taken_it_away() {
    require_mounts!();
    let script = format!(
        "for round in $(seq 20); do
            mkdir a/$round; echo text > a/$round/file
            {AS_NOBODY} cat b/$round/file b/$round/file
            chmod 700 a/$round
            {AS_NOBODY} cat b/$round/file 2> /dev/null || echo refused
        done"
    );
    assert_eq!(Pair::public().shell(&script), "text\ntext\nrefused\n".repeat(20));
}
