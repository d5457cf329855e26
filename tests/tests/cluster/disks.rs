//! Power cuts, full disks and corrupt files, under real nodes.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use bizur::{BlobId, Client, Key, Transaction};
use bizurfs_tests::{Cluster, can_mount, full_size, skip, wait_until};
use bytes::Bytes;
use nix::sys::statvfs::statvfs;

/// An ext4 filesystem in a file, on which a node keeps its data directory.
///
/// The file receives only what the filesystem has written to its device. So a copy of the file
/// holds what a power cut would leave, while `kill -9` alone leaves the page cache intact.
struct Disk<'a> {
    cluster: &'a Cluster,
    image: PathBuf,
    mount_point: PathBuf,
}

impl<'a> Disk<'a> {
    /// `None`, with the test skipped, where loop devices are not to be had.
    fn new(cluster: &'a Cluster, node: usize, mebibytes: u64) -> Option<Self> {
        if !can_mount() || !Path::new("/dev/loop-control").exists() {
            skip("this test needs root and loop devices");
            return None;
        }
        let mount_point = cluster.data(node);
        let disk = Self { cluster, image: mount_point.with_extension("img"), mount_point };
        disk.shell(&format!(
            r#"truncate -s {mebibytes}M "$image"; mkdir "$directory"
            mkfs.ext4 -q -m 0 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "$image""#
        ));
        disk.mount();
        Some(disk)
    }

    fn shell(&self, script: &str) {
        let mut command = self.cluster.command("bash");
        command.args(["-ec", script]).env("image", &self.image).env("directory", &self.mount_point);
        bizurfs_tests::run(&mut command).success();
    }

    /// The long commit interval keeps ext4 from saving what the node forgot to sync, and from
    /// writing while the image is being copied.
    fn mount(&self) {
        self.shell(r#"mount -o loop,commit=600 "$image" "$directory""#);
    }

    /// The node must be dead.
    fn lose_what_was_not_synced(&self) {
        self.shell(
            r#"cp --sparse=always "$image" "$image.cut"
            umount "$directory"
            mv "$image.cut" "$image""#,
        );
        self.mount();
    }

    fn free_bytes(&self) -> u64 {
        let filesystem = statvfs(&self.mount_point).unwrap();
        filesystem.blocks_available() * filesystem.fragment_size()
    }
}

impl Drop for Disk<'_> {
    fn drop(&mut self) {
        let _ = self.cluster.command("umount").arg("--lazy").arg(&self.mount_point).status();
    }
}

fn contents(seed: u64, bytes: usize) -> Bytes {
    let mut contents = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut contents);
    contents.into()
}

/// One numbered write: a small record and its twin in another bucket, a large one, or a blob.
enum Item {
    Records([Key; 2], Bytes),
    Blob(BlobId, Bytes),
}

impl Item {
    fn numbered(number: u64) -> Self {
        let keys = ["left", "right"].map(|side| Key::hashed(format!("{side} {number}")));
        match number % 10 {
            0 => Self::Records(keys, contents(number, 200_000)),
            1 | 2 => {
                let contents = contents(number, if number % 10 == 1 { 50_000 } else { 600_000 });
                Self::Blob(BlobId::of(&number.to_be_bytes(), &contents), contents)
            }
            _ => Self::Records(keys, contents(number, 50)),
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
    let disks = (0..nodes).map(|node| Disk::new(&cluster, node, 2048));
    let Some(disks) = disks.collect::<Option<Vec<_>>>() else { return };
    (0..nodes).for_each(|node| cluster.start_node(node));
    // The long form writes enough for the engines to flush, compact and change journals.
    let (cuts, most_writes) = if full_size() { (20, 1000) } else { (3, 150) };
    let mut random = fastrand::Rng::with_seed(1);
    let (mut next_number, mut acknowledged) = (0, Vec::new());
    for cut in 0..cuts {
        let enough = random.usize(20..most_writes);
        acknowledged.extend(write_until_killed(&cluster, &mut next_number, enough).await);
        disks.iter().for_each(Disk::lose_what_was_not_synced);
        // A majority must do, whichever it is.
        let absent = (nodes > 1).then_some(cut % nodes);
        (0..nodes).filter(|node| Some(*node) != absent).for_each(|node| cluster.start_node(node));

        let client = cluster.connect(0).await;
        for number in 0..next_number {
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

#[test]
fn the_simulated_power_cut_loses_what_was_not_synced() {
    let cluster = Cluster::builder(1).prepare();
    let Some(disk) = Disk::new(&cluster, 0, 64) else { return };
    disk.shell(r#"cd "$directory"; echo kept > synced; sync synced .; echo lost > cached"#);
    disk.lose_what_was_not_synced();
    assert_eq!(fs::read(disk.mount_point.join("synced")).unwrap(), b"kept\n");
    assert_eq!(fs::read(disk.mount_point.join("cached")).unwrap_or_default(), b"");
}

const FILE_BYTES: usize = 8 << 20;

fn write_file(directory: &Path, number: u64) -> std::io::Result<()> {
    let mut file = File::create(directory.join(number.to_string()))?;
    file.write_all(&contents(number, FILE_BYTES))?;
    file.sync_all()
}

fn assert_files(directory: &Path, numbers: std::ops::Range<u64>) {
    for number in numbers {
        let found = fs::read(directory.join(number.to_string())).unwrap();
        assert!(found == contents(number, FILE_BYTES), "file {number} changed");
    }
}

/// Returns how many files fitted.
fn fill(directory: &Path) -> u64 {
    let refusal = (0..100).find_map(|number| Some((number, write_file(directory, number).err()?)));
    let (fitted, error) = refusal.expect("the disk is smaller than this");
    assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
    fitted
}

#[test]
fn a_full_disk_refuses_growth_but_not_deletes_and_the_node_carries_on() {
    let cluster = Cluster::builder(3).prepare();
    let Some(disk) = Disk::new(&cluster, 0, 300) else { return };
    (0..3).for_each(|node| cluster.start_node(node));
    cluster.wait_healthy();
    let mount = cluster.mount("a");

    let fitted = fill(mount.path());
    assert!(fitted >= 8, "only {fitted} files fitted");
    assert!(disk.free_bytes() > 0 && cluster.node(0).is_running());
    assert_files(mount.path(), 0..fitted);

    let free_when_full = disk.free_bytes();
    (0..6).for_each(|number| fs::remove_file(mount.join(number.to_string())).unwrap());
    wait_until("space to come back", || disk.free_bytes() > free_when_full + 5 * FILE_BYTES as u64);
    wait_until("writes to work again", || write_file(mount.path(), 5).is_ok());
    assert_files(mount.path(), 5..fitted);
    assert!(cluster.node(0).is_running());
}

#[test]
fn a_node_whose_disk_another_program_filled_starts_again_and_has_lost_nothing() {
    let cluster = Cluster::builder(1).prepare();
    let Some(disk) = Disk::new(&cluster, 0, 300) else { return };
    cluster.start_node(0);
    let mount = cluster.mount("a");
    write_file(mount.path(), 0).unwrap();

    // Keys are set until the last block is gone, and for as long after as the node lets them.
    let (is_over, acknowledged) = (AtomicBool::new(false), AtomicU64::new(0));
    let value = "v".repeat(10_000);
    let set = |key: u64| cluster.run(&["kv", "set", &key.to_string(), &value, "--timeout", "2"]);
    let filler = disk.mount_point.join("filler");
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::SeqCst) {
                if set(acknowledged.load(Ordering::SeqCst)).code == Some(0) {
                    acknowledged.fetch_add(1, Ordering::SeqCst);
                }
                thread::sleep(Duration::from_millis(5));
            }
        });
        wait_until("a first key", || acknowledged.load(Ordering::SeqCst) > 0);
        let mut file = File::create(&filler).unwrap();
        while file.write_all(&[1; 1 << 16]).is_ok() {}
        wait_until("a refusal", || set(u64::MAX).code != Some(0));
        is_over.store(true, Ordering::SeqCst);
    });

    cluster.node(0).kill();
    fs::remove_file(filler).unwrap();
    cluster.start_node(0);
    cluster.wait_healthy();
    for key in 0..acknowledged.into_inner() {
        assert!(cluster.run(&["kv", "get", &key.to_string()]).success().trim_end() == value);
    }
    assert_files(cluster.mount("b").path(), 0..1);
}

fn corrupt_all_blobs(cluster: &Cluster, node: usize) {
    let children = |path| fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = children(cluster.data(node).join("blobs")).flat_map(children).collect();
    assert!(!files.is_empty());
    for file in files {
        let mut bytes = fs::read(&file).unwrap();
        bytes[0] ^= 1;
        fs::write(file, bytes).unwrap();
    }
}

#[test]
fn a_corrupt_blob_is_read_from_another_replica_or_not_at_all() {
    if !can_mount() {
        return skip("this test needs FUSE");
    }
    let cluster = Cluster::start(3);
    write_file(cluster.mount("a").path(), 0).unwrap();
    cluster.wait_healthy();
    (0..2).for_each(|node| corrupt_all_blobs(&cluster, node));
    assert_files(cluster.mount("b").path(), 0..1);
    cluster.run(&["fsck"]).failure();
    cluster.run(&["fsck", "--repair"]);
    cluster.fsck();

    (0..3).for_each(|node| corrupt_all_blobs(&cluster, node));
    let error = fs::read(cluster.mount("c").join("0")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
}
