//! Data directories that an earlier release wrote must open whole, in every later release.
//!
//! The archives beside this file are never to be replaced. A later format adds its own: with
//! `BIZURFS_WRITE_SAMPLES=1` these tests first write those that are missing. A fence and an
//! unfinished copy last only moments, so they are added to a sample directly.

mod format_2;
mod sample;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bizur::Key;
use bizur::internals::{Node, NodeConfig, NodeData};
use bizurfs_tests::{Cluster, require_mounts, run, wait_until};

/// Transactions across two buckets, which were under way when the sample's node was killed.
const PAIRS: usize = 200;

/// The [`kinds_of_record`] in a sample.
fn kinds(format: u32) -> [&'static str; 3] {
    match format {
        1 => ["cghiprv", "MRScefgilmnopstx", ""],
        _ => format_2::KINDS,
    }
}

const CHECKS: &str = r#"
    same "$(LC_ALL=C ls -b | tr '\n' ' ')" 'directory doomed large name\n\377 pipe small sparse '
    same "$(ls directory | xargs)" 'inner later link symlink'
    same "$(cat directory/link directory/symlink directory/later | xargs)" 'small small later'
    same "$(TZ=UTC stat -c '%a %u %g %h %y' small)" '640 12 34 2 1969-07-20 20:17:40.500000000 +0000'
    same "$(python3 -c 'import os; print(os.getxattr("small", "user.colour").decode())')" green
    same "$(stat -c '%h %F' directory/inner pipe | xargs)" '3 directory 1 fifo'
    same "$(stat -c %s sparse) $(tail -c 4 sparse)" '1073741828 end'
    cmp large <(seq 60000 | head -c 100; echo patch; seq 60000 | tail -c +107)
    rmdir directory/inner/moved; echo new > new"#;

fn archive(format: u32, engine: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("cluster/formats/{format}-{engine}.tar.gz"))
}

fn in_directory(cluster: &Cluster, directory: &Path, script: &str) {
    let same = r#"same() { [ "$1" = "$2" ] || { echo "$1 is not $2" >&2; exit 1; }; }"#;
    run(cluster.command("bash").args(["-ec", &format!("{same}\n{script}")]).current_dir(directory))
        .success();
}

fn pair(number: usize) -> [Key; 2] {
    ["left", "right"].map(|side| Key::hashed(format!("pair {number:03} {side}")))
}

/// The kinds of record in a data directory: the node's own, the filesystem's, and a volume's.
fn kinds_of_record(node_data: &NodeData) -> [String; 3] {
    let mut kinds = <[BTreeSet<char>; 3]>::default();
    let mut note = |key: bytes::Bytes, _| {
        kinds[0].insert(char::from(key[0]));
        if let [b'r', _, _, 0, _, _, _, _, _, _, keyspace, kind, ..] = key[..] {
            match keyspace {
                fsmeta::KEYSPACE => _ = kinds[1].insert(char::from(kind)),
                format_2::KEYSPACE => _ = kinds[2].insert(char::from(kind)),
                _ => {}
            }
        }
        true
    };
    node_data.records.scan(&[], &[0x80], &mut note).unwrap();
    kinds.map(String::from_iter)
}

fn assert_holds_everything(data: &Path, format: u32) {
    let found = kinds_of_record(&NodeData::open(data, None).unwrap());
    assert_eq!(found, kinds(format));
    let node_data = NodeData::open(data, None).unwrap();
    let config = NodeConfig {
        peers: vec![],
        listens_for: Duration::ZERO,
        founder: false,
        replicas: 1,
        shards: 256,
        seed: 0,
    };
    let buckets = Node::open(config, node_data.records.clone(), Duration::ZERO).unwrap().inspect();
    assert!(buckets.iter().any(|bucket| bucket.intents > 0), "no intent");
    assert!(buckets.iter().any(|bucket| bucket.decisions > 0), "no decision");
}

async fn opens_whole(format: u32, engine: &str) {
    require_mounts!();
    if std::env::var_os("BIZURFS_WRITE_SAMPLES").is_some() && !archive(format, engine).exists() {
        sample::write(format, engine).await;
    }
    let cluster = Cluster::builder(1).engine(engine).prepare();
    for directory in ["inspected", "data0"].map(|name| cluster.directory(name)) {
        run(cluster
            .command("tar")
            .arg("-xf")
            .arg(archive(format, engine))
            .arg("-C")
            .arg(directory))
        .success();
    }
    let marker = std::fs::read_to_string(cluster.path("inspected/FORMAT")).unwrap();
    assert!(marker.contains(&format!("format {format}\nengine {engine}\n")), "{marker}");
    let (salvaged, losses) = NodeData::open_for_salvage(&cluster.path("inspected")).unwrap();
    assert_eq!((kinds_of_record(&salvaged), losses), (kinds(format).map(String::from), vec![]));
    drop(salvaged);
    assert_holds_everything(&cluster.path("inspected"), format);

    if format >= 2 {
        format_2::take_keys(&cluster);
    }
    cluster.start_node(0);
    let client = cluster.connect(0).await;
    let value = async |key| client.get(&key).await.unwrap().map(|record| record.value);
    assert_eq!(value(Key::hashed("only in the journal")).await.unwrap(), "value");
    let mut applied = 0;
    for [left, right] in (0..PAIRS).map(pair) {
        let left = value(left).await;
        assert_eq!(left, value(right).await);
        applied += usize::from(left.is_some());
    }
    assert!(applied >= PAIRS / 4, "acknowledged transactions are gone");

    let mount = cluster.mount("a");
    in_directory(&cluster, mount.path(), CHECKS);
    // Both need the mount that the sample's registry still names to be evicted.
    in_directory(&cluster, mount.path(), "flock small true");
    wait_until("the orphan to go", || cluster.fsck()["orphans"] == 0);
    if format >= 2 {
        format_2::check(&cluster);
    }
}

#[tokio::test]
async fn a_fjall_directory_of_format_1_opens_whole() {
    opens_whole(1, "fjall").await;
}

#[tokio::test]
async fn a_sled_directory_of_format_1_opens_whole() {
    opens_whole(1, "sled").await;
}

#[tokio::test]
async fn a_fjall_directory_of_format_2_opens_whole() {
    opens_whole(2, "fjall").await;
}

#[tokio::test]
async fn a_sled_directory_of_format_2_opens_whole() {
    opens_whole(2, "sled").await;
}
