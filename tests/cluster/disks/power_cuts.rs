//! Nothing acknowledged is lost when all nodes lose power in mid-write.

use std::collections::BTreeSet;

use bizur::{BlobId, Client, Key, Transaction};
use bizurfs_tests::{Cluster, full_size, random_bytes};
use bytes::Bytes;

use super::image::Disk;

/// The long form writes a gigabyte, and sled takes three times the room of its part.
const DISK_MEBIBYTES: u64 = 6 << 10;

/// One numbered write: a small record and its twin in another bucket, a large one, or a blob.
enum Item {
    Records([Key; 2], Bytes),
    Blob(BlobId, Bytes),
}

impl Item {
    fn numbered(number: u64) -> Self {
        let keys = ["left", "right"].map(|side| Key::hashed(format!("{side} {number}")));
        match number % 10 {
            0 => Self::Records(keys, random_bytes(number, 200_000).into()),
            1 | 2 => {
                let contents: Bytes =
                    random_bytes(number, if number % 10 == 1 { 50_000 } else { 600_000 }).into();
                Self::Blob(BlobId::of(&number.to_be_bytes(), &contents), contents)
            }
            _ => Self::Records(keys, random_bytes(number, 50).into()),
        }
    }

    async fn write(self, client: &Client) -> Result<(), bizur::Error> {
        match self {
            Self::Records([left, right], value) => {
                let both = Transaction::new().put(left, value.clone()).put(right, value);
                client.commit(both).await.map(drop)
            }
            Self::Blob(id, contents) => client.put_blob(&id, contents).await,
        }
    }

    /// Whether it is there. Panics if only a part is.
    async fn survived(self, client: &Client) -> bool {
        let (found, wanted) = match self {
            Self::Records([left, right], value) => {
                let read = async |key| client.get(&key).await.unwrap().map(|record| record.value);
                let found = read(left).await;
                assert!(found == read(right).await, "half a transaction survived");
                (found, value)
            }
            Self::Blob(id, contents) => (client.get_blob(&id).await.unwrap(), contents),
        };
        found.inspect(|found| assert!(*found == wanted, "the contents changed")).is_some()
    }
}

/// Kills all nodes while several writers are busy. Returns the numbers that were acknowledged.
async fn write_until_killed(cluster: &Cluster, next_number: &mut u64, enough: usize) -> Vec<u64> {
    let client = cluster.connect(0).await;
    let mut acknowledged = Vec::new();
    let mut writes = tokio::task::JoinSet::new();
    while acknowledged.len() < enough {
        while writes.len() < 8 {
            let (client, number) = (client.clone(), *next_number);
            writes
                .spawn(async move { Item::numbered(number).write(&client).await.map(|()| number) });
            *next_number += 1;
        }
        acknowledged.push(writes.join_next().await.unwrap().unwrap().unwrap());
    }
    (0..cluster.node_count()).for_each(|node| cluster.node(node).signal(nix::sys::signal::SIGKILL));
    (0..cluster.node_count()).for_each(|node| cluster.node(node).kill());
    acknowledged
}

async fn survives_power_cuts(engine: &str, nodes: usize) {
    let cluster = Cluster::builder(nodes).engine(engine).prepare();
    let disks = (0..nodes).map(|node| Disk::new(&cluster, node, DISK_MEBIBYTES));
    let Some(disks) = disks.collect::<Option<Vec<_>>>() else { return };
    (0..nodes).for_each(|node| cluster.start_node(node));
    // The long form writes enough for the engines to flush, compact and change journals.
    let (cuts, most_writes) = if full_size() { (20, 1000) } else { (3, 150) };
    let mut random = fastrand::Rng::with_seed(1);
    let (mut next_number, mut acknowledged) = (0, BTreeSet::new());
    for cut in 0..cuts {
        // The last cuts are followed by a check of everything, under each majority.
        let first_to_check = if cut + nodes >= cuts { 0 } else { next_number };
        let enough = random.usize(20..most_writes);
        acknowledged.extend(write_until_killed(&cluster, &mut next_number, enough).await);
        disks.iter().for_each(Disk::lose_what_was_not_synced);
        // A majority must do, whichever it is.
        let absent = (nodes > 1).then_some(cut % nodes);
        (0..nodes).filter(|node| Some(*node) != absent).for_each(|node| cluster.start_node(node));

        let client = cluster.connect(0).await;
        for number in first_to_check..next_number {
            let survived = Item::numbered(number).survived(&client).await;
            assert!(survived || !acknowledged.contains(&number), "cut {cut} lost write {number}");
        }
        absent.into_iter().for_each(|node| cluster.start_node(node));
    }
}

#[tokio::test]
async fn three_fjall_nodes_survive_power_cuts() {
    survives_power_cuts("fjall", 3).await;
}

#[tokio::test]
async fn a_lone_fjall_node_survives_power_cuts() {
    survives_power_cuts("fjall", 1).await;
}

#[tokio::test]
async fn a_lone_sled_node_survives_power_cuts() {
    survives_power_cuts("sled", 1).await;
}
