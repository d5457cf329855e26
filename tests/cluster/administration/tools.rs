//! `top`, `locks` and `evict`.

use std::fs;

use bizurfs_tests::{Cluster, installed, refused, require_mounts, wait_for, wait_until};

#[test]
fn top_shows_nodes_mounts_operations_and_processes_in_a_pipe_and_on_a_terminal() {
    require_mounts!();
    if !installed(&["script", "python3"]) {
        return;
    }
    let cluster = Cluster::start(3);
    let mount = cluster.mount("m");
    let program = "import os, time
for _ in range(20000): os.mkdir('m/d'); os.rmdir('m/d'); time.sleep(0.01)";
    let mut busy = cluster.command("python3");
    busy.args(["-c", program]);
    let busy = cluster.spawn("busy", busy);
    let (node, process) = (cluster.node_address(2), busy.pid().to_string());
    let shows_all = |text: &String| {
        [&node, mount.path().to_str().unwrap(), "mkdir", "python3", &process]
            .iter()
            .all(|part| text.contains(part))
    };

    let lines = wait_for("the work to show", || {
        Some(cluster.run(&["top", "--count", "1"]).success()).filter(shows_all)
    });
    assert!(!lines.contains('\x1b') && lines.contains("WRITES/s"), "{lines}");

    let on_a_terminal = format!(
        "(until grep -qs python3 screen; do sleep 0.1; done; printf q) |
         script -qefc 'stty rows 40 cols 120; bizurfs top --peers {node}' screen"
    );
    let screen = cluster.shell(&on_a_terminal).success();
    let (enters, leaves) = ("\x1b[?1049h", "\x1b[?1049l");
    assert!(shows_all(&screen) && screen.contains(enters) && screen.contains(leaves), "{screen}");
}

#[test]
fn locks_names_holders_and_waiters_and_evict_frees_what_a_mount_holds() {
    require_mounts!();
    let cluster = Cluster::start(3);
    let [a, b] = ["a", "b"].map(|name| cluster.mount(name));
    assert_eq!(cluster.run(&["locks"]).success(), "No locks.\n");
    fs::create_dir(a.join("jobs")).unwrap();
    let locks = || cluster.run(&["locks", "--json"]).json()["locks"].as_array().unwrap().clone();
    let lock = |name: &str, then: &[&str], count| {
        let mut command = cluster.command("flock");
        command.arg(format!("{name}/jobs/the queue")).args(then);
        let process = cluster.spawn(&format!("flock-{name}"), command);
        wait_until("the lock to be listed", || locks().len() == count);
        process
    };
    let (holder, waiter) = (lock("a", &["sleep", "3600"], 1), lock("b", &["true"], 2));

    for (lock, (state, mount, process)) in
        locks().iter().zip([("held", &a, &holder), ("waiting", &b, &waiter)])
    {
        assert_eq!((&lock["path"], &lock["state"]), (&"/jobs/the queue".into(), &state.into()));
        assert_eq!(lock["mount_point"], mount.path().to_str().unwrap());
        assert_eq!(lock["pid"], process.pid());
    }
    let host = locks()[0]["host"].as_str().unwrap().to_owned();
    let name = format!("{host}:{}", a.path().display());
    assert!(cluster.run(&["locks"]).success().contains(&name));

    refused(cluster.run(&["evict", "nowhere"]), &["no mount", "nowhere"]);
    refused(cluster.run(&["evict", &host]), &["several mounts", &name]);
    assert!(waiter.is_running());
    cluster.run(&["evict", &format!("{name}/")]).success();

    assert!(waiter.wait().success());
    a.process().wait_for_line("this mount was evicted");
    wait_until("the evicted mount to work", || fs::write(a.join("new"), "text").is_ok());
}
