//! Hosts in network namespaces, and faults between them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use nix::sched::{CloneFlags, unshare};

use crate::outcome::run;
use crate::sandbox::{Launcher, Sandbox};

/// Reserved for documentation, and routed nowhere from these namespaces.
const SUBNET: &str = "192.0.2";
const DELAY_LINE: &str = include_str!("../../scripts/delay-line");

/// Named hosts on one bridge, with no way out. The test's own thread is the host `test`.
pub struct Network {
    launcher: Launcher,
    directory: PathBuf,
    hosts: Mutex<Vec<String>>,
    /// The hosts with a delay or a limit, and the process that gives the delay.
    slowed: Mutex<BTreeMap<String, Option<Child>>>,
}

impl Network {
    /// Moves the calling thread into a new network namespace that holds the bridge.
    pub fn new(sandbox: &Sandbox) -> Self {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        let network = Self {
            launcher: sandbox.launcher(),
            directory: sandbox.directory("network"),
            hosts: Mutex::new(vec!["test".into()]),
            slowed: Mutex::default(),
        };
        // A bridge without an address of its own changes it as ports come and go.
        network.script(&format!(
            "ip link set lo up
             ip link add hub address 02:00:00:00:00:01 type bridge
             ip address add {SUBNET}.1/24 dev hub
             ip link set hub up
             touch test
             mount --bind /proc/self/ns/net test
             printf '127.0.0.1 localhost\\n{SUBNET}.1 test\\n' > hosts
             mount --bind hosts /etc/hosts"
        ));
        network.reset_filter("test");
        network
    }

    /// Creates a host, unless it exists. Its name resolves on all hosts.
    pub fn add_host(&self, name: &str) {
        let mut hosts = self.hosts.lock().unwrap();
        if hosts.iter().any(|host| host == name) {
            return;
        }
        hosts.push(name.into());
        let number = hosts.len();
        self.script(&format!(
            "touch {name}
             unshare --net={name} true
             ip link add port{number} type veth peer name eth0 netns \"$PWD/{name}\"
             ip link set port{number} master hub up
             nsenter --net={name} sh -ec '
                 ip link set lo up
                 ip address add {SUBNET}.{number}/24 dev eth0
                 ip link set eth0 gso_max_segs 1 up'
             echo '{SUBNET}.{number} {name}' >> hosts"
        ));
        self.reset_filter(name);
    }

    /// A command that runs on `host`.
    pub fn command(&self, host: &str, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.launcher.command("nsenter");
        command.arg(format!("--net={}", self.directory.join(host).display()));
        command.arg(program);
        command
    }

    /// Drops what `from` sends to `to`. The other direction still works.
    pub fn block(&self, from: &str, to: &str) {
        self.drop_arriving(to, &format!("ip saddr {SUBNET}.{}", self.number(from)));
    }

    /// Drops all packets between `host` and the others.
    pub fn cut_off(&self, host: &str) {
        for other in self.hosts().iter().filter(|other| *other != host) {
            self.block(host, other);
            self.block(other, host);
        }
    }

    /// Makes every host drop this share of the packets that reach it.
    pub fn lose_packets(&self, percent: u32) {
        for host in self.hosts() {
            self.drop_arriving(&host, &format!("numgen random mod 100 offset 1 <= {percent}"));
        }
    }

    /// Delays what `host` sends. A round trip between two hosts takes the sum of their delays.
    pub fn delay(&self, host: &str, milliseconds: u32) {
        let mut command = self.launcher.command("bash");
        let port = format!("port{}", self.number(host));
        command.args(["-c", DELAY_LINE, "delay-line", "hub", &port, &milliseconds.to_string()]);
        let mut line = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = BufReader::new(line.stdout.take().unwrap()).lines().next();
        self.slowed.lock().unwrap().insert(host.into(), Some(line));
        assert!(said.is_some(), "no delay: are vde-switch and vde-wirefilter installed?");
    }

    /// Limits the link of `host` in both directions, with a queue of 50 ms.
    pub fn limit(&self, host: &str, megabits: u32) {
        let queue = format!("root tbf rate {megabits}mbit burst 64kb latency 50ms");
        self.script(&format!(
            "tc qdisc replace dev port{} {queue}
             nsenter --net={host} tc qdisc replace dev eth0 {queue}",
            self.number(host)
        ));
        self.slowed.lock().unwrap().entry(host.into()).or_default();
    }

    /// The bytes that `host` has sent and received so far, with all headers.
    pub fn traffic(&self, host: &str) -> [u64; 2] {
        let link = run(self.command(host, "ip").args(["-json", "-stats", "link", "show", "eth0"]));
        ["tx", "rx"].map(|way| link.json()[0]["stats64"][way]["bytes"].as_u64().unwrap())
    }

    /// Makes each name resolve to the other's address.
    pub fn swap_names(&self, one: &str, other: &str) {
        let swap = format!("s/ {one}$/ {other}/; t; s/ {other}$/ {one}/");
        self.script(&format!("swapped=$(sed '{swap}' hosts); echo \"$swapped\" 1<> hosts"));
    }

    /// Ends all faults.
    pub fn heal(&self) {
        for host in self.hosts() {
            self.reset_filter(&host);
        }
        for (host, delay) in std::mem::take(&mut *self.slowed.lock().unwrap()) {
            // Waiting closes its input, which ends it.
            assert!(delay.is_none_or(|mut line| line.wait().unwrap().success()));
            self.script(&format!(
                "tc qdisc replace dev port{} root noqueue
                 nsenter --net={host} tc qdisc replace dev eth0 root noqueue",
                self.number(&host)
            ));
        }
    }

    fn number(&self, host: &str) -> usize {
        self.hosts().iter().position(|it| it == host).expect("a host of this network") + 1
    }

    fn hosts(&self) -> Vec<String> {
        self.hosts.lock().unwrap().clone()
    }

    fn reset_filter(&self, host: &str) {
        let rules = "add table ip faults;
            add chain ip faults input { type filter hook input priority 0; };
            flush chain ip faults input";
        run(self.command(host, "nft").arg(rules)).success();
    }

    fn drop_arriving(&self, host: &str, matching: &str) {
        let rule = format!("add rule ip faults input iifname != lo {matching} drop");
        run(self.command(host, "nft").arg(rule)).success();
    }

    fn script(&self, script: &str) {
        let mut shell = self.launcher.command("bash");
        run(shell.args(["-ec", script]).current_dir(&self.directory)).success();
    }
}
