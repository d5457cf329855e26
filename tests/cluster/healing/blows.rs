//! Random blows to one node's files, under load.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bizurfs_tests::{Cluster, files_under, full_size, require_mounts};
use fastrand::Rng;

use super::{node_status, wait_until_whole};
use crate::load::Load;
use crate::tree::{assert_same, populate};

const SECTOR_BYTES: usize = 512;
const VICTIM: usize = 0;

/// Picks a part of the directory first, or nearly every blow would hit a blob.
fn pick_file(rng: &mut Rng, data: &Path) -> PathBuf {
    loop {
        let file = match rng.u8(..4) {
            0 => rng.choice(files_under(&data.join("blobs"))),
            1 => rng.choice(files_under(&data.join("records"))),
            2 => Some(data.join(["journal-a", "journal-b"][rng.usize(..2)])),
            _ => rng.choice(
                files_under(data)
                    .into_iter()
                    .filter(|it| it.parent() == Some(data))
                    .collect::<Vec<_>>(),
            ),
        };
        if let Some(file) = file {
            return file;
        }
    }
}

/// Returns what it did. `earlier` has the files as they once were.
fn strike(rng: &mut Rng, data: &Path, earlier: &BTreeMap<PathBuf, Vec<u8>>) -> String {
    let path = pick_file(rng, data);
    let bytes = fs::read(&path).unwrap();
    // Journals are mostly zeros that nobody has written yet.
    let used = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let at = rng.usize(..used.max(1));
    let sector =
        |at: usize| at - at % SECTOR_BYTES..bytes.len().min(at - at % SECTOR_BYTES + SECTOR_BYTES);
    let file = File::options().write(true).open(&path).unwrap();
    let write = |bytes: &[u8], at: usize| file.write_all_at(bytes, at as u64).unwrap();
    let blow = match (rng.u8(..6), earlier.get(&path)) {
        (0, _) if used > 0 => {
            write(&[bytes[at] ^ 1 << rng.u8(..8)], at);
            "flipped a bit"
        }
        (1, _) => {
            write(&vec![0; sector(at).len()], sector(at).start);
            "zeroed a sector"
        }
        (2, _) => {
            write(&bytes[sector(rng.usize(..used.max(1)))], sector(at).start);
            "misdirected a sector"
        }
        (3, _) => {
            file.set_len(at as u64).unwrap();
            "cut it"
        }
        (4, Some(earlier)) => {
            fs::write(&path, earlier).unwrap();
            "put an earlier copy back"
        }
        _ => {
            fs::remove_file(&path).unwrap();
            "removed it"
        }
    };
    format!("{:?}, byte {at}: {blow}", path.strip_prefix(data).unwrap())
}

fn survives_blows(engine: &str) {
    require_mounts!();
    let seed =
        std::env::var("BIZURFS_BLOWS_SEED").map_or(fastrand::u64(..), |it| it.parse().unwrap());
    println!("BIZURFS_BLOWS_SEED={seed}");
    let mut rng = Rng::with_seed(seed);
    let cluster = Cluster::builder(3).engine(engine).time_limit(Duration::from_hours(1)).start();
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));
    let stored = populate(&a.join("before"));
    let (data, mut earlier, mut refills) = (cluster.data(VICTIM), BTreeMap::new(), 0);

    let blows = if full_size() { 100 } else { 3 };
    Load::at_leisure_during(&[&a, &b], |load| {
        for number in 0..blows {
            let id = node_status(&cluster, VICTIM)["id"].clone();
            match rng.bool() {
                true => cluster.node(VICTIM).kill(),
                false => assert!(cluster.node(VICTIM).stop().success()),
            }
            let now = files_under(&data).into_iter().map(|it| (it.clone(), fs::read(it).unwrap()));
            let now = now.collect();
            println!("blow {number}: {}", strike(&mut rng, &data, &earlier));
            earlier = now;
            cluster.start_node(VICTIM);
            wait_until_whole(&cluster, VICTIM);
            load.let_it_work();

            refills += usize::from(node_status(&cluster, VICTIM)["id"] != id);
            // It compares the victim's copies with the others', whoever would serve them.
            if number % 10 == 9 {
                cluster.fsck();
            }
        }
    });
    println!("{blows} blows, {refills} refills");
    cluster.fsck();
    cluster.node(1).kill();
    assert_same(&stored, &cluster.mount("c").join("before"));
}

#[test]
fn blows_to_a_fjall_node_lose_nothing_hide_nothing_and_need_no_operator() {
    survives_blows("fjall");
}

#[test]
fn blows_to_a_sled_node_lose_nothing_hide_nothing_and_need_no_operator() {
    survives_blows("sled");
}
