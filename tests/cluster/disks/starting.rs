//! Starts in bad places.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use bizurfs_tests::{Cluster, require_mounts, wait_until};

use super::files::{assert_files, write_file};

#[test]
fn a_node_starts_in_a_working_directory_that_is_gone() {
    for engine in ["fjall", "sled"] {
        let cluster = Cluster::builder(1).prepare();
        let node = cluster.bizurfs(&["node", "--engine", engine]);
        let address = cluster.node_address(0);
        let mut command = cluster.command("bash");
        command.args(["-ec", r#"mkdir gone; cd gone; rmdir ../gone; exec "$@""#, "-"]);
        command.arg(node.get_program()).args(node.get_args().skip_while(|word| *word != "node"));
        command.args(["--listen", &address, "--peers", &address, "--data"]).arg(cluster.data(0));
        let process = cluster.spawn("node", command);
        for _start in 0..2 {
            wait_until("the node to serve", || {
                assert!(process.is_running(), "{}", process.log());
                cluster.run(&["kv", "set", "key", "value", "--timeout", "2"]).code == Some(0)
            });
            process.restart();
        }
    }
}

#[test]
fn a_lone_node_with_a_zeroed_journal_stops_and_deletes_no_blob() {
    require_mounts!();
    let cluster = Cluster::start(1);
    write_file(cluster.mount("a").path(), 0).unwrap();
    cluster.node(0).stop();
    let journals = ["journal-a", "journal-b"].map(|name| cluster.data(0).join(name));
    let whole = journals.each_ref().map(|path| fs::read(path).unwrap());
    for path in &journals {
        File::options().write(true).open(path).unwrap().write_all_at(&[0; 512], 0).unwrap();
    }

    cluster.start_node(0);
    assert!(!cluster.node(0).wait().success());
    assert!(cluster.node(0).log().contains("is damaged: its `journal-"));

    journals.iter().zip(whole).for_each(|(path, contents)| fs::write(path, contents).unwrap());
    cluster.start_node(0);
    assert_files(cluster.mount("b").path(), 0..1);
}
