//! The harness itself: other tests prove nothing if its faults do not bite.

use std::net::UdpSocket;
use std::path::Path;
use std::time::Duration;

use bizurfs_tests::{Network, PATIENCE, Sandbox, require_mounts, run, wait_until};

#[test]
fn a_sandbox_takes_its_processes_mounts_and_files_with_it() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let directory = sandbox.directory("with space");
    let script = "mount -t tmpfs none 'with space'; sleep 600 &>/dev/null & echo $!";
    let stray = sandbox.shell(script).success();

    drop(sandbox);

    assert!(!directory.parent().unwrap().exists());
    // A process that has ended has no executable, even if nobody has reaped it.
    wait_until("the stray's end", || !Path::new(&format!("/proc/{}/exe", stray.trim())).exists());
}

#[test]
fn the_time_limit_ends_a_hung_command() {
    let sandbox = Sandbox::with_time_limit(Duration::from_secs(3));
    assert_eq!(sandbox.shell("sleep 600").code, None);
}

#[test]
fn network_faults_drop_packets_until_healed() {
    require_mounts!();
    let sandbox = Sandbox::new();
    let network = Network::new(&sandbox);
    network.add_host("a");
    network.add_host("b");
    let socket = UdpSocket::bind("test:9000").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let send = |host: &str, word: &str| {
        let script = format!("printf {word} > /dev/udp/test/9000");
        run(network.command(host, "bash").args(["-c", &script])).success();
    };
    let next = || {
        let mut buffer = [0; 16];
        let length = socket.recv(&mut buffer).unwrap();
        String::from_utf8(buffer[..length].to_vec()).unwrap()
    };

    network.block("a", "test");
    send("a", "blocked");
    send("b", "bystander");
    assert_eq!(next(), "bystander");

    network.heal();
    network.lose_packets(100);
    send("b", "lost");
    network.heal();
    send("a", "healed");
    assert_eq!(next(), "healed");
}
