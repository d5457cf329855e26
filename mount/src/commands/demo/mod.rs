//! `bizurfs demo`.

mod child;

use std::env;
use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{self, Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::sleep;

use self::child::DemoProcess;
use crate::mounting::mount_point::MountPoint;
use crate::signals::StopSignals;
use crate::terminal::say;

const NODES: usize = 3;
const MOUNTS: [&str; 2] = ["a", "b"];
/// Below the ports that the kernel hands out, so that a killed node finds its own still free.
const PORTS: std::ops::Range<u16> = 20_000..30_000;
const POLL: Duration = Duration::from_millis(100);
const RESTART_DELAY: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Args {
    /// Mount on DIR/a and DIR/b, and keep the data in DIR/cluster for the next run [default: a
    /// temporary directory]
    #[arg(value_name = "DIR")]
    directory: Option<PathBuf>,
}

struct Demo {
    program: PathBuf,
    directory: PathBuf,
    peers: String,
    mounts: Vec<(MountPoint, DemoProcess)>,
    nodes: Vec<DemoProcess>,
}

pub async fn run(args: Args) -> Result<()> {
    let mut signals = StopSignals::catch()?;
    let temporary;
    let directory = match args.directory {
        Some(directory) => path::absolute(directory)?,
        None => {
            temporary = tempfile::Builder::new().prefix("bizurfs-demo-").tempdir()?;
            temporary.path().to_owned()
        }
    };
    let mut demo = Demo::prepare(directory)?;
    signals.interrupt(demo.run()).await.unwrap_or(Ok(()))
}

impl Demo {
    fn prepare(directory: PathBuf) -> Result<Self> {
        let state = directory.join("cluster");
        fs::create_dir_all(&state).with_context(|| format!("cannot create {state:?}"))?;
        let peers_file = state.join("peers");
        if !peers_file.exists() {
            fs::write(&peers_file, free_addresses()?)?;
        }
        Ok(Self {
            program: env::current_exe()?,
            peers: fs::read_to_string(peers_file)?,
            directory,
            mounts: Vec::new(),
            nodes: Vec::new(),
        })
    }

    async fn run(&mut self) -> Result<()> {
        self.start_nodes()?;
        for name in MOUNTS {
            self.start_mount(name).await?;
        }
        say(self.suggestions())?;
        loop {
            sleep(POLL).await;
            if self.nodes.iter_mut().any(DemoProcess::has_ended) {
                self.restart_nodes().await?;
            }
        }
    }

    fn start_nodes(&mut self) -> Result<()> {
        for (index, address) in self.peers.split(',').enumerate() {
            let name = format!("node{}", index + 1);
            let mut command = self.command("node");
            command.args(["--listen", address, "--data"]).arg(self.state(&name));
            let log = self.state(&format!("{name}.log"));
            self.nodes.push(DemoProcess::start(name, command, log)?);
        }
        Ok(())
    }

    async fn start_mount(&mut self, name: &str) -> Result<()> {
        let path = self.directory.join(name);
        let _ = fs::create_dir(&path); // Resolving it reports any real obstacle.
        let mount_point = MountPoint::resolve(&path)?;
        // From here on, a mount on it can only be the new one.
        drop(mount_point.claim()?);
        let mut command = self.command("mount");
        command.arg(&path);
        let log = self.state(&format!("mount-{name}.log"));
        let mut mount = DemoProcess::start(format!("mount {name}"), command, log)?;
        while !mount_point.is_mounted()? {
            self.nodes.iter_mut().try_for_each(DemoProcess::ensure_running)?;
            mount.ensure_running()?;
            sleep(POLL).await;
        }
        self.mounts.push((mount_point, mount));
        Ok(())
    }

    async fn restart_nodes(&mut self) -> Result<()> {
        say(format!("A node has ended. It comes back in {} s.", RESTART_DELAY.as_secs()))?;
        sleep(RESTART_DELAY).await;
        for node in &mut self.nodes {
            if node.has_ended() {
                node.restart()?;
                say(format!("{} is back, as process {}.", node.name, node.pid()))?;
            }
        }
        Ok(())
    }

    fn suggestions(&self) -> String {
        let pids: Vec<_> = self.nodes.iter().map(|node| node.pid().to_string()).collect();
        let (directory, program) = (shell_word(&self.directory), shell_word(&self.program));
        format!(
            "Three nodes (processes {}) serve one filesystem, mounted twice:\n\
             {directory}/a and {directory}/b. In another terminal, try:\n\n\
             \x20 cd {directory}\n\
             \x20 echo hello > a/greeting; cat b/greeting\n\
             \x20 kill -9 {}   # a node dies, and nothing stops\n\
             \x20 mv b/greeting b/moved; cat a/moved\n\
             \x20 export BIZURFS_PEERS={} BIZURFS_SECRET_FILE={}\n\
             \x20 {program} status\n\n\
             Ctrl-C stops everything.",
            pids.join(", "),
            pids[0],
            self.peers,
            shell_word(&self.state("secret")),
        )
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args([name, "--peers", &self.peers, "--secret-file"]).arg(self.state("secret"));
        command
    }

    fn state(&self, name: &str) -> PathBuf {
        self.directory.join("cluster").join(name)
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        self.nodes.iter_mut().for_each(DemoProcess::resume);
        for (mount_point, mount) in self.mounts.drain(..) {
            drop(mount);
            // Only a mount that the user killed is still there.
            let _ = mount_point.unmount(true);
        }
    }
}

fn free_addresses() -> Result<String> {
    let addresses: Vec<_> = (fastrand::u16(PORTS)..PORTS.end + 100)
        .filter_map(|port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?.local_addr().ok())
        .take(NODES)
        .map(|address| address.to_string())
        .collect();
    anyhow::ensure!(addresses.len() == NODES, "no UDP port is free on 127.0.0.1\nIs loopback up?");
    Ok(addresses.join(","))
}

/// A path as it must be typed in a shell.
fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.chars().all(|character| character.is_alphanumeric() || "/._-".contains(character)) {
        return text.into_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
