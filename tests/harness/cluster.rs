//! A cluster of real node processes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::Deref;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bizur::{Address, Client, ClientOptions, Secret};
use serde_json::Value;

use crate::environment::binary;
use crate::mount::Mount;
use crate::network::Network;
use crate::outcome::{Outcome, run};
use crate::process::Process;
use crate::sandbox::{PORT, Sandbox, default_time_limit};
use crate::wait::{PATIENCE, wait_for, wait_until};

/// How a [`Cluster`] differs from the default.
#[must_use]
pub struct ClusterBuilder {
    founders: usize,
    replicas: Option<usize>,
    in_memory: bool,
    isolated: bool,
    node_arguments: Vec<String>,
    environment: Vec<(String, String)>,
    time_limit: Duration,
}

impl ClusterBuilder {
    pub fn engine(self, engine: &str) -> Self {
        self.node_args(&["--engine", engine])
    }

    /// Adds to the command line of every node.
    pub fn node_args(mut self, arguments: &[&str]) -> Self {
        self.node_arguments.extend(arguments.iter().copied().map(String::from));
        self
    }

    pub fn memory(mut self) -> Self {
        self.in_memory = true;
        self
    }

    pub fn replicas(mut self, replicas: usize) -> Self {
        self.replicas = Some(replicas);
        self
    }

    /// Sets a variable for nodes, mounts and client commands.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.time_limit = limit;
        self
    }

    /// Gives each node (`node0`, ...) and each mount a host of its own in a [`Network`].
    pub fn isolated(mut self) -> Self {
        self.isolated = true;
        self
    }

    /// Starts the founders and waits until they are healthy.
    pub fn start(self) -> Cluster {
        let cluster = self.prepare();
        (0..cluster.node_count()).for_each(|index| cluster.start_node(index));
        cluster.wait_healthy();
        cluster
    }

    /// Starts nothing yet: see [`Cluster::start_node`].
    pub fn prepare(self) -> Cluster {
        let sandbox = Sandbox::with_time_limit(self.time_limit);
        let network = self.isolated.then(|| Network::new(&sandbox));
        if let Some(network) = &network {
            (0..self.founders).for_each(|index| network.add_host(&host(index)));
        }
        Cluster {
            nodes: Mutex::new(Nodes {
                processes: BTreeMap::new(),
                members: (0..self.founders).collect(),
                count: self.founders,
            }),
            settings: self,
            network,
            sandbox,
        }
    }
}

/// Node processes, numbered from 0, in a [`Sandbox`].
pub struct Cluster {
    nodes: Mutex<Nodes>,
    settings: ClusterBuilder,
    network: Option<Network>,
    sandbox: Sandbox,
}

struct Nodes {
    processes: BTreeMap<usize, Arc<Process>>,
    members: BTreeSet<usize>,
    count: usize,
}

impl Cluster {
    /// A healthy cluster with default options.
    pub fn start(nodes: usize) -> Self {
        Self::builder(nodes).start()
    }

    pub fn builder(nodes: usize) -> ClusterBuilder {
        ClusterBuilder {
            founders: nodes,
            replicas: None,
            in_memory: false,
            isolated: false,
            node_arguments: Vec::new(),
            environment: Vec::new(),
            time_limit: default_time_limit(),
        }
    }

    pub fn node(&self, index: usize) -> Arc<Process> {
        self.nodes().processes[&index].clone()
    }

    /// How many nodes there have been, spares and removed ones included.
    pub fn node_count(&self) -> usize {
        self.nodes().count
    }

    pub fn node_address(&self, index: usize) -> String {
        match self.network {
            Some(_) => format!("{}:{PORT}", host(index)),
            None => self.sandbox.address(index),
        }
    }

    pub fn data(&self, index: usize) -> PathBuf {
        self.sandbox.path(format!("data{index}"))
    }

    /// The current members, as `--peers` takes them.
    pub fn peers(&self) -> String {
        let members = self.nodes().members.clone();
        self.address_list(members)
    }

    pub fn network(&self) -> &Network {
        self.network.as_ref().expect("an isolated cluster")
    }

    /// Starts a node, or restarts it with the command line that it first had.
    pub fn start_node(&self, index: usize) {
        let known = self.nodes().processes.get(&index).cloned();
        if let Some(process) = known {
            return process.restart();
        }
        let mut command = self.command_on(&host(index));
        command.args(["node", "--listen", &self.node_address(index)]);
        if index < self.settings.founders {
            command.args(["--peers", &self.address_list(0..self.settings.founders)]);
            if let Some(replicas) = self.settings.replicas {
                command.args(["--replicas", &replicas.to_string()]);
            }
        } else {
            command.args(["--join", &self.peers()]);
        }
        if self.settings.in_memory {
            command.arg("--memory");
        } else {
            command.arg("--data").arg(self.data(index));
        }
        command.args(&self.settings.node_arguments);
        let process = Arc::new(self.sandbox.spawn(&host(index), command));
        self.nodes().processes.insert(index, process);
    }

    /// Makes a node (`node0`, ...) or a mount run `program` from its next start on. The first call
    /// for a host must come before its first start.
    pub fn install(&self, host: &str, program: &Path) {
        let link = self.directory(format!("programs/{host}")).join("bizurfs");
        let _ = fs::remove_file(&link);
        symlink(program, link).unwrap();
    }

    /// Kills a node and deletes its data.
    pub fn wipe(&self, index: usize) {
        self.node(index).kill();
        fs::remove_dir_all(self.data(index)).unwrap();
    }

    /// Starts an empty node that waits to be added.
    pub fn start_spare(&self) -> usize {
        let index = {
            let mut nodes = self.nodes();
            nodes.count += 1;
            nodes.count - 1
        };
        self.start_node(index);
        index
    }

    /// Starts a spare, adds it, and returns when the shards have moved.
    #[track_caller]
    pub fn add_node(&self) -> usize {
        let index = self.start_spare();
        let address = self.node_address(index);
        self.run(&["cluster", "add", &address]).success();
        self.nodes().members.insert(index);
        index
    }

    /// Removes a node, dead or alive, and then stops it.
    #[track_caller]
    pub fn remove_node(&self, index: usize) {
        let address = self.node_address(index);
        self.run(&["cluster", "remove", &address]).success();
        self.nodes().members.remove(&index);
        self.node(index).kill();
    }

    /// `bizurfs` with `BIZURFS_PEERS` set.
    pub fn client_command(&self, arguments: &[&str]) -> Command {
        let mut command = self.command_on("test");
        command.args(arguments).env("BIZURFS_PEERS", self.peers());
        command
    }

    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Outcome {
        run(&mut self.client_command(arguments))
    }

    /// [`Sandbox::shell`] with `BIZURFS_PEERS` set.
    #[track_caller]
    pub fn client_shell(&self, script: &str) -> Outcome {
        self.shell(&format!("export LC_ALL=C BIZURFS_PEERS={}\n{script}", self.peers()))
    }

    /// The report of `bizurfs status --json`.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.run(&["status", "--json"]).json()
    }

    #[track_caller]
    pub fn wait_healthy(&self) {
        wait_until("a healthy cluster", || {
            let outcome = self.run(&["status", "--timeout", "5"]);
            // Shown beside the nodes' logs if the test fails.
            fs::write(self.path("logs/status.log"), outcome.to_string()).unwrap();
            outcome.code == Some(0)
        });
    }

    /// Waits until `bizurfs status` says `part`, and returns all that it said.
    #[track_caller]
    pub fn wait_for_status(&self, part: &str) -> Outcome {
        wait_for(&format!("status to say {part:?}"), || {
            let outcome = self.run(&["status", "--timeout", "2"]);
            fs::write(self.path("logs/status.log"), outcome.to_string()).unwrap();
            (outcome.stdout.contains(part) || outcome.stderr.contains(part)).then_some(outcome)
        })
    }

    /// Requires a sound filesystem, and returns the report of `bizurfs fsck --json`.
    #[track_caller]
    pub fn fsck(&self) -> Value {
        let outcome = self.run(&["fsck", "--json"]);
        let report = outcome.json();
        outcome.success();
        report
    }

    /// Mounts the cluster on the directory `name`, with default options.
    pub fn mount(&self, name: &str) -> Mount {
        self.mount_args(name, &[])
    }

    pub fn mount_args(&self, name: &str, arguments: &[&str]) -> Mount {
        self.sandbox.mount_with(name, |path| {
            let mut command = self.command_on(name);
            command.arg("mount").arg(path);
            command.args(["--peers", &self.peers()]).args(arguments);
            command
        })
    }

    /// A client in this process, whose calls wait as long as any other wait of a test.
    pub async fn connect(&self, keyspace: u8) -> Client {
        let mut options = ClientOptions::default();
        (options.keyspace, options.timeout) = (keyspace, PATIENCE);
        self.connect_with(options).await
    }

    pub async fn connect_with(&self, options: ClientOptions) -> Client {
        let peers = Address::parse_list(&self.peers()).unwrap();
        let secret = Secret::read(&self.secret_file()).unwrap();
        Client::connect(&peers, &secret, options).await.unwrap()
    }

    fn command_on(&self, host: &str) -> Command {
        let installed = self.path(format!("programs/{host}/bizurfs"));
        let program = if installed.exists() { &installed } else { binary() };
        let mut command = match &self.network {
            Some(network) => {
                network.add_host(host);
                network.command(host, program)
            }
            None => self.sandbox.command(program),
        };
        command.envs(self.settings.environment.iter().cloned());
        command
    }

    fn address_list(&self, nodes: impl IntoIterator<Item = usize>) -> String {
        let addresses = nodes.into_iter().map(|index| self.node_address(index));
        addresses.collect::<Vec<_>>().join(",")
    }

    fn nodes(&self) -> MutexGuard<'_, Nodes> {
        self.nodes.lock().unwrap()
    }
}

impl Deref for Cluster {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

fn host(index: usize) -> String {
    format!("node{index}")
}
