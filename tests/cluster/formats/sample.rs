//! Writes a sample: a lone node's directory, killed with every kind of record in it.

use std::process::Command;

use bizur::internals::NodeData;
use bizur::{Bucket, Key, Transaction};
use bizurfs_tests::{Cluster, run, wait_until};
use tokio::task::JoinSet;

use super::{PAIRS, archive, assert_holds_everything, format_2, in_directory, pair};

const FILES: &str = r#"
    mkdir -p directory/inner moved; mv moved directory/inner/
    echo later > directory/later; echo small > small; ln small directory/link; ln -s ../small directory/symlink
    seq 60000 > large; echo patch | dd of=large bs=1 seek=100 conv=notrunc status=none
    truncate -s 1G sparse; echo end >> sparse; mkfifo pipe; touch $'name\n\xff'
    chmod 640 small; chown 12:34 small; touch -d '1969-07-20 20:17:40.5 UTC' small
    python3 -c 'import os; os.setxattr("small", "user.colour", b"green")'"#;

/// Leaves a lock, an orphan that is still open, and contents that wait to be deleted.
const LAST_ACTS: &str = r#"
    seq 50000 > orphan; seq 50000 > doomed; echo tail >> directory/later; truncate -s 6 directory/later
    exec 3< small 4< orphan; flock 3; rm orphan; sleep 5
    truncate -s 0 doomed; kill -KILL "$MOUNT_PROCESS""#;

pub(super) async fn write(format: u32, engine: &str) {
    let cluster = Cluster::builder(1).engine(engine).start();
    // A move leaves seals and a changed plan in the control buckets.
    cluster.remove_node(cluster.add_node());
    format_2::add(&cluster).await;
    let mount = cluster.mount("a");
    in_directory(&cluster, mount.path(), FILES);
    let last_acts = format!("MOUNT_PROCESS={}{LAST_ACTS}", mount.process().pid());
    in_directory(&cluster, mount.path(), &last_acts);
    wait_until("the mount to die", || !mount.process().is_running());
    // A fence comes only from a mount that dies at one instant of a write, so it is spelt out.
    let fence = Key::new(Bucket::new(1), &b"f\0\0\0\0\0\0\0\0"[..]);
    cluster.connect(fsmeta::KEYSPACE).await.set(fence, vec![1]).await.unwrap();

    kill_amid_transactions(&cluster).await;
    let data = cluster.data(0);
    add_unfinished_copy(&NodeData::open(&data, None).unwrap());
    let mut pack = Command::new("tar");
    pack.args(["--sparse", "--owner=0", "--group=0", "-czf"]).arg(archive(format, engine));
    pack.arg("-C").arg(&data).arg(".");
    run(pack.arg("-C").arg(cluster.path("")).arg(format_2::KEYS)).success();
    assert_holds_everything(&data, format);
}

async fn kill_amid_transactions(cluster: &Cluster) {
    let client = cluster.connect(0).await;
    client.set(Key::hashed("only in the journal"), "stale").await.unwrap();
    let mut commits = JoinSet::new();
    for [left, right] in (0..PAIRS).map(pair) {
        let client = client.clone();
        let both = Transaction::new().put(left, "paired").put(right, "paired");
        commits.spawn(async move { client.commit(both).await });
        if commits.len() > 16 {
            commits.join_next().await.unwrap().unwrap().unwrap();
        }
    }
    cluster.node(0).kill();
}

/// Opening the data has checkpointed everything else, so this commit alone stays in a journal.
fn add_unfinished_copy(node_data: &NodeData) {
    let generation = b"\0\x07\0\0\x07\xff\xff\xff\x00";
    let mut changes = vec![
        ([b"g", &generation[..]].concat().into(), Some(bytes::Bytes::new())),
        ([b"r", &generation[..], b"\0key"].concat().into(), Some("\x01\0\0\0\0\0\0\0\x01".into())),
    ];
    let mut refresh = |key: bytes::Bytes, record: bytes::Bytes| {
        if let Some(head) = record.strip_suffix(b"stale") {
            changes.push((key, Some([head, b"value"].concat().into())));
        }
        true
    };
    node_data.records.scan(b"r", b"s", &mut refresh).unwrap();
    node_data.records.commit(&changes).unwrap();
}
