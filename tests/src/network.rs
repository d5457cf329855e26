//! Hosts in network namespaces, and faults between them.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;

use nix::sched::{CloneFlags, unshare};

use crate::outcome::run;
use crate::sandbox::{Launcher, Sandbox};

/// Reserved for documentation, and routed nowhere from these namespaces.
const SUBNET: &str = "192.0.2";

/// Named hosts on one bridge, with no way out. The test's own thread is the host `test`.
pub struct Network {
    launcher: Launcher,
    directory: PathBuf,
    hosts: Mutex<Vec<String>>,
}

impl Network {
    /// Moves the calling thread into a new network namespace that holds the bridge.
    pub fn new(sandbox: &Sandbox) -> Self {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        let network = Self {
            launcher: sandbox.launcher(),
            directory: sandbox.directory("network"),
            hosts: Mutex::new(vec!["test".into()]),
        };
        network.script(&format!(
            "ip link set lo up
             ip link add hub type bridge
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
        let index = self.hosts().iter().position(|host| host == from);
        let number = index.expect("a host of this network") + 1;
        self.drop_arriving(to, &format!("ip saddr {SUBNET}.{number}"));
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

    /// Ends all faults.
    pub fn heal(&self) {
        for host in self.hosts() {
            self.reset_filter(&host);
        }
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
