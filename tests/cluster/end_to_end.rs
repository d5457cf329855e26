//! Three nodes, two mounts and everyday programs, with and without dying nodes.

use std::fs;
use std::path::PathBuf;

use bizurfs_tests::{Cluster, full_size, require_mounts, run, wait_until};

use crate::load::Load;
use crate::tree::{assert_same, fingerprint, write_random};

/// System headers, a program and a large file: in full, all headers and a gibibyte.
fn source_tree(cluster: &Cluster) -> PathBuf {
    let (headers, mebibytes) = if full_size() { ("", 1024) } else { ("/linux", 48) };
    let source = cluster.directory("source");
    cluster
        .shell(&format!("cp -a /usr/include{headers} source/include; cp /bin/echo source"))
        .success();
    write_random(&source.join("large"), mebibytes);
    source
}

#[test]
fn a_copy_outlives_the_death_of_each_node_and_then_of_everything() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let expected = fingerprint(&source_tree(&cluster));
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));

    let mut command = cluster.command("cp");
    command.args(["-a", "source", "a/copy"]);
    let copier = cluster.spawn("cp", command);
    let bytes_handed_over = || {
        let counters = fs::read_to_string(format!("/proc/{}/io", a.process().pid())).unwrap();
        counters.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let copy_mebibytes = |mebibytes| {
        for _ in 0..mebibytes {
            let goal = bytes_handed_over() + (1 << 20);
            wait_until("the copy to go on", || bytes_handed_over() > goal || !copier.is_running());
        }
    };
    let (mut copies, mut kills) = (1, 0);
    let step = if full_size() { 24 } else { 3 };
    loop {
        copy_mebibytes(step);
        if !copier.is_running() {
            assert!(copier.wait().success(), "{}", copier.log());
            if kills >= 3 {
                break;
            }
            // It outran the kills.
            fs::rename(a.join("copy"), a.join(format!("copy{copies}"))).unwrap();
            copies += 1;
            copier.restart();
            continue;
        }
        cluster.node(kills % 3).kill();
        copy_mebibytes(step);
        cluster.start_node(kills % 3);
        wait_until("the node to be back", || {
            let status = cluster.status();
            status["nodes"].as_array().unwrap().iter().all(|node| node["state"] == "up")
        });
        kills += 1;
    }
    println!("{kills} nodes were killed during {copies} copies");
    let compare_all = || {
        assert_same(&expected, &b.join("copy"));
        (1..copies).for_each(|copy| assert_same(&expected, &b.join(format!("copy{copy}"))));
    };

    compare_all();
    assert_eq!(run(cluster.command(b.join("copy/echo")).arg("runs")).success(), "runs\n");

    a.kill();
    b.kill();
    (0..3).for_each(|node| cluster.node(node).kill());
    (0..3).for_each(|node| cluster.start_node(node));
    b.remount();
    compare_all();
    cluster.wait_healthy();
    cluster.fsck();
}

#[test]
fn everyday_commands_behave_as_on_a_local_disk() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let _mounts = (cluster.mount("a"), cluster.mount("b"));
    // Changes go through the first directory, and what is printed comes through the second.
    let transcript = |changed: &str, seen: &str| {
        let script = format!(
            "export LC_ALL=C
             cd {changed}
             cp -a /usr/include/linux/netfilter tree
             mkdir -p x/y
             mv tree x/y/moved
             seq 100000 > x/numbers
             ln x/numbers x/y/hard
             ln -s ../numbers x/y/soft
             chmod 640 x/y/hard
             chmod -R g+w x/y/moved
             tar -cf x.tar x
             mkdir unpacked
             tar -xf x.tar -C unpacked
             rm x.tar
             (cd ../{seen}
              diff -r x unpacked/x
              ls -ln --time-style=+ x/numbers x/y/hard x/y/soft x/y/moved/*.h
              find . -mindepth 1 -type d -printf '%p %m\\n' -o -printf '%p %y %m %n %s\\n' | sort
              du --apparent-size --block-size=1 x/numbers x/y/hard
              test \"$(du -k x/numbers | cut -f1)\" -ge 575)
             rm -r x unpacked
             ls -A ../{seen}"
        );
        cluster.shell(&script).success()
    };
    cluster.directory("disk");

    assert_eq!(transcript("a", "b"), transcript("disk", "disk"));

    let sizes = cluster.shell("df --output=avail b disk | tail -n 2").success();
    let sizes: Vec<f64> = sizes.split_whitespace().map(|size| size.parse().unwrap()).collect();
    // Three copies on three nodes that all see this one disk, less their reserves.
    assert!((0.8..=1.0).contains(&(sizes[0] / sizes[1])), "{sizes:?}");
    assert_eq!(cluster.fsck()["files"], 0);
}

#[test]
fn unique_exclusive_creates_never_fail_while_nodes_are_killed() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let (a, b) = (cluster.mount("a"), cluster.mount("b"));
    let kills = if full_size() { 30 } else { 3 };

    Load::during(&[&a, &b], |load| {
        for node in (0..3).cycle().take(kills) {
            cluster.node(node).kill();
            load.let_it_work();
            cluster.start_node(node);
            cluster.wait_healthy();
        }
    });

    cluster.fsck();
}
