//! A disk that stops answering.

use bizurfs_tests::{Cluster, run};

use super::image::Disk;

/// A process that waits for a frozen filesystem cannot be killed, so a panic must thaw it.
struct Frozen<'a>(&'a Cluster, &'a Disk<'a>);

impl Frozen<'_> {
    fn fsfreeze(&self, flag: &str) {
        run(self.0.command("fsfreeze").arg(flag).arg(&self.1.mount_point)).success();
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.fsfreeze("--unfreeze");
    }
}

#[test]
fn a_stalled_disk_stops_nothing_and_is_named() {
    let cluster = Cluster::builder(3).prepare();
    let Some(disk) = Disk::new(&cluster, 2, 300) else { return };
    (0..3).for_each(|node| cluster.start_node(node));
    cluster.wait_healthy();

    let frozen = Frozen(&cluster, &disk);
    frozen.fsfreeze("--freeze");
    for key in 0..10 {
        cluster.run(&["kv", "set", &key.to_string(), "value"]).success();
    }
    cluster.node(2).wait_for_line("has a disk that does not answer");
    cluster.wait_for_status(&format!("{} has a disk that does not", cluster.node_address(2)));

    drop(frozen);
    cluster.node(2).wait_for_line("has a disk that answers again");
    cluster.wait_healthy();
}
