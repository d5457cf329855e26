//! How many bytes cross the network for small reads and appends, with all headers.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use bizurfs_tests::{Cluster, files_under, random_bytes, require_mounts, wait_until};

const PAGE: usize = 4096;

/// What these hosts send for each of `count` calls, in the cheapest of some rounds. Heartbeats add
/// to a slow round, and so does what is asked again when a busy machine lets a lease lapse.
fn sent_for_each(cluster: &Cluster, hosts: &[&str], count: u64, mut call: impl FnMut()) -> u64 {
    let sent = || hosts.iter().map(|host| cluster.network().traffic(host)[0]).sum::<u64>();
    let round = |_| {
        let before = sent();
        (0..count).for_each(|_| call());
        (sent() - before) / count
    };
    (0..3).map(round).min().unwrap()
}

const NODES: [&str; 3] = ["node0", "node1", "node2"];

#[test]
fn an_append_to_a_long_record_ships_little_but_its_line() {
    require_mounts!();
    let cluster = Cluster::builder(3).isolated().start();
    let mount = cluster.mount("a");
    fs::write(mount.join("log"), random_bytes(1, 30_000)).unwrap();
    let mut log = File::options().append(true).open(mount.join("log")).unwrap();
    let all = [&NODES[..], &["a"]].concat();
    let each = sent_for_each(&cluster, &all, 100, || log.write_all(&[b'x'; 100]).unwrap());
    println!("{each} bytes for an append");
    assert!(each < 8 << 10, "{each} bytes");
    assert_eq!(log.metadata().unwrap().len(), 60_000);
}

#[test]
fn a_random_read_moves_little_but_its_page_and_mends_a_replica_that_spoils_it() {
    const PAGES: usize = 8192;
    require_mounts!();
    let cluster = Cluster::builder(3).isolated().start();
    let (a, b, data) = (cluster.mount("a"), cluster.mount("b"), random_bytes(1, PAGES * PAGE));
    fs::write(a.join("file"), &data).unwrap();
    let read = |file: &File, page: usize| {
        let mut found = [0; PAGE];
        file.read_exact_at(&mut found, (page * PAGE) as u64).unwrap();
        assert!(found == data[page * PAGE..][..PAGE], "page {page}");
    };
    let mut pages = (1..).map(|step| step * 3001 % PAGES);
    let file = File::open(b.join("file")).unwrap();
    let all = [&NODES[..], &["b"]].concat();
    let each = sent_for_each(&cluster, &all, 100, || read(&file, pages.next().unwrap()));
    println!("{each} bytes for a read");
    assert!(each < 80 << 10, "{each} bytes");

    let blobs = files_under(&cluster.data(0).join("blobs"));
    let spoilt = vec![0; 1 << 20];
    for path in &blobs {
        let blob = File::options().write(true).open(path).unwrap();
        let half = blob.metadata().unwrap().len() as usize / 2;
        blob.write_all_at(&spoilt[..half], 0).unwrap();
    }
    let c = cluster.mount("c");
    let file = File::open(c.join("file")).unwrap();
    pages.take(200).for_each(|page| read(&file, page));
    wait_until("a copy is mended", || {
        blobs.iter().any(|path| {
            fs::read(path).is_ok_and(|it| it.len() > PAGE && it[..PAGE] != spoilt[..PAGE])
        })
    });
}
