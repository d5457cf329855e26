//! A disk of a node's own, which can be small and can lose power.

use std::fs;
use std::path::{Path, PathBuf};

use bizurfs_tests::{Cluster, can_mount, run, skip};
use nix::sys::statvfs::statvfs;

/// An ext4 filesystem in a file, on which a node keeps its data directory.
///
/// The file receives only what the filesystem has written to its device. So a copy of the file
/// holds what a power cut would leave, while `kill -9` alone leaves the page cache intact.
pub struct Disk<'a> {
    cluster: &'a Cluster,
    image: PathBuf,
    pub mount_point: PathBuf,
}

impl<'a> Disk<'a> {
    /// `None`, with the test skipped, where loop devices are not to be had.
    pub fn new(cluster: &'a Cluster, node: usize, mebibytes: u64) -> Option<Self> {
        Self::formatted(cluster, node, mebibytes, "")
    }

    /// With more options for `mkfs.ext4`.
    pub fn formatted(
        cluster: &'a Cluster,
        node: usize,
        mebibytes: u64,
        options: &str,
    ) -> Option<Self> {
        if !can_mount() || !Path::new("/dev/loop-control").exists() {
            skip("this test needs root and loop devices");
            return None;
        }
        let mount_point = cluster.data(node);
        let disk = Self { cluster, image: mount_point.with_extension("img"), mount_point };
        disk.shell(&format!(
            r#"truncate -s {mebibytes}M "$image"; mkdir "$directory"
            mkfs.ext4 {options} -q -m 0 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "$image""#
        ));
        disk.mount();
        Some(disk)
    }

    fn shell(&self, script: &str) {
        let mut command = self.cluster.command("bash");
        command.args(["-ec", script]).env("image", &self.image).env("directory", &self.mount_point);
        run(&mut command).success();
    }

    /// The long commit interval keeps ext4 from saving what the node forgot to sync, and from
    /// writing while the image is being copied.
    fn mount(&self) {
        self.shell(r#"mount -o loop,commit=600 "$image" "$directory""#);
    }

    /// The node must be dead.
    pub fn lose_what_was_not_synced(&self) {
        self.shell(
            r#"cp --sparse=always "$image" "$image.cut"
            umount "$directory"
            mv "$image.cut" "$image""#,
        );
        self.mount();
    }

    pub fn free_bytes(&self) -> u64 {
        let filesystem = statvfs(&self.mount_point).unwrap();
        filesystem.blocks_available() * filesystem.fragment_size()
    }
}

impl Drop for Disk<'_> {
    fn drop(&mut self) {
        let _ = self.cluster.command("umount").arg("--lazy").arg(&self.mount_point).status();
    }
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
